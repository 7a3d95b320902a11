"""Filling a store: claim it, fit once, and let the workers write the tiles that are missing."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import Runner, identity
from tiledinterp.cluster.stopping import should_stop
from tiledinterp.core.notices import Notice, notify, pass_on
from tiledinterp.core.progress import watching
from tiledinterp.core.resources import pieces
from tiledinterp.engine.checkpoint import Checkpoint
from tiledinterp.engine.gridder import Gridder, PreparedPoints
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.provenance import Provenance
from tiledinterp.engine.recording import Findings, findings_of, first_ledger, take_census
from tiledinterp.engine.series_tasks import SeriesTasks, report_steps, shard_of_series, tiles_per_chunk
from tiledinterp.engine.stacked import AnyGridder, SomeSteps, StackedGridder
from tiledinterp.engine.tile_tasks import MOST_TASKS, TileTask, Written, tile_runs
from tiledinterp.errors import InputError, StorageError, counted
from tiledinterp.fitting.specs import format_spec
from tiledinterp.fitting.traits import traits_of
from tiledinterp.partition.inputs import Input
from tiledinterp.partition.spill import DamagedFileError, Scratch
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.layout import StoreLayout
from tiledinterp.store.leases import turn
from tiledinterp.store.tiling import Tiling

Progress = Callable[[int, int], None]
_CHECKED_TOGETHER = 16  # tiles
_MOST_REPAIRS = 12  # more than a job has stages
_RUNS_PER_SHARD = 32  # enough to even out the work; fixed, so that shards of any release agree on their tiles


@dataclass(kw_only=True)
class Writer:
    """One run on a store. Any number of them may work on the same job at once."""

    plan: Plan
    opened: Input
    store: GridStore
    runner: Runner
    overwrite: bool
    progress: Progress | None
    computed: int = 0
    """The number of tiles that this run has stored."""
    _gridder: Any = None
    """A handle on the gridder, once it is fitted."""
    _series: StackedGridder | None = None
    """The gridder itself, if it is that of a series on storage."""
    _found: int = 0
    _wanted: int = 0

    def run(self, shard: tuple[int, int]) -> None:
        """Compute and store the missing tiles of a `shard`, and complete the store if they are the last."""
        store = self.store
        resumes = store.check_available(self.overwrite)
        mine = self._tiles_of(shard)
        self._wanted = int(mine.sum())
        if resumes and store.is_complete() and not store.is_temporary:
            self._count_found(mine)
            if store.needs_clearing_up():
                store.clear_up()
            return

        if resumes:
            self.plan = replace(self.plan, options=self.plan.options.as_begun(self._begun_attributes()))
        checkpoint = self._checkpoint()
        with store.in_use():
            try:
                self.runner = self.runner.requiring(store.shared.check_writable)
                if not self.overwrite:  # else the old store stays until the fit has succeeded
                    store.create(self._layout, self.plan.provenance.attributes())
                if resumes:
                    self._check_stored(mine)
                missing = mine & ~store.done() if resumes else mine.copy()
                self._count_found(mine & ~missing)
                self._fill_with_sound_files(missing, checkpoint)
            except InputError:
                self._withdraw()
                raise
            except OSError as error:
                # Another run may have finished, and cleared away the working files.
                if self.overwrite or isinstance(error, StorageError) or not store.is_complete():
                    raise
            is_whole = store.check_arrived(mine).all()
            if self.plan.tiling.stack:
                chunks = None if is_whole else np.unique(np.flatnonzero(mine) // tiles_per_chunk(self.plan.tiling))
                report_steps(store, self.plan.series, chunks)
            if is_whole:
                fitted = checkpoint.description()
                store.finish(self._layout, fitted["attributes"] if fitted else store.attributes())

    def _tiles_of(self, shard: tuple[int, int]) -> np.ndarray:
        """Return a mask of a shard's tiles. A series that 0.2 has begun keeps that release's shards."""
        tiling = self.plan.tiling
        if tiling.stack and shard[1] > 1 and Checkpoint(self.store, run=None).deals_whole_chunks():
            return shard_of_series(tiling, *shard)
        return shard_tiles(len(tiling), *shard)

    def _withdraw(self) -> None:
        self.store.withdraw()

    def _checkpoint(self) -> Checkpoint:
        return Checkpoint(self.store, run=self.store.run if self.overwrite else None)

    @property
    def _layout(self) -> StoreLayout:
        return StoreLayout(
            self.plan.tiling,
            self.plan.variable_attributes,
            self.plan.dtype,
            self.store.record.zarr_format,
            self.plan.points.axis_attributes,
        )

    def _begun_attributes(self) -> dict[str, Any]:
        """Return the attributes with which the store was begun, or else those of this release."""
        if fitted := Checkpoint(self.store, run=None).description():
            return fitted["attributes"]
        with suppress(ValueError):
            if attributes := self.store.attributes():
                return attributes
        return self.plan.provenance.attributes()

    def _check_stored(self, mine: np.ndarray) -> None:
        """Withdraw damaged tiles. Tiles are not synced to disk, so a power cut can leave a mark without its chunks."""
        marks = [tiles for tiles in self.store.marks() if mine[tiles.start : tiles.stop].any()]
        if not marks:
            return
        batches = [marks[part] for part in pieces(len(marks), max(_CHECKED_TOGETHER, len(marks) // MOST_TASKS))]
        if damaged := sum(self.runner.gather(_withdraw_damaged, (self.store, self.plan.tiling), batches)):
            notify(
                "storage",
                f"{counted(damaged, 'stored tile')} did not pass the check for damage, and had to be computed again.",
                affected=damaged,
            )

    def _fill_with_sound_files(self, missing: np.ndarray, checkpoint: Checkpoint) -> None:
        """Fill the store, and try again after a damaged working file, which the next attempt makes anew."""
        for _ in range(_MOST_REPAIRS):
            try:
                return self._fill(missing, checkpoint)
            except DamagedFileError:
                if self.store.is_complete() and not self.overwrite:
                    raise
                self._gridder = None
                notify("storage", "Some working files were damaged, and had to be made again.")
        return self._fill(missing, checkpoint)

    def _fill(self, missing: np.ndarray, checkpoint: Checkpoint) -> None:
        """Compute the `missing` tiles, and strike each from that mask. A slow task leaves some for the next round."""
        while missing.any():
            if self._gridder is None:
                with watching(None):
                    self._gridder = self._fit_in_turn(missing, checkpoint)
            collect = partial(self._collect, missing)
            if self.plan.tiling.stack:
                SeriesTasks(self._task()).write(self.runner, self._gridder, self._series, missing, collect)
            else:
                self.runner.map(self._task().write_tiles, self._gridder, tile_runs(missing), collect)

    def _task(self) -> TileTask:
        return TileTask(store=self.store, tiling=self.plan.tiling)

    def _fit_in_turn(self, missing: np.ndarray, checkpoint: Checkpoint) -> Any:
        """Return a handle on the gridder. Of all runs on the store, the first fits while the others wait."""
        store = self.store
        with turn(store.folder, store.key("work/fitting"), f"fit the model for {store.folder}", checkpoint.exists):
            gridder = self._share_gridder(self.plan, checkpoint)
            attributes, notices, found = self.runner.call(describe, gridder, self.plan.provenance)
            pass_on(notices)
            if not checkpoint.exists():
                self._check_same_method(attributes)
                if self.overwrite:
                    store.create(self._layout, attributes, replace=True)
                store.annotate(self._layout, attributes)
                census = take_census(self.plan, self.opened)
                store.write_ledger(first_ledger(self.plan, census, store.record.fingerprint, attributes, found))
                self.runner.call(save_fit, gridder, (checkpoint, attributes))
        return gridder

    def _check_same_method(self, attributes: dict[str, Any]) -> None:
        """Refuse to mix tiles of two fits, as could happen if the saved fit is lost and a new release chooses again."""
        if self.overwrite or not self.store.marks():
            return
        unframed = re.sub(r",?frame=[^,]*,merge_distance=[\d.]+(e[+-]\d+)?", "", attributes["method"])  # as up to 0.2
        if self.store.attributes().get("method") not in (attributes["method"], unframed, format_spec(self.plan.method)):
            raise OSError(
                f"The fit saved in {self.store.folder} is damaged, and a new one differs from that of its tiles. "
                "Run the job with --overwrite"
            )

    def _scratch(self, checkpoint: Checkpoint) -> Scratch | None:
        if self.plan.data_path != "partitioned":
            return None
        return Scratch(self.store.folder, checkpoint.points_key(), self.plan.capacity, self.runner)

    def _share_gridder(self, plan: Plan, checkpoint: Checkpoint, steps: SomeSteps | None = None) -> Any:
        """Fit the `plan` where that suits it, for some time `steps` or all. Return a handle on the gridder."""
        runner, scratch = self.runner, self._scratch(checkpoint)
        if plan.tiling.stack:
            fit_series = partial(StackedGridder.fit, plan, scratch, checkpoint.chosen(plan), steps, checkpoint.exists())
            if scratch is None:
                return runner.share(fit_series)
            self._series = fit_series()
            return runner.share(identity, self._series)

        fit = partial(checkpoint.fit, plan)
        if scratch is None:
            return runner.share(Gridder.fit, plan, None, fit)
        prepared = PreparedPoints.of(plan, scratch)
        if traits_of(plan.method).is_local:  # its fit only directs tasks on the workers
            return runner.share(identity, Gridder.fit(plan, prepared, fit))
        return runner.share(Gridder.fit, plan, prepared, fit)

    def _count_found(self, found: np.ndarray) -> None:
        self._found = int(found.sum())
        self._show_progress()

    def _collect(self, missing: np.ndarray, written: Written) -> None:
        missing[written.tiles.start : written.tiles.stop] = False
        self.computed += len(written.tiles)
        pass_on(written.notices)
        self._show_progress()

    def _show_progress(self) -> None:
        if self.progress is not None:
            self.progress(self._found + self.computed, self._wanted)


def shard_tiles(count: int, index: int, shards: int) -> np.ndarray:
    """Return a mask (count,) of one shard's tiles. Short runs are dealt out in turn, which evens out the work."""
    run = max(count // (_RUNS_PER_SHARD * shards), 1)
    return np.arange(count) // run % shards == index


def describe(gridder: AnyGridder, provenance: Provenance) -> tuple[dict[str, Any], tuple[Notice, ...], Findings]:
    """Return the root attributes that a `gridder` gives its grid, its notices, and its part of the ledger."""
    return provenance.attributes(gridder.model), gridder.notices, findings_of(gridder)


def save_fit(gridder: AnyGridder, job: tuple[Checkpoint, dict[str, Any]]) -> None:
    """Save the `gridder` with these root attributes, where it lies."""
    checkpoint, attributes = job
    checkpoint.save(gridder, attributes)


def _withdraw_damaged(job: tuple[GridStore, Tiling], number: int, marks: list[range]) -> int:
    store, tiling = job
    return sum(store.withdraw_if_damaged(tiles, tiling.slices(tiles[-1])) for tiles in marks if not should_stop())
