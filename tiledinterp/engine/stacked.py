"""A grid that has time steps. The settings are chosen once, and each chunk of steps is fitted where it is needed."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tiledinterp.cluster.runner import Runner
from tiledinterp.cluster.threads import use_threads
from tiledinterp.core.notices import Notice, collect_notices
from tiledinterp.core.progress import stage
from tiledinterp.core.resources import limits
from tiledinterp.covariates.drift import Drift
from tiledinterp.engine.fitted_steps import FittedChunk, FittedStep, fit_some_steps, prepared_steps
from tiledinterp.engine.gridder import Gridder, PreparedPoints, working_once
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.step_rows import StepRows
from tiledinterp.errors import InputError
from tiledinterp.fitting.sequence import review_and_choose
from tiledinterp.fitting.traits import traits_of
from tiledinterp.methods.base import Method, Model, drift_of
from tiledinterp.partition.inputs import ready_to_index
from tiledinterp.partition.spill import Scratch
from tiledinterp.series.tally import Tally
from tiledinterp.spatial.memo import Memo
from tiledinterp.spatial.pointset import PointSet

_SMALL = 2500  # samples in a step: a dense solve for each core then fits any budget
_MOST_REVIEWED = 16  # changed steps on which an update tries the kept settings
_FOR_EFFECTS = 32  # steps whose median is reported as the effect of a covariate
_large_solve = threading.Lock()  # each may take the whole memory budget, and all cores


class SomeSteps(NamedTuple):
    """The time steps that an update fits."""

    chunks: np.ndarray
    """A mask of the chunks that it computes."""
    changed: Sequence[int]
    """The steps whose rows are new or have changed."""
    review: Callable[[Sequence[PointSet]], None] | None
    """Gives notices about the points of the changed steps."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedGridder:
    """What all time steps share: their settings, and the way to their rows."""

    plan: Plan
    """It has only a preview of the points."""
    model: Model
    """A model without surfaces, which holds the settings of all steps and the median effects of covariates."""
    rows: StepRows
    notices: tuple[Notice, ...]
    tried: Mapping[int, FittedStep] = field(default_factory=dict)
    """The few steps that were fitted at once, to see whether the job can work at all."""

    @classmethod
    def fit(
        cls,
        plan: Plan,
        scratch: Scratch | None = None,
        chosen: Method | None = None,
        only: SomeSteps | None = None,
        is_proven: bool = False,
        most_at_once: int = 1,
    ) -> StackedGridder:
        """Choose the settings unless they were `chosen` before, and try them unless the job `is_proven` to work.

        With a `scratch` the points stay on storage. A series of up to `most_at_once` small steps is fitted whole.
        """
        with Memo() as memo, working_once(plan) as notices:
            whole = ready_to_index(plan.points, scratch)
            stage("Sorting the points by time")
            tally = Tally.of(whole, plan.series)
            tally.report_gaps(plan.series, whole.names)
            fullest, wanted = int(tally.rows.argmax()), None if only is None or chosen is None else only.chunks.copy()
            if wanted is not None:
                wanted[plan.tiling.stack.chunk_of(np.array(fullest))] = True
            rows = StepRows.of(whole, replace(plan.series, stack=plan.tiling.stack), tally, wanted)

            def prepared(steps: Iterable[int]) -> list[PointSet]:
                outcomes = list(prepared_steps(plan, rows.points(steps), memo).values())
                usable = [one.points for one in outcomes if isinstance(one, PreparedPoints)]
                if outcomes and not usable and chosen is None and isinstance(outcomes[0], InputError):
                    raise outcomes[0]
                return usable

            method, errors = chosen, dict[str, float]()
            if method is None:
                method, errors = review_and_choose(plan.method, prepared(tally.telling_steps()), whole, plan.grid)
            if only and only.review and (changed := prepared(tally.among(only.changed, _MOST_REVIEWED))):
                only.review(changed)
            first = [fullest, *(tally.spread_evenly(_FOR_EFFECTS) if whole.covariate_names and not only else ())]
            if len(tally.rows) <= most_at_once and tally.rows.max() <= _SMALL:
                first = list(range(len(tally.rows)))
            tried = {} if is_proven else _tried(plan, method, rows, first)
            if len(tried) == np.count_nonzero(tally.rows):
                plan.series.merge_notices({step: one.notices for step, one in tried.items() if one.notices})
                tried = {step: replace(one, notices=()) for step, one in tried.items()}
        models = [one.result.model for one in tried.values() if isinstance(one.result, Gridder)]
        drift = _typical([found for model in models if (found := drift_of(model))])
        names = models[0].names if models else tuple(whole.names)
        return cls(
            plan=replace(plan, points=whole.preview.take([0])),
            model=Model(method, names, plan.points.extent, parts=(), cv_rmse=errors, _drift=drift),
            rows=rows,
            notices=tuple(notices),
            tried=tried,
        )

    def chunk(self, number: int, runner: Runner | None = None, *, is_alone: bool = False) -> FittedChunk:
        """Fit the steps of one chunk. Those on storage need a `runner`. A task that `is_alone` waits for no other."""
        plan, steps = self.plan, self.plan.tiling.stack.steps_of(number).tolist()
        points = self.rows.points((step for step in steps if step not in self.tried), runner)
        with self._working(points, is_alone=is_alone or runner is not None):
            fitted = fit_some_steps(plan, self.model.method, points)
        fitted |= {step: self.tried[step] for step in steps if step in self.tried}
        return FittedChunk(steps=fitted, tiling=plan.tiling, variables=len(plan.variables), dtype=plan.dtype)

    @contextmanager
    def _working(self, steps: Mapping[int, PointSet], *, is_alone: bool) -> Iterator[None]:
        """Let light fits run side by side, on a thread each. Heavy ones take turns."""
        most = self.plan.capacity if traits_of(self.model.method).is_local else _SMALL
        if all(points.in_memory and len(points) <= most for points in steps.values()):
            with collect_notices(), use_threads(1), limits(memory=self.plan.memory):
                yield
        else:
            with nullcontext() if is_alone else _large_solve, working_once(self.plan):
                yield


AnyGridder = Gridder | StackedGridder


def _tried(plan: Plan, method: Method, rows: StepRows, first: list[int]) -> dict[int, FittedStep]:
    """Fit the `first` steps. Raise the error of the earliest step if these fail, and all others do too."""
    stage("Fitting the fullest time step")
    tried = fit_some_steps(plan, method, rows.points(set(first)))
    if any(isinstance(one.result, Gridder) for one in tried.values()):
        return tried
    errors: list[InputError] = []
    for chunk in range(np.prod(plan.tiling.stack.chunk_counts)):
        steps = plan.tiling.stack.steps_of(chunk).tolist()
        some = fit_some_steps(plan, method, rows.points(step for step in steps if step not in tried))
        some = dict(sorted((some | {step: tried[step] for step in steps if step in tried}).items()))
        if any(isinstance(one.result, Gridder) for one in some.values()):
            return tried | some
        errors = errors or [one.result for one in some.values() if isinstance(one.result, InputError)]
    raise errors[0]


def _typical(drifts: list[Drift]) -> Drift | None:
    """Return the median of each figure over the time steps."""
    if not drifts:
        return None
    arrays = {name: np.median([drift.arrays()[name] for drift in drifts], axis=0) for name in drifts[0].arrays()}
    return Drift(names=drifts[0].names, **arrays)
