"""From paths to `Points`."""

from __future__ import annotations

import glob
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tiledinterp.errors import InputError, collect_notices, notify
from tiledinterp.points import DEGREES_HINT, NoPointsError, Points, concatenate, describe_drops
from tiledinterp.readers.columns import Selection, select_columns
from tiledinterp.readers.streams import open_bytes
from tiledinterp.readers.table import Batch, ReadOptions, Table

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
MARKER_SIZE = 1e20


def read_points(
    paths: Any,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    values: str | Sequence[str] | None = None,
    crs: Any = None,
    *,
    weights: str | None = None,
    groups: str | None = None,
    nodata: str | float | Sequence[str | float] = (),
) -> Points:
    """Read samples from CSV, white-space tables or Parquet, compressed or not.

    Parameters
    ----------
    paths : path, glob pattern, a list of them, or an xarray Dataset
    x, y, z : str, optional
        The coordinate columns, by name or by number from 1. x and y are recognised by their usual names,
        or by position in a table of three without a header. The points are 3-D only if `z` is named.
    values : str or list of str, optional
        The columns to grid, or "*" for all numeric ones. May be left out if only one numeric column remains.
    crs : optional
        The coordinate system of the file.
    weights, groups : str, optional
        Columns of weights (1/σ²) and of labels such as survey lines.
    nodata : number or text, or a list of them
        Markers of missing values. Magnitudes of 1e20 and above always are.
    """
    options = ReadOptions(
        x=x, y=y, z=z, values=_listed(values), weights=weights, groups=groups, crs=crs, nodata=_listed(nodata)
    )
    return load_points([paths] if hasattr(paths, "data_vars") else expand_paths(paths), options)


def load_points(paths: list[Any], options: ReadOptions) -> Points:
    """Read all of `paths` into memory."""
    dropped: Counter[str] = Counter()
    pieces = [piece for path in paths for piece in iter_points(path, options, dropped)]
    if not pieces:
        raise NoPointsError(dropped)
    points = concatenate(pieces)
    points.dropped, points.sources = dict(dropped), tuple(path for path in paths if isinstance(path, str))
    if dropped:
        notify(f"Dropped {describe_drops(dropped)}.")
    return points


def iter_points(path: Any, options: ReadOptions, dropped: Counter[str]) -> Iterator[Points]:
    """The samples of one file, in pieces of bounded size. Rows that are dropped are counted in `dropped`."""
    table = open_table(path, options)
    chosen = select_columns(table, options)
    crs = table.crs if options.crs is None else options.crs
    if crs is None and chosen.in_degrees:
        notify(DEGREES_HINT)
    numbers = list(dict.fromkeys([*chosen.coords, *chosen.values, *filter(None, [chosen.weights])]))
    for batch in table.batches(numbers, [chosen.groups] if chosen.groups else []):
        for name in numbers:
            batch[name] = _without_markers(batch[name], options.nodata)
        try:
            with collect_notices():
                piece = _as_points(batch, chosen, table.named, crs)
        except NoPointsError as error:
            dropped.update(error.dropped)
        else:
            dropped.update(piece.dropped)
            piece.sources = (table.path,)
            piece.attributes = {name: table.attributes(name) for name in chosen.values}
            yield piece


def open_table(path: Any, options: ReadOptions) -> Table:
    """Recognise the format of a file by its content."""
    if not isinstance(path, str):
        from tiledinterp.readers.dataset import DatasetTable

        return DatasetTable(path)
    with open_bytes(path) as stream:
        start = stream.read(8)
    if start.startswith(b"PAR1"):
        from tiledinterp.readers.parquet import ParquetTable

        return ParquetTable(path, options)
    from tiledinterp.readers.text import TextTable

    return TextTable(path, options)


def expand_paths(paths: Paths) -> list[str]:
    """The files that `paths` name: patterns are matched, and a folder stands for its Parquet files."""
    found: list[str] = []
    for given in map(str, [paths] if isinstance(paths, str | os.PathLike) else paths):
        path = Path(given).expanduser()
        if path.is_dir():
            matches = sorted(map(str, path.rglob("*.parquet")))
        else:
            matches = [str(path)] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not matches:
            raise InputError(
                f"{given} {'holds no Parquet files' if path.is_dir() else 'does not exist'}. Check the path."
            )
        found += matches
    if not found:
        raise InputError("No input was given. Name at least one file.")
    return list(dict.fromkeys(found))


def _listed(items: Any) -> tuple[Any, ...]:
    return () if items is None else (items,) if np.ndim(items) == 0 else tuple(items)


def _without_markers(column: np.ndarray, nodata: Sequence[str | float]) -> np.ndarray:
    missing = np.abs(column) >= np.float32(MARKER_SIZE) * (1 - 1e-7)
    for marker in nodata:
        try:
            number = float(marker)
        except ValueError:
            continue  # text, which the parser has dealt with
        if abs(number) < MARKER_SIZE:
            missing |= (column == number) | (column == float(np.float32(number)))
    return np.where(missing, np.nan, column) if missing.any() else column


def _as_points(batch: Batch, chosen: Selection, named: bool, crs: Any) -> Points:
    unnamed = "value" if len(chosen.values) == 1 else "value_{}"
    return Points(
        np.column_stack([batch[name] for name in chosen.coords]),
        {name if named else unnamed.format(name): batch[name] for name in chosen.values},
        weights=batch[chosen.weights] if chosen.weights else None,
        groups=batch[chosen.groups] if chosen.groups else None,
        crs=crs,
    )
