"""Writing the tiles of a series. Each chunk of time steps is fitted once, by the task or for the tasks that need it."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from tiledinterp.cluster.runner import Runner, identity
from tiledinterp.cluster.stopping import should_stop
from tiledinterp.core.notices import Notice
from tiledinterp.engine.fitted_steps import FittedChunk
from tiledinterp.engine.stacked import StackedGridder
from tiledinterp.engine.tile_tasks import MOST_TASKS, TASK_SECONDS, TileTask, Written, runs_of, tile_runs
from tiledinterp.folders.base import at_once
from tiledinterp.series.splitting import Series
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.tiling import Tiling

_NOTICES = "work/steps"  # a file for each chunk that has notices, so that whichever run ends the job can give them all


@dataclass(frozen=True)
class SeriesTasks:
    """Deals out the missing tiles of a series. The tiles of a chunk have consecutive numbers."""

    task: TileTask

    @property
    def _per_chunk(self) -> int:
        return tiles_per_chunk(self.task.tiling)

    def write(
        self,
        runner: Runner,
        shared: object,
        here: StackedGridder | None,
        missing: np.ndarray,
        collect: Callable[[Written], None],
    ) -> None:
        """Store the `missing` tiles, which `collect` must strike from that mask.

        `shared` is the handle on the gridder. On the partitioned path the driver has that `here` too.
        """
        by_chunk = missing.reshape(-1, self._per_chunk)
        due = np.flatnonzero(by_chunk.any(axis=1)).tolist()
        # A few chunks of many tiles would keep few workers busy, so each is then fitted once for all of them.
        in_turn = [chunk for chunk in due if len(due) < self._per_chunk or (here and here.rows.is_on_storage(chunk))]
        for chunk in in_turn:
            if here is not None and here.rows.is_on_storage(chunk):
                fitted = runner.share(identity, self._noted(here.chunk(chunk, runner), chunk))
            else:
                fitted = runner.derive(self._fit_alone, shared, chunk)
            while by_chunk[chunk].any():
                start = chunk * self._per_chunk
                tasks = [range(start + run.start, start + run.stop) for run in tile_runs(by_chunk[chunk])]
                runner.map(self.task.write_tiles, fitted, tasks, collect)
        if missing.any():
            size = math.ceil(len(due) / MOST_TASKS) * self._per_chunk
            runner.map(
                self.write_chunks, shared, [part for run in runs_of(missing) for part in _cut(run, size)], collect
            )

    def write_chunks(self, gridder: StackedGridder, tiles: range) -> Written:
        """Fit the first chunk that holds any of `tiles` and store those, and go on while there is time."""
        started, written = time.monotonic(), Written(tiles[:0])
        for own in _cut(tiles, self._per_chunk):
            chunk = own.start // self._per_chunk
            fitted = self._noted(gridder.chunk(chunk), chunk)
            while written.tiles.stop < own.stop:
                written.extend(self.task.write_tiles(fitted, range(written.tiles.stop, own.stop)))
                if should_stop():
                    return written
            del fitted  # before the next chunk needs the memory
            if time.monotonic() - started > TASK_SECONDS:
                break
        return written

    def _fit_alone(self, gridder: StackedGridder, chunk: int) -> FittedChunk:
        return self._noted(gridder.chunk(chunk, is_alone=True), chunk)

    def _noted(self, fitted: FittedChunk, chunk: int) -> FittedChunk:
        if notices := {step: [notice.as_dict() for notice in own] for step, own in fitted.notices.items()}:
            store = self.task.store
            store.shared.check()  # a worker is not told when its client has gone
            store.folder.write(store.key(f"{_NOTICES}/{chunk}"), json.dumps(notices).encode())
        return fitted


def tiles_per_chunk(tiling: Tiling) -> int:
    """Return the number of tiles in one map."""
    return math.prod(tiling.counts[len(tiling.stack.dims) :])


def shard_of_series(tiling: Tiling, index: int, shards: int) -> np.ndarray:
    """Return a mask of one shard's tiles. Shards share a chunk of steps only if there are more shards than chunks."""
    chunks, within = np.divmod(np.arange(len(tiling)), tiles_per_chunk(tiling))
    if shards <= (count := int(chunks[-1]) + 1):
        return chunks % shards == index
    return (chunks == index % count) & (within % len(range(index % count, shards, count)) == index // count)


def report_steps(store: GridStore, series: Series, chunks: Iterable[int] | None) -> None:
    """Give the notices that the fits of some `chunks` have left in the store, or those of all."""
    names = {*store.folder.names(store.key(_NOTICES))}
    names = names if chunks is None else names & {*map(str, chunks)}
    notices: dict[int, list[Notice]] = {}
    for content in at_once(lambda name: store.folder.read(store.key(f"{_NOTICES}/{name}")), names):
        with suppress(ValueError, TypeError, AttributeError):  # a power cut may have damaged it
            notices |= {int(step): [Notice(**one) for one in own] for step, own in json.loads(content or "").items()}
    series.merge_notices(notices)


def _cut(tiles: range, size: int) -> list[range]:
    """Cut `tiles` at the multiples of `size`."""
    starts = range(tiles.start // size * size, tiles.stop, size)
    return [range(max(start, tiles.start), min(start + size, tiles.stop)) for start in starts]
