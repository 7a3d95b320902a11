"""Updating a store: fit with the kept settings, take the store over, and compute the tiles that no longer hold.

The earlier grid stays whole until the fit has succeeded. The new ledger and fit are then written beside the old ones,
and one write of the record makes the store the new job's. From there on it is a half-done job like any other, whose
kept tiles are marked as stored.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tiledinterp.core.notices import Notice, pass_on
from tiledinterp.core.progress import stage, watching
from tiledinterp.covariates.drift import Drift
from tiledinterp.engine.checkpoint import Checkpoint, refit
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.recording import DRIFT, first_ledger, take_census
from tiledinterp.engine.series_tasks import tiles_per_chunk
from tiledinterp.engine.stacked import SomeSteps
from tiledinterp.engine.tile_tasks import TileTask, Written, runs_of
from tiledinterp.engine.updates.carrying import carry, set_aside
from tiledinterp.engine.updates.comparison import Comparison, unaltered_tiles
from tiledinterp.engine.updates.earlier import Earlier
from tiledinterp.engine.updates.narrowing import narrowed
from tiledinterp.engine.updates.suitability import Review, review_effects
from tiledinterp.engine.writing import Writer, describe, save_fit
from tiledinterp.errors import InputError
from tiledinterp.fitting.sequence import without_chosen_blocks
from tiledinterp.fitting.specs import format_spec
from tiledinterp.folders.base import at_once
from tiledinterp.methods.base import Method, Model, fit_model
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.reach import is_fenced
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.layout import RECORD_GROUP
from tiledinterp.store.leases import turn
from tiledinterp.store.ledger import Ledger
from tiledinterp.store.marks import Mark

_TURN = f"{RECORD_GROUP}/updating"
_OF_THE_CHOICE = ("cv_rmse", "covariates")  # root attributes that stay as they were, unless the fit has them anew
_COUNTING_ROWS = ("duplicates", "decimated", "blocks")  # kinds of notice


@dataclass(frozen=True)
class _KeptFit(Checkpoint):
    """Fits the recorded settings, which the plan has, and never chooses again."""

    estimates: dict[str, Any]
    review: Review | None = None
    has_all_points: bool = True

    def chosen(self, plan: Plan) -> Method:
        return super().chosen(plan) or plan.method

    def fit(self, plan: Plan, points: PointSet) -> Model:
        if self.exists():
            return super().fit(plan, points)
        if self.review is not None:
            self.review([points])
        if kept := self.estimates.get(DRIFT):
            arrays = {name: np.array(figures, dtype=float) for name, figures in kept.items()}
            drift = Drift(names=tuple(points.covariate_names), **arrays)
            if self.review is not None and self.has_all_points:
                review_effects(drift, plan.method, points)
            return refit(plan.method, points, plan.grid, drift)
        if self.has_all_points:  # a spec of an earlier release gains its frame here
            return fit_model(plan.method, points, plan.grid)
        return refit(plan.method, points, plan.grid, drift=None)


@dataclass(kw_only=True)
class Updater(Writer):
    """One run of an update. Its plan has the recorded settings."""

    earlier: Earlier
    asked: Method
    """The method as the user asked for it."""
    written: Written = field(default_factory=lambda: Written(range(0)))
    """The sum of what the tasks of this run have done."""
    _ledger: Ledger | None = None
    _read_within: np.ndarray | None = None

    def run(self, shard: tuple[int, int]) -> None:
        """Take the store over unless that has been done, and compute the missing tiles of a `shard`."""
        if not self._is_begun():
            try:
                with turn(self.store.folder, _TURN, f"begin the update of {self.earlier.location}", self._is_begun):
                    if not self._is_begun():
                        self._begin()
            except InputError:
                self._withdraw()
                raise
            finally:
                self.store.folder.prune(_TURN)
        self._ledger = self.store.ledger()
        if self._ledger is not None:
            self.plan = replace(self.plan, options=self.plan.options.keeping(self._ledger.estimates))
        super().run(shard)

    @property
    def changes(self) -> dict[str, Any]:
        """`Report.changes`, after a run that has found any."""
        moved = {name: {"changed": count, "largest": most} for name, (count, most) in self.written.moved.items()}
        return self._ledger.changes | {"values": moved if self.earlier.has_values else {}} if self._ledger else {}

    def _withdraw(self) -> None:
        """Delete the working files of an update that never took the store over. The grid and its settings stay."""
        if (owner := GridStore.open(self.store.folder)) is None or owner.record != self.store.record:
            self.store.withdraw()

    @property
    def _is_fenced(self) -> bool:
        return is_fenced(self.plan.points.extent, self.plan.grid)

    def _is_begun(self) -> bool:
        owner = GridStore.open(self.store.folder)
        if owner is None or owner.record != self.store.record or not self.store.is_laid_out():
            return False
        # The working store of a file may also be that of a run with --overwrite, which has chosen other settings.
        return self.earlier.store is not None or bool((ledger := self.store.ledger()) and ledger.changes)

    def _begin(self) -> None:
        store, earlier = self.store, self.earlier
        owner = GridStore.open(store.folder)
        if earlier.store is not None and (owner and owner.record) not in (earlier.store.record, store.record):
            raise InputError(f"Another run has just changed {earlier.location}. Run the job again.")
        store.check_idle("update")
        if owner is not None:
            owner.check_removable()
        with store.in_use(), watching(None):
            self.runner = self.runner.requiring(store.shared.check_writable)
            comparison = Comparison(earlier.ledger, self.plan, take_census(self.plan, self.opened))
            checkpoint, ledger = self._fit_and_compare(comparison)
            is_in_place = earlier.store is not None and earlier.has_values and comparison.keeps_layout
            arrays = None
            if earlier.has_values and not is_in_place:
                arrays = set_aside(earlier.store, store.key("work/earlier")) if earlier.store else earlier.file_arrays()

            store.forget_progress()
            self.runner.call(save_fit, self._gridder, (checkpoint, ledger.attributes))
            store.write_ledger(ledger)
            store.take_over(self._layout, ledger.attributes, keeps_tiles=is_in_place)
            if arrays is not None:
                stage("Copying the earlier values")
                ledger = replace(ledger, spans=carry(arrays, comparison.sources, store, self.plan.tiling))
                store.write_ledger(ledger)
            kept = {tiles: Mark.of_kept(ledger.variables, ledger.spans[tiles]) for tiles in runs_of(ledger.stored)}
            at_once(lambda tiles: store.mark_done(tiles, kept[tiles]), kept)
            store.mark_laid_out()

    def _fit_and_compare(self, comparison: Comparison) -> tuple[Checkpoint, Ledger]:
        """Fit, and return the new ledger, in which the tiles that still hold count as stored."""
        old, tiles = self.earlier.ledger, comparison.tiles()
        estimates = old.estimates if comparison.keeps_estimates else {}
        self.plan = replace(self.plan, options=self.plan.options.keeping(estimates))
        checkpoint = _KeptFit(self.store, self.store.run, estimates, Review.of(comparison, self.asked))
        changed = np.flatnonzero(comparison.changed_steps).tolist() if self.plan.tiling.stack else []
        self._gridder = self._fitted(~tiles["stored"], tiles["reaches"], comparison.census, checkpoint, changed)

        attributes, notices, found = self.runner.call(describe, self._gridder, self.plan.provenance)
        self._pass_on(notices)
        kept = {key: old.attributes[key] for key in _OF_THE_CHOICE if key in old.attributes}
        attributes = attributes | kept if self.plan.tiling.stack else kept | attributes
        attributes = self.earlier.added_attributes() | attributes
        ledger = first_ledger(self.plan, comparison.census, self.store.record.fingerprint, attributes, found)
        ledger = replace(
            ledger,
            asked=format_spec(self.asked),
            first_spacing=old.first_spacing or ledger.first_spacing,
            changes=comparison.described(),
            **tiles,
        )
        is_same_fit = attributes["method"] == old.attributes["method"] and _drift(found.estimates) == _drift(
            old.estimates
        )
        stored = ledger.stored & is_same_fit
        if stored.any():
            stored &= ~comparison.reached(ledger, comparison.moved_outliers(found.outliers))
            stored &= self.runner.call(unaltered_tiles, self._gridder, (old.estimates, ledger))
        return checkpoint, replace(ledger, stored=stored)

    def _fitted(
        self, missing: np.ndarray, reaches: np.ndarray, census: Census, checkpoint: _KeptFit, changed: list[int]
    ) -> Any:
        """Return a handle on a gridder that can compute the `missing` tiles. Some time steps may have `changed`."""
        plan, tiling = self.plan, self.plan.tiling
        if tiling.stack:
            due = np.any(missing.reshape(-1, tiles_per_chunk(tiling)), axis=1)
            return self._share_gridder(plan, checkpoint, SomeSteps(due, changed, checkpoint.review))
        self._read_within = None
        if not self.written.lacks_points:
            plan, self._read_within = narrowed(
                plan, census, reaches[missing, int(self._is_fenced)], self._scratch(checkpoint)
            )
        return self._share_gridder(plan, replace(checkpoint, has_all_points=self._read_within is None))

    def _pass_on(self, notices: tuple[Notice, ...]) -> None:
        for notice in without_chosen_blocks(notices, self.asked, self.plan.method):
            if self._read_within is not None and notice.kind in _COUNTING_ROWS:
                notice = Notice(f"Near the changes: {notice}", notice.kind, notice.column, notice.affected)
            pass_on([notice])

    def _checkpoint(self) -> _KeptFit:
        return _KeptFit(self.store, None, self._ledger.estimates if self._ledger else {})

    def _fit_in_turn(self, missing: np.ndarray, checkpoint: Checkpoint) -> Any:
        if (ledger := self._ledger) is None:  # it is damaged, or the job was begun by an earlier release
            return super()._fit_in_turn(missing, checkpoint)
        gridder = self._fitted(missing, ledger.reaches, ledger.census, self._checkpoint(), [])
        self._pass_on(self.runner.call(describe, gridder, self.plan.provenance)[1])
        return gridder

    def _task(self) -> TileTask:
        return replace(super()._task(), replaces=True, read_within=self._read_within, is_fenced=self._is_fenced)

    def _collect(self, missing: np.ndarray, written: Written) -> None:
        super()._collect(missing, written)
        self.written.add_moved(written.moved)
        if written.lacks_points:  # the next round reads all points
            self.written.lacks_points, self._gridder = True, None


def _drift(estimates: dict[str, Any]) -> str:
    return json.dumps(estimates.get(DRIFT))  # as text, since NaN equals nothing
