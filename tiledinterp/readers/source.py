"""An input of one table or several, read as one set of points."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tiledinterp.core.crs import parse_crs, same_crs
from tiledinterp.core.drops import NoPointsError, report_drops
from tiledinterp.core.notices import collect_notices
from tiledinterp.folders.base import at_once
from tiledinterp.folders.locations import absolute, is_url, suffix_of
from tiledinterp.folders.sightings import Sighting
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.joining import Joining
from tiledinterp.readers.opened import OpenedTable
from tiledinterp.readers.pieces import iter_points
from tiledinterp.readers.table import Part, ReadOptions
from tiledinterp.readers.window import Window
from tiledinterp.spatial.concatenation import concatenate, reprojected
from tiledinterp.spatial.line_labels import courses_of, labels_apart, relabelled_runs
from tiledinterp.spatial.loaded_points import LoadedPoints

if TYPE_CHECKING:
    from pyproj import CRS


class Loaded(NamedTuple):
    """An input in memory."""

    points: LoadedPoints
    as_read: list[LoadedPoints]
    """The same rows before any were reprojected to join the others."""


@dataclass(frozen=True, eq=False)
class Source:
    """The tables of one input, as paths, DataFrames or Dask partitions, with the options for reading them."""

    tables: list[Any]
    options: ReadOptions
    directory: str
    """The working directory in which the user named the paths."""
    target: CRS | None = None

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(table for table in self.tables if isinstance(table, str))

    @property
    def is_lazy(self) -> bool:
        """Whether the tables are the partitions of a Dask DataFrame."""
        return hasattr(self.tables[0], "key")

    def also_reading(self, *, covariates: Sequence[str] = (), lines: bool, levelled: bool = False) -> Source:
        """Return a source that also reads any columns named like `covariates` and, with `lines`, a survey-line one."""
        options = replace(self.options, optional_covariates=covariates, likely_groups=lines, levelled=levelled)
        return replace(self, options=options)

    def bound_for(self, crs: Any) -> Source:
        """Return a source whose files go directly to `crs` if their own systems differ."""
        return replace(self, target=parse_crs(crs))

    def within(self, window: Window | None) -> Source:
        """Return a source that need not read the parts of files that lie outside a `window`."""
        if self.options.by:  # any row may have the only label of a time step
            return self
        return replace(self, options=replace(self.options, window=window))

    @cached_property
    def joining(self) -> Joining | None:
        """What several files have in common, or None for a single table."""
        if len(self.paths) < 2:
            return None
        paths = [absolute(self._located(path)) for path in self.paths]
        written = dict(zip(paths, map(self._here, self.paths), strict=True))
        return Joining.of(paths, lambda path: OpenedTable.of(written[path], self.options, path), self.target)

    @property
    def common_crs(self) -> CRS | None:
        """The system in which the pieces can be joined, or None if they need no reprojecting for that."""
        return self.target or (self.joining.crs if self.joining else None)

    @property
    def reader(self) -> Callable[[Any, Counter[str]], Iterator[LoadedPoints]]:
        """The function that reads a table or an item of `divided`, and counts the rows that it drops."""
        return partial(iter_points, self.options, joining=self.joining)

    def divided(self) -> tuple[list[Any], dict[str, list[Sighting]]]:
        """Return items for the `reader` that any workers can read at the same time, and the files of each path."""
        if not self.paths:
            return self.tables, {}
        paths = list(map(self._located, self.paths))
        divide = partial(_divided, self.options)
        # Remote footers are worth fetching together. Other formats' libraries, such as HDF5, may crash on threads.
        is_remote_parquet = all(is_url(path) and suffix_of(path) == ".parquet" for path in paths)
        found = at_once(divide, paths) if is_remote_parquet else list(map(divide, paths))
        items = [(path, part) for path, (parts, _) in zip(paths, found, strict=True) for part in parts]
        return items, {path: files for path, (_, files) in zip(paths, found, strict=True)}

    def pieces(self, crs: Any) -> Iterator[LoadedPoints]:
        """Yield the points in `crs`, or with None in that of the first table."""
        for table in self.tables:
            for piece in self.reader(self._here(table), Counter()):
                if (moved := reprojected(piece, crs or self.common_crs, Counter())) is not None:
                    yield moved

    def load(self) -> LoadedPoints:
        loaded = self.load_up_to(math.inf)
        assert loaded is not None
        return loaded.points

    def load_up_to(self, most: float) -> Loaded | None:
        """Read all rows, but stop and return None as soon as there are more than `most`."""
        if most < math.inf and self._declared_rows() > most:
            return None
        dropped: Counter[str] = Counter()
        pieces: list[LoadedPoints] = []
        count, read = 0, self.reader
        with collect_notices(forward=True):  # give each notice once, not once per batch
            for table in self.tables:
                first_piece = len(pieces)
                for piece in read(self._here(table), dropped):
                    pieces.append(piece)
                    if (count := count + len(piece)) > most:
                        return None
                _label_early_rows(pieces[first_piece:])
            return self._joined(pieces, dropped)

    def _declared_rows(self) -> int:
        """Count the rows that the headers of lidar files announce, which saves decoding some of them in vain."""
        lidar = [path for path in self.paths if suffix_of(path) in (".las", ".laz") and self.options.where is None]
        with collect_notices():  # the read gives them
            return sum(open_table(self._here(path), self.options).declared_rows for path in lidar)

    def _joined(self, pieces: list[LoadedPoints], dropped: Counter[str]) -> Loaded:
        as_read = pieces
        is_mixed = not all(same_crs(piece.crs, pieces[0].crs) for piece in pieces[1:])
        if is_mixed:
            pieces = list(filter(None, (reprojected(piece, self.common_crs, dropped) for piece in pieces)))
        if not pieces:
            raise NoPointsError(dropped)
        report_drops(dropped)
        if self.options.levelled or not self.options.likely_groups:  # otherwise the labels only inform a notice
            pieces = _with_lines_apart(pieces)
        points = concatenate(pieces).changed(dropped=dict(dropped), sources=self.paths)
        if self.joining:
            self.joining.review_steps(points.preview)
        if self.joining and not self.options.by:
            self.joining.review_repeats(pieces)
        return Loaded(points, as_read if is_mixed else [points])

    def _located(self, path: str) -> str:
        return path if is_url(path) else str(Path(self.directory, path))

    def _here(self, table: Any) -> Any:
        """Return a table for this process to read. A path stays as the user wrote it while that means the same."""
        if isinstance(table, str):
            return table if absolute(table) == self._located(table) else self._located(table)
        return table.compute() if self.is_lazy else table


def _divided(options: ReadOptions, path: str) -> tuple[list[Part], list[Sighting]]:
    own = Sighting.of(path)  # first, so that a change while the parts are being found is noticed
    table = open_table(path, options)
    return table.parts(), [own, *(Sighting.of(other) for other in table.companions if other != path)]


def _label_early_rows(pieces: list[LoadedPoints]) -> None:
    """Put the rows above a table's first segment label into a group of their own."""
    if any(piece.groups is not None for piece in pieces):
        for piece in pieces:
            if piece.groups is None:
                piece.groups = np.full(len(piece), "", dtype=object)


def _with_lines_apart(pieces: list[LoadedPoints]) -> list[LoadedPoints]:
    """Relabel the lines of files that give one label to different lines."""
    if len({piece.sources for piece in pieces}) < 2 or any(piece.groups is None for piece in pieces):
        return pieces
    if not (new := labels_apart(map(courses_of, pieces))):
        return pieces
    return [piece.changed(groups=np.repeat(*relabelled_runs(piece, new)).astype(object)) for piece in pieces]
