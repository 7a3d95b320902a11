"""From paths to `Points`."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledinterp.errors import InputError, collect_notices, counted, notify
from tiledinterp.folders import find_files
from tiledinterp.meanings import coded
from tiledinterp.points import NoPointsError, Points, concatenate, describe_drops
from tiledinterp.readers.columns import Selection, check_units, select_columns
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.labels import clean_labels, text_columns
from tiledinterp.readers.markers import warn_of_markers, warn_of_totals, without_markers
from tiledinterp.readers.table import Batch, ReadOptions, Table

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
    weights, groups : str, optional
        Columns of weights (1/σ²) and of labels such as survey lines.
    nodata : number or text, or a list of them
        Markers of missing values. Magnitudes of 1e20 and above always are.
    encoding, delimiter, decimal : str, optional
        Of a text file, where it cannot be told.
    table : str, optional
        The sheet of a workbook, or the layer of a GeoPackage.
    classes : int or list of int, optional
        Of LAS points, keep only these classes. 2 is the ground.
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
    """Like `read_points`, but for inputs that may not fit in memory: files, or a Dask DataFrame.

    Nothing is read yet. `interpolate` and `to_zarr` take the result in place of `Points`.
    """
    reading = ReadOptions(x=x, y=y, z=z, values=values, crs=crs, **options)
    if hasattr(paths, "to_delayed") and hasattr(paths, "columns"):
        return PointStream(paths.to_delayed(), reading)
    in_memory = hasattr(paths, "data_vars") or hasattr(paths, "columns")
    return PointStream([paths] if in_memory else expand_paths(paths), reading)


@dataclass(frozen=True, eq=False)
class PointStream:
    """Points that have not been read yet. Make one with `scan_points`."""

    _tables: list[Any]
    _options: ReadOptions

    def __repr__(self) -> str:
        return f"<PointStream: {counted(len(self._tables), 'table')}>"

    def load(self) -> Points:
        """Read all of it into memory."""
        points = self._load(math.inf)
        assert points is not None
        return points

    @property
    def _sources(self) -> tuple[str, ...]:
        return tuple(table for table in self._tables if isinstance(table, str))

    @property
    def _is_lazy(self) -> bool:
        return hasattr(self._tables[0], "key")

    def _load(self, most: float) -> Points | None:
        """None as soon as there are more than `most` points."""
        dropped: Counter[str] = Counter()
        pieces, count = [], 0
        for table in self._tables:
            with collect_notices(forward=True):  # each once, and not once per batch
                for piece in iter_points(self._options, table.compute() if self._is_lazy else table, dropped):
                    pieces.append(piece)
                    if (count := count + len(piece)) > most:
                        return None
        if not pieces:
            raise NoPointsError(dropped)
        points = concatenate(pieces)
        points.dropped, points.sources = dict(dropped), self._sources
        if dropped:
            notify(f"Dropped {describe_drops(dropped)}.")
        return points

    def _parts(self) -> list[Any]:
        """Items for `iter_points` that can be read at the same time, on any worker."""
        if not self._sources:
            return self._tables
        return [(path, part) for path in self._tables for part in open_table(path, self._options).parts()]


def iter_points(options: ReadOptions, item: Any, dropped: Counter[str]) -> Iterator[Points]:
    """The samples of a table or of a (path, part), in pieces of bounded size. Drops are counted in `dropped`."""
    path, part = item if isinstance(item, tuple) else (item, None)
    table = open_table(path, options)
    chosen = select_columns(table, options)
    table.coordinates = chosen.coords[:2]
    crs = _crs(table, options, chosen)
    check_units(chosen.coords, crs, table.path)
    labelled = text_columns(table, chosen.values, options.nodata)
    wanted = dict.fromkeys([*chosen.coords, *chosen.values, *filter(None, [chosen.weights])])
    numbers = [name for name in wanted if name not in labelled]
    texts = list(dict.fromkeys([*labelled, *filter(None, [chosen.groups])]))
    for batch in table.batches(numbers, texts, part):
        for name in numbers:
            batch[name] = without_markers(batch[name], options.nodata)
            warn_of_markers(name, batch[name])
        warn_of_totals(table.path, [batch[name] for name in numbers])
        dropped.update(+table.skipped)
        table.skipped.clear()
        labels = {name: clean_labels(batch[name], options.nodata) for name in labelled}
        try:
            with collect_notices():
                piece = _as_points(batch, chosen, named=table.named, crs=crs, labels=labels)
        except NoPointsError as error:
            dropped.update(error.dropped)
        else:
            dropped.update(piece.dropped)
            piece.sources = (table.path,)
            piece.attributes = {name: table.attributes(name) for name in chosen.values}
            yield piece


def expand_paths(paths: Paths) -> list[str]:
    """The files that `paths` name: patterns are matched, and a folder stands for its Parquet files."""
    found: list[str] = []
    for given in map(str, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not (matches := find_files(given)):
            raise InputError(f"{given} does not exist, or holds no Parquet files. Check the path.")
        found += matches
    if not found:
        raise InputError("No input was given. Name at least one file.")
    return list(dict.fromkeys(found))


def _crs(table: Table, options: ReadOptions, chosen: Selection) -> Any:
    """A file's own CRS is that of its own coordinates, and says nothing of other columns that are chosen as such."""
    if options.crs is not None:
        return options.crs
    return table.crs if table.xy in (None, tuple(chosen.coords[:2])) else None


def _as_points(batch: Batch, chosen: Selection, *, named: bool, crs: Any, labels: Batch) -> Points:
    unnamed = "value" if len(chosen.values) == 1 else "value_{}"
    values, meanings = {}, {}
    for column in chosen.values:
        name = column if named else unnamed.format(column)
        if column in labels:
            values[name], meanings[name] = coded(labels[column])
        else:
            values[name] = batch[column]
    points = Points(
        np.column_stack([batch[name] for name in chosen.coords]),
        values,
        weights=batch[chosen.weights] if chosen.weights else None,
        groups=batch[chosen.groups] if chosen.groups else None,
        crs=crs,
    )
    return points._declared(meanings)
