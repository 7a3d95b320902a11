"""Summing dense points over cells as they are read, so that the rows themselves are neither kept nor shuffled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import Runner
from tiledinterp.core.crs import is_geographic
from tiledinterp.grid import assume_crs
from tiledinterp.partition.runs import Reader, without_notices
from tiledinterp.partition.spill import to_table
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints

_TRIED = 4  # parts, of which the first piece shows how well the input's order suits summing
_SURE = 1e8  # cells from the origin; farther out, rounding could put a row on a border into either cell
_ON_A_NODE = 1e-8  # of a cell


@dataclass(frozen=True, eq=False)
class ScanSums:
    """The sums that a scan has taken, before the grid's region and CRS were known."""

    reduction: CellSums
    sums: LoadedPoints

    def finished(self, wanted: Any, like: LoadedPoints) -> LoadedPoints | None:
        """Return what the `wanted` reduction makes of the rows, or None if it needs other sums."""
        if not isinstance(wanted, CellSums) or replace(wanted, grid=self.reduction.grid) != self.reduction:
            return None
        ours, theirs = self.reduction.grid, wanted.grid
        if (ours.spacing, ours.registration) != (theirs.spacing, theirs.registration):
            return None
        shift = np.subtract(theirs.region[::2], ours.region[::2]) / ours.spacing
        if shift.any() and is_geographic(theirs.crs):  # longitudes were wrapped around another meridian
            return None
        if np.abs(shift).max() > _SURE or np.abs(shift - shift.round()).max() > _ON_A_NODE:
            return None
        return wanted.finished(wanted.merged(self.sums), like)


class Summer:
    """Sums the pieces of one part during a scan, and gives up once that would take more than `most` rows."""

    def __init__(self, reduction: CellSums | None, most: int) -> None:
        self._reduction, self._most = reduction, most
        self._held: list[LoadedPoints] = []

    def add(self, piece: LoadedPoints) -> None:
        if (
            self._reduction is None
            or piece.ndim != self._reduction.grid.ndim
            or piece.by_names
            or piece.labels
            or piece.gradients
        ):
            self._reduction = None
            return
        self._reduction = replace(self._reduction, grid=assume_crs(self._reduction.grid, piece.crs))
        self._held.append(self._reduction.summed(piece))
        if sum(map(len, self._held)) > self._most:
            self._held = [self._reduction.merged(concatenate(self._held))]
            if len(self._held[0]) > self._most / 2:  # it would soon have to merge again
                self._reduction = None

    def result(self) -> list[LoadedPoints] | None:
        """Return the sums, in which a cell may have several rows, or None if it has given up."""
        return None if self._reduction is None else self._held


def shrinks(runner: Runner, read: Reader, parts: Sequence[Any], reduction: CellSums) -> bool:
    """Tell whether the sums of the pieces are smaller than the pieces, as they are for dense points in scan order."""
    sizes = np.sum(runner.gather(_sizes, (read, reduction), parts[:: 1 + len(parts) // _TRIED]), axis=0)
    return bool(sizes[1] < sizes[0])


def read_summed(read: Reader, reduction: CellSums, part: Any) -> Iterator[LoadedPoints]:
    """Yield the sums of each piece. With its first two arguments bound, this is a `Reader`."""
    return map(reduction.summed, read(part))


def _sizes(job: tuple[Reader, CellSums], number: int, part: Any) -> tuple[int, int]:
    read, reduction = job
    piece = next(without_notices(read(part)), None)
    return (0, 0) if piece is None else (to_table(piece).size, to_table(reduction.summed(piece)).size)
