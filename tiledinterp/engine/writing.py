"""Filling a store: claim it, fit once, and let the workers write the tiles that are missing."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import Runner, identity
from tiledinterp.engine.checkpoint import Checkpoint
from tiledinterp.engine.gridder import Fit, Gridder, Staged
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.provenance import Provenance
from tiledinterp.errors import InputError, collect_notices, notify
from tiledinterp.grid import Tiling
from tiledinterp.partition.spill import Scratch
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.layout import Layout
from tiledinterp.store.leases import turn

Progress = Callable[[int, int], None]
_MAX_TASKS = 2048  # beyond it, a task takes several tiles and the scheduler's load stays flat
_RUNS_PER_SHARD = 32  # enough to even out the work; fixed, so that shards of any release agree on their tiles


@dataclass(kw_only=True)
class Writer:
    """One run on a store. Any number of them may work on the same job at once."""

    plan: Plan
    store: GridStore
    runner: Runner
    overwrite: bool
    progress: Progress | None
    computed: int = 0
    """The tiles that this run has stored."""
    _found: int = 0
    _wanted: int = 0

    def run(self, shard: tuple[int, int]) -> None:
        """Compute and store the missing tiles of a `shard`, and complete the store if they are the last."""
        store = self.store
        resumes = store.check_available(self.overwrite)
        mine = shard_tiles(len(self.plan.tiling), *shard)
        missing = mine & ~store.done() if resumes else mine
        self._wanted = int(mine.sum())
        self._found = self._wanted - int(missing.sum())
        self._show_progress()
        if resumes and store.is_complete():
            return

        checkpoint = Checkpoint(store, run=uuid.uuid4().hex if self.overwrite else None)
        with store.in_use():
            try:
                self._fill(missing, checkpoint)
            except InputError:
                store.withdraw()
                raise
            except OSError:
                if self.overwrite or not store.is_complete():  # else another run finished, and cleared up
                    raise
            if store.done().all():
                fitted = checkpoint.description()
                store.finish(self._layout, fitted["attributes"] if fitted else store.attributes())

    @property
    def _layout(self) -> Layout:
        return Layout(self.plan.tiling, self.plan.variables, self.plan.dtype, self.store.record.zarr_format)

    def _fill(self, missing: np.ndarray, checkpoint: Checkpoint) -> None:
        if not self.overwrite:  # else the old store stays until the fit has succeeded
            self.store.create(self._layout, self.plan.provenance.attributes())
        if missing.any():
            gridder = self._fit_in_turn(checkpoint)
            write = partial(_write_tiles, self.store, self.plan.tiling)
            self.runner.map(write, gridder, _tasks(missing), self._collect)

    def _fit_in_turn(self, checkpoint: Checkpoint) -> Any:
        """A handle on the gridder. Of all runs on the store, the first does the work while the others wait."""
        store = self.store
        with turn(store.folder, store.key("work/fitting"), lambda: checkpoint.description() is not None):
            gridder = self._share_gridder(partial(checkpoint.fit, self.plan))
            attributes, notices = self.runner.call(_describe, gridder, self.plan.provenance)
            for message in notices:
                notify(message)
            if checkpoint.description() is None:
                store.create(self._layout, attributes, replace=self.overwrite)
                store.annotate(self._layout, attributes)
                self.runner.call(_save, gridder, (checkpoint, attributes))
        return gridder

    def _share_gridder(self, fit: Fit) -> Any:
        plan, runner = self.plan, self.runner
        if plan.data_path == "broadcast":
            return runner.share(Gridder.fit, plan, None, fit)
        scratch = Scratch(self.store.folder, self.store.key("work/points"), plan.capacity, runner)
        staged = Staged.of(plan, scratch)
        if plan.method._is_local:  # its fit only directs steps on the workers
            return runner.share(identity, Gridder.fit(plan, staged, fit))
        return runner.share(Gridder.fit, plan, staged, fit)

    def _collect(self, result: tuple[int, list[str]]) -> None:
        count, notices = result
        self.computed += count
        for message in notices:
            notify(message)
        self._show_progress()

    def _show_progress(self) -> None:
        if self.progress is not None:
            self.progress(self._found + self.computed, self._wanted)


def shard_tiles(count: int, index: int, shards: int) -> np.ndarray:
    """(count,): the tiles of one shard. Short runs are dealt out in turn, so that each gets dense and empty parts."""
    run = max(count // (_RUNS_PER_SHARD * shards), 1)
    return np.arange(count) // run % shards == index


def _tasks(missing: np.ndarray) -> list[range]:
    """Runs of consecutive missing tiles."""
    size = math.ceil(missing.sum() / _MAX_TASKS)
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    tasks = []
    for start, stop in edges.reshape(-1, 2).tolist():
        tasks += [range(first, min(first + size, stop)) for first in range(start, stop, size)]
    return tasks


def _describe(gridder: Gridder, provenance: Provenance) -> tuple[dict[str, Any], tuple[str, ...]]:
    return provenance.attributes(gridder.model), gridder.notices


def _save(gridder: Gridder, job: tuple[Checkpoint, dict[str, Any]]) -> None:
    checkpoint, attributes = job
    checkpoint.save(gridder, attributes)


def _write_tiles(store: GridStore, tiling: Tiling, gridder: Gridder, tiles: range) -> tuple[int, list[str]]:
    unmarked = tiles.start
    with collect_notices() as notices:
        for tile in tiles:
            axes = tiling.axes(tile)
            if gridder.is_empty(axes):  # it is marked together with the next that is not
                continue
            values = gridder.tile(axes)
            store.write_tile(tiling.slices(tile), values)
            store.mark_done(range(unmarked, tile + 1), values)
            unmarked = tile + 1
    if unmarked < tiles.stop:
        store.mark_done(range(unmarked, tiles.stop), None)
    return len(tiles), notices
