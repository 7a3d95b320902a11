"""The task that computes some tiles and stores them, on a worker."""

from __future__ import annotations

import math
import time
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np

from tiledinterp.cluster.stopping import should_stop
from tiledinterp.core.notices import Notice, collect_notices
from tiledinterp.engine.fitted_steps import FittedChunk
from tiledinterp.engine.gridder import Gridder
from tiledinterp.spatial.reach import diagonal, fence_around, grown, is_within, note_tile, noting_reach
from tiledinterp.spatial.reach_squares import marked_squares
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.marks import Mark, TileReach, spans_of
from tiledinterp.store.tiling import Tiling

MOST_TASKS = 2048  # beyond it, a task takes several tiles and the scheduler's load stays flat
TASK_SECONDS = 20  # after which a task takes no further tile, so that the end of a worker's wall time costs little
_OF_RANGE, _OF_SIZE = 1e-9, 1e-13  # shares of a tile's values below which a difference is only rounding


@dataclass
class Written:
    """What a task has done."""

    tiles: range
    """The tiles that it has stored. They may be only the first few that it was given."""
    notices: list[Notice] = field(default_factory=list)
    moved: dict[str, tuple[int, float]] = field(default_factory=dict)
    """In an update, how many of each variable's values have changed, and the largest change."""
    lacks_points: bool = False
    """Whether it stopped at a tile that reaches beyond the points that were read."""

    def extend(self, later: Written) -> None:
        """Add what was done to the tiles that follow."""
        self.tiles = range(self.tiles.start, later.tiles.stop)
        self.notices += later.notices
        self.add_moved(later.moved)

    def add_moved(self, moved: dict[str, tuple[int, float]]) -> None:
        for name, (count, largest) in moved.items():
            so_far = self.moved.get(name, (0, 0.0))
            self.moved[name] = so_far[0] + count, max(so_far[1], largest)


@dataclass(frozen=True, kw_only=True)
class TileTask:
    """How the tiles of one run are stored."""

    store: GridStore
    tiling: Tiling
    replaces: bool = False
    """Whether the store may hold earlier values in their place."""
    read_within: np.ndarray | None = None
    """Boxes (n, 2, width) that hold all the points that the gridder was given, if it was not given all."""
    is_fenced: bool = False
    """Whether all points lie within the grid's fence."""

    def write_tiles(self, gridder: Gridder | FittedChunk, tiles: range) -> Written:
        """Store the first of `tiles`, and more while there is time."""
        started, written = time.monotonic(), Written(tiles[:0])
        unmarked: list[TileReach | None] = []  # the reaches of empty tiles, which share a mark with the next

        def mark(values: np.ndarray | None) -> None:
            reaches = [reach for reach in unmarked if reach is not None]
            self.store.mark_done(
                written.tiles[-len(unmarked) :], Mark.of_values(self.store.record.variables, values, reaches)
            )
            unmarked.clear()

        with collect_notices() as written.notices:
            for tile in tiles:
                values, reach = self._computed(gridder, tile)
                if not self._had_its_points(reach):
                    written.lacks_points = True
                    break
                written.tiles = range(tiles.start, tile + 1)
                unmarked.append(reach)
                if values is not None or self.replaces:
                    mark(self._stored(tile, values, written))
                if should_stop() or time.monotonic() - started > TASK_SECONDS:
                    break
        if unmarked:
            mark(None)
        return written

    def _computed(self, gridder: Gridder | FittedChunk, tile: int) -> tuple[np.ndarray | None, TileReach | None]:
        """Return a tile's values, unless it is empty, and its reach, unless any sample may matter."""
        axes, grid = self.tiling.axes(tile), self.tiling.grid
        cell = diagonal(grid.spacing, grid.crs)  # the rows of a cell may be merged
        with noting_reach(grown(fence_around(grid), cell)) if gridder.is_local else nullcontext() as reach:
            values = None if gridder.is_empty(axes) else gridder.tile(axes)
            if reach is None:
                return values, None
            note_tile(axes, grid.crs)
        return values, TileReach(reach.boxes(cell), marked_squares(grown(np.concatenate(reach.parts), cell), grid))

    def _had_its_points(self, reach: TileReach | None) -> bool:
        if self.read_within is None:
            return True
        return reach is not None and is_within(reach.boxes[int(self.is_fenced)], self.read_within)

    def _stored(self, tile: int, values: np.ndarray | None, written: Written) -> np.ndarray | None:
        """Store the `values` of a tile, and return them as they were stored."""
        where = self.tiling.slices(tile)
        earlier = self.store.read_tile(where) if self.replaces else None
        if values is None:
            if earlier is not None and np.isnan(earlier).all():
                return None
            values = np.full((len(self.store.record.variables), *(part.stop - part.start for part in where)), np.nan)
        if earlier is not None:
            values, moved = _without_rounding(values, earlier)
            written.add_moved(dict(zip(self.store.record.variables, moved, strict=True)))
        self.store.shared.check()  # a worker is not told when its client has gone
        self.store.write_tile(where, values)
        return values


def tile_runs(missing: np.ndarray) -> list[range]:
    """Cut the missing tiles into runs of consecutive ones."""
    size = math.ceil(missing.sum() / MOST_TASKS)
    return [run[first : first + size] for run in runs_of(missing) for first in range(0, len(run), size)]


def runs_of(tiles: np.ndarray) -> list[range]:
    """Return the runs of consecutive tiles in a mask."""
    edges = np.flatnonzero(np.diff(tiles, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def _without_rounding(values: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, list[tuple[int, float]]]:
    """Keep the `earlier` values (k, ...) that differ by rounding alone. Also return `Written.moved` for each layer."""
    kept, moved = values.copy(), []
    for now, before, span in zip(kept, earlier, np.nan_to_num(spans_of(values)), strict=True):
        changes = np.abs(now - before)
        is_same = changes <= _OF_RANGE * np.ptp(span) + _OF_SIZE * np.abs(span).max()
        now[is_same] = before[is_same]
        count = np.count_nonzero(~is_same & ~(np.isnan(now) & np.isnan(before)))
        moved.append((int(count), float(np.fmax.reduce(changes[~is_same], initial=0))))
    return kept, moved
