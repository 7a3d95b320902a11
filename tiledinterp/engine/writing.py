"""Filling a store: claim it, fit once, and let the workers write the tiles that are missing."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import Runner, identity
from tiledinterp.engine.checkpoint import Checkpoint
from tiledinterp.engine.gridder import Gridder, Staged
from tiledinterp.engine.plan import Plan
from tiledinterp.errors import InputError, collect_notices, notify
from tiledinterp.grid import Tiling
from tiledinterp.partition.spill import Scratch
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.layout import Layout
from tiledinterp.store.leases import turn

Progress = Callable[[int, int], None]
_MAX_TASKS = 2048  # beyond it, a task takes several tiles and the scheduler's load stays flat


@dataclass
class Writer:
    """One run on a store. Any number of them may work on the same job at once."""

    plan: Plan
    store: GridStore
    runner: Runner
    overwrite: bool
    progress: Progress
    computed: int = 0
    _done: int = 0
    _wanted: int = 0

    def run(self, shard: tuple[int, int]) -> None:
        """Compute and store the missing tiles of a `shard`, and complete the store if they are the last."""
        plan, store = self.plan, self.store
        layout = Layout(plan.tiling, plan.variables, plan.dtype, store.record.zarr_format)
        resumes, mine = store.check_available(self.overwrite), shard_tiles(len(plan.tiling), *shard)
        missing = mine & ~store.done() if resumes else mine
        self._wanted = int(mine.sum())
        self._count((self._wanted - int(missing.sum()), []), computed=False)
        if resumes and store.is_complete():
            return
        checkpoint = Checkpoint(store, uuid.uuid4().hex if self.overwrite else None)
        with store.in_use():
            try:
                if not self.overwrite:
                    store.create(layout, plan.attributes())
                if missing.any():
                    gridder = self._fit(checkpoint, layout)
                    self.runner.map(partial(_write_tiles, store, plan.tiling), gridder, _tasks(missing), self._count)
            except InputError:
                store.withdraw()
                raise
            except OSError:
                if self.overwrite or not store.is_complete():  # else another run finished, and cleared up
                    raise
            if store.done().all():
                store.finish(layout, (checkpoint.description() or {}).get("attributes") or store.attributes())

    def _fit(self, checkpoint: Checkpoint, layout: Layout) -> Any:
        """A handle on the gridder. Of all runs on the store, the first does the work while the others wait."""
        plan, store, runner = self.plan, self.store, self.runner
        fit = partial(checkpoint.fit, plan)
        with turn(store.folder, store.key("work/fitting"), lambda: checkpoint.description() is not None):
            if plan.data_path == "broadcast":
                gridder = runner.share(Gridder.fit, plan, None, fit)
            else:
                staged = Staged.of(plan, Scratch(store.folder, store.key("work/points"), plan.capacity, runner))
                work = partial(Gridder.fit, plan, staged, fit)
                # A local method's fit only directs steps on the workers; a global solve belongs on one of them.
                gridder = runner.share(identity, work()) if plan.method._is_local else runner.share(work)
            attributes, notices = runner.call(_describe, gridder, plan.attributes)
            for message in notices:
                notify(message)
            if checkpoint.description() is None:
                store.create(layout, attributes, replace=self.overwrite)  # a fit that fails costs no old output
                store.annotate(layout, attributes)
                runner.call(_save, gridder, (checkpoint, attributes))
        return gridder

    def _count(self, result: tuple[int, list[str]], computed: bool = True) -> None:
        self._done += result[0]
        self.computed += result[0] * computed
        for message in result[1]:
            notify(message)
        self.progress(self._done, self._wanted)


def shard_tiles(count: int, index: int, shards: int) -> np.ndarray:
    """(count,): the tiles of one shard. Short runs are dealt out in turn, so that each gets dense and empty parts."""
    return np.arange(count) // max(count // (32 * shards), 1) % shards == index


def _tasks(missing: np.ndarray) -> list[range]:
    """Runs of consecutive missing tiles."""
    size = -(-int(missing.sum()) // _MAX_TASKS)
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(at, min(at + size, stop)) for start, stop in edges for at in range(start, stop, size)]


def _describe(
    gridder: Gridder, attributes_for: Callable[..., dict[str, Any]]
) -> tuple[dict[str, Any], tuple[str, ...]]:
    return attributes_for(gridder.model), gridder.notices


def _save(gridder: Gridder, job: tuple[Checkpoint, dict[str, Any]]) -> None:
    job[0].save(gridder, job[1])


def _write_tiles(store: GridStore, tiling: Tiling, gridder: Gridder, tiles: range) -> tuple[int, list[str]]:
    unmarked = tiles.start
    with collect_notices() as notices:
        for tile in tiles:
            if not gridder.is_empty(axes := tiling.axes(tile)):
                store.write_tile(tiling.slices(tile), values := gridder.tile(axes))
                store.mark_done(range(unmarked, tile + 1), values)
                unmarked = tile + 1
    if unmarked < tiles.stop:
        store.mark_done(range(unmarked, tiles.stop), None)
    return len(tiles), notices
