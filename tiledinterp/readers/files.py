"""The public ways to read points from files and tables."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tiledinterp.errors import InputError, counted
from tiledinterp.folders import find_files
from tiledinterp.points import Points
from tiledinterp.readers.source import Source
from tiledinterp.readers.streamed_places import StreamedPlaces
from tiledinterp.readers.table import ReadOptions

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_points(
    paths: Any,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    values: str | Sequence[str] | None = None,
    crs: Any = None,
    **options: Any,
) -> Points:
    """Read samples from text tables, Parquet, Excel, LAS, NetCDF, Zarr or vector files, compressed or not.

    Several files are converted to the CRS and the units of the first.

    Parameters
    ----------
    paths : path, glob pattern, a list of them, a DataFrame or GeoDataFrame, or an xarray Dataset
    x, y, z : str, optional
        The coordinate columns, by name or by number from 1. x and y are recognised by their usual names,
        or by position in a table of three without a header. The points are 3-D only if `z` is named.
    values : str or list of str, optional
        The columns to grid, or "*" for all numeric ones. May be left out if only one numeric column remains.
        A column of text is read as labels.
    crs : optional
        The coordinate system of the file, if it declares none or a wrong one.
    **options
        Any of the parameters below.

    Other Parameters
    ----------------
    weights, groups : str, optional
        Columns of weights (1/σ²) and of labels such as survey lines. The column "file" holds each row's file.
    by : str or list of str, optional
        Columns of dates or other labels, each of which gives the grid a leading dimension. By default, those dimensions
        of a Dataset's values that its coordinates lack, and the time of each of several files. "none" gives one map.
    wide : str, optional
        A name for the values of the columns that are named by dates, such as Rain1990. Their dates become "time".
    where : str, optional
        Keep only the rows that meet a condition, such as "quality_level >= 5 and not rock in ('shale', 'clay')".
        It compares any columns, in the file's own units, and is never run as code.
    date_order : "dmy", "mdy" or "ymd", optional
        Of dates such as 03/04/2020, where no day above 12 tells.
    last_year : int, optional
        The latest year that a year of two digits stands for. By default 2026, so that 61 is 1961.
    covariates : str or list of str, optional
        Columns that explain the values, such as elevation.
    nodata : number or text, or a list of them
        Markers of missing values. Huge ones, such as 1e20 and 1.70141e38, need not be given.
    encoding, delimiter, decimal : str, optional
        Of a text file, where it cannot be told.
    censored : {"half", "limit", "zero", "drop"}, optional
        What stands in for an assay below its detection limit, such as "<0.5", in text and Excel.
        One above its limit is read as that limit, unless it is dropped.
    table : str, optional
        The sheet of a workbook, or the layer of a GeoPackage.
    classes : int or list of int, optional
        Of LAS points, keep only these classes. 2 is the ground. By default all but the noise, 7 and 18.

    Examples
    --------
    >>> import pandas, tiledinterp as ti
    >>> table = pandas.DataFrame({"lon": [7.1, 7.3], "lat": [50.2, 50.4], "rain": [3.5, 0.0], "tmax": [21, 23]})
    >>> ti.read_points(table, values="rain", crs="EPSG:4326").values
    {'rain': array([3.5, 0. ])}
    """
    return scan_points(paths, x, y, z, values, crs, **options).load()


def scan_points(
    paths: Any,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    values: str | Sequence[str] | None = None,
    crs: Any = None,
    **options: Any,
) -> PointStream:
    """Open an input that may not fit in memory, without reading it yet.

    `interpolate` and `to_zarr` take the result in place of `Points`, and let the workers read it.

    Parameters
    ----------
    paths : what `read_points` takes, or a Dask DataFrame
    x, y, z, values, crs, **options
        As for `read_points`.

    Examples
    --------
    >>> import pandas, tiledinterp as ti
    >>> stream = ti.scan_points(pandas.DataFrame({"x": [0, 2], "y": [0, 0], "depth": [4, 8]}))
    >>> ti.interpolate(stream, ti.Grid((0, 2, 0, 0), spacing=1), "shepard").depth.values
    array([[4., 6., 8.]])
    """
    reading = ReadOptions(x=x, y=y, z=z, values=values, crs=crs, **options)
    if hasattr(paths, "to_delayed") and hasattr(paths, "columns"):
        return PointStream(paths.to_delayed(), reading)
    in_memory = hasattr(paths, "data_vars") or hasattr(paths, "columns")
    return PointStream([paths] if in_memory else expand_paths(paths), reading)


@dataclass(frozen=True, eq=False)
class PointStream:
    """Points that have not been read yet. `scan_points` makes one, and documents the parameters.

    Examples
    --------
    >>> import pandas, tiledinterp as ti
    >>> stream = ti.scan_points(pandas.DataFrame({"x": [0, 40], "y": [0, 20], "depth": [5, 7]}))
    >>> ti.Grid.covering(stream, spacing=10).size, len(stream.load())
    ((5, 3), 2)
    """

    _tables: list[Any]
    _options: ReadOptions
    _directory: str = field(default_factory=os.getcwd)

    def __repr__(self) -> str:
        return f"<PointStream: {counted(len(self._tables), 'table')}>"

    def load(self) -> Points:
        """Read all rows into memory."""
        return source_of(self).load().for_user()

    def to_crs(self, crs: Any) -> StreamedPlaces:
        """Return the places of the points in `crs`, as `Grid.covering` needs them. Nothing is read yet."""
        return StreamedPlaces(source_of(self).pieces, crs)


def source_of(stream: PointStream) -> Source:
    """Return the internal `Source` behind a user's `stream`."""
    return Source(stream._tables, stream._options, stream._directory)


def expand_paths(paths: Paths) -> list[str]:
    """List the files that `paths` name. Glob patterns are expanded, and a folder stands for its Parquet files."""
    found: list[str] = []
    for given in map(str, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not (matches := find_files(given)):
            raise InputError(f"{given} does not exist, or holds no Parquet files. Check the path.")
        found += matches
    if not found:
        raise InputError("No input was given. Name at least one file.")
    return list(dict.fromkeys(found))
