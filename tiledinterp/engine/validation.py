"""Cross-validation, with the folds on Dask."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.cluster.runner import current_runner
from tiledinterp.core.notices import Notice, collect_notices, notify
from tiledinterp.core.variables import Variable
from tiledinterp.engine.pointwise import Pointwise
from tiledinterp.errors import InputError, counted
from tiledinterp.fitting.parts import split_into_parts
from tiledinterp.fitting.sequence import accept
from tiledinterp.fitting.specs import format_spec
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, build_model
from tiledinterp.methods.registry import as_method, with_settings
from tiledinterp.points import Points
from tiledinterp.screening.strays import is_too_remote, within_precision
from tiledinterp.selection.folds import Scheme, Split
from tiledinterp.solvers.system import error_scale
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.steps.pipeline import Pipeline

_REFITS_OF_A_SERIES = 2000  # of leave-one-out, where it has no closed form


@dataclass(frozen=True, eq=False)
class Score:
    """How well a method predicts withheld samples. With k > 1 value columns, the errors and counts are arrays (k,).

    Parameters
    ----------
    method : Method
        The settings, with every automatic one resolved.
    rmse, mae, bias : float
        The root mean square, the mean absolute value and the mean of the residuals, in the column's unit.
    tested, unpredicted : int
        How many values were withheld, and how many of those the method left empty. The errors omit the empty ones.
    residuals, predicted : (n,) or (n, k) array
        Observed minus predicted, and the predictions, in the order of the rows. They are NaN where there is none.
    names : tuple of str
        The value columns.
    notices : tuple of Notice
        What the cross-validation reported.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> score = ti.cross_validate(ti.Points([0, 1, 3], [10, 20, 50]), "nearest")
    >>> score.residuals, score.bias
    (array([-10.,  10.,  30.]), 10.0)
    """

    method: Method
    rmse: Any
    mae: Any
    bias: Any
    tested: Any
    unpredicted: Any
    residuals: np.ndarray = field(repr=False)
    predicted: Any = field(default=None, repr=False)
    names: tuple[str, ...] = field(default=(), repr=False)
    notices: tuple[Notice, ...] = field(default=(), repr=False)


def cross_validate(
    points: Points,
    method: Method | str | None = None,
    scheme: str = "loo",
    *,
    folds: int | None = None,
    block_size: float | None = None,
    sample: int | None = 200_000,
    seed: int = 0,
    grid: Grid | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    kinds: Mapping[str, str] | None = None,
    covariates: Mapping[str, Any] | None = None,
    level: bool = False,
    barriers: Any = None,
) -> Score:
    """Withhold samples, predict them from the rest, and measure the errors. Coincident rows leave together.

    Automatic settings are chosen once, on all the points. Folds run on the active Dask client, or on threads.
    Each time step is predicted from its own samples, and the errors are those of all steps together.

    Parameters
    ----------
    points : Points
        The samples.
    method : Method or spec, optional
        By default `Auto`.
    scheme : "loo", "kfold", "blocks" or "groups"
        Withhold single places, random shares, square blocks, or whole `Points.groups` such as flight lines.
        Where leave-one-out has no closed form and there are over 500 places, it tests a sample of at
        least 2,000, withholding one place in 200 at a time.
    folds : int, optional
        By default 5. For groups, one each if there are at most 100, and else 20.
    block_size : float, optional
        A length. By default the data make about 64 blocks.
    sample : int or None
        The most places to test.
    seed : int
        The seed for drawing the folds and the sample.
    grid : Grid, optional
        The grid that `Auto` adapts to, or on which `Inverse` and `Cell` are defined.
    bounds, kinds, barriers : optional
        As in `interpolate`. The residual of a direction is the shorter turn, and that of a class is 1 if it is wrong.
    covariates : mapping of names to rasters, optional
        As in `interpolate`, for those that the points lack. Their effects are estimated anew in each fold.
    level : bool
        As in `interpolate`. The offsets are found once, on all the points. A prediction includes that of its group.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> score = ti.cross_validate(ti.Points([0, 1, 2, 3], [0, 1, 4, 9]), "average:radius=1")
    >>> score.predicted, round(score.rmse, 3)
    (array([1., 2., 5., 4.]), 2.646)
    """
    method = as_method(method)
    withholding = Scheme(name=scheme, folds=folds, block_size=block_size, sample=sample, seed=seed)
    with collect_notices(forward=True) as notices:
        accepted, grid = accept(method, LoadedPoints.of(points), grid)
        options = Pipeline.of(bounds=bounds, kinds=kinds, covariates=covariates, level=level, barriers=barriers)
        run = Pointwise.of(options, accepted.loaded(), method)
        method = run.choose(method, grid)
        observed = np.column_stack(list(run.declared.values.values()))
        predicted, tested = np.full(observed.shape, np.nan), np.zeros(len(observed), dtype=bool)
        for step, outcome in _each_step(method, run, grid, withholding).items():
            predicted[run.rows[step]] = run.finished(outcome.predicted, step) - np.nan_to_num(run.corrections[step])
            tested[run.rows[step]] = outcome.tested
        residuals = _residuals(run.variables, observed, predicted)
        score = _score(method, residuals, predicted, tested=tested[:, None] & ~np.isnan(observed))
        if missed := int(np.sum(score.unpredicted)):
            text = f"{format_spec(method)} could not predict {counted(missed, 'withheld value')}."
            notify("empty", text, affected=missed)
    return replace(score, names=tuple(run.declared.names), notices=tuple(notices))


def search_settings(
    points: Points, method: Method | str, choices: Mapping[str, Iterable[Any]], scheme: str = "loo", **options: Any
) -> list[Score]:
    """Cross-validate `method` with every combination of `choices`, and return the scores, best first.

    All candidates are tested on the same folds.

    Parameters
    ----------
    points : Points
        The samples.
    method : Method or spec
        It gives the settings that are not searched.
    choices : mapping of setting names to lists
        The values to try for each setting.
    scheme, **options
        As for `cross_validate`.

    Examples
    --------
    >>> scores = search_settings(Points([0, 1, 2, 3], [0, 1, 4, 9]), "shepard", {"power": [1, 2, 4]})
    >>> scores[0].method.power
    4
    """
    return rank_methods(points, combinations(as_method(method), choices), scheme, **options)


def combinations(method: Method, choices: Mapping[str, Iterable[Any]]) -> list[Method]:
    """Return `method` with each combination of `choices`."""
    return [
        with_settings(method, dict(zip(choices, values, strict=True)))
        for values in itertools.product(*choices.values())
    ]


def rank_methods(points: Points, methods: Sequence[Method], scheme: str, **options: Any) -> list[Score]:
    """Score the `methods`, best first. One that leaves 5% more of the values unpredicted ranks behind the others."""
    scores, refusal = [], InputError("There are no settings to try. Give each at least one value.")
    for method in methods:
        try:
            scores.append(cross_validate(points, method, scheme, **options))
        except InputError as error:
            refusal = error
            if len(methods) > 1:
                notify("failed-fit", f"{format_spec(method)} was left out. {error}")
    if not scores:
        raise refusal
    spread = error_scale(points.take(columns=list(scores[0].names)).value_range, 0)  # a column may be a covariate now
    fewest = min(np.sum(score.unpredicted) for score in scores)
    return sorted(
        scores,
        key=lambda s: (
            20 * (np.sum(s.unpredicted) - fewest) // np.sum(s.tested),
            np.nan_to_num(np.mean(s.rmse / spread), nan=np.inf),
        ),
    )


class _Withheld(NamedTuple):
    """The outcome for the rows of one time step."""

    predicted: np.ndarray
    tested: np.ndarray
    notices: list[Notice]


def _each_step(method: Method, run: Pointwise, grid: Grid | None, scheme: Scheme) -> dict[int, _Withheld]:
    if not run.series.stack:
        with collect_notices(forward=True):
            return {0: _withhold(method, run.prepared[0], grid, scheme)}
    outcomes: dict[int, _Withheld | InputError] = {}
    for step, points in run.prepared.items():
        most = scheme.sample or len(run.declared)
        if scheme.name == "loo" and not _has_closed_form(method, points, grid):
            most = min(most, _REFITS_OF_A_SERIES)
        share = replace(scheme, sample=math.ceil(most * len(points) / len(run.declared)), seed=scheme.seed + step)
        try:
            with collect_notices() as notices:
                outcomes[step] = _withhold(method, points, grid, share)._replace(notices=notices)
        except InputError as error:
            outcomes[step] = error
    return run.series.successes(outcomes, notices=lambda outcome: outcome.notices)


def _has_closed_form(method: Method, points: LoadedPoints, grid: Grid | None) -> bool:
    if points.covariates or is_too_remote(points.survey, grid):
        return False
    return all(len(points) <= traits_of(part.method).closed_form_limit for part in split_into_parts(method, points))


def _withhold(method: Method, points: LoadedPoints, grid: Grid | None, scheme: Scheme) -> _Withheld:
    closed_form = scheme.name == "loo" and _has_closed_form(method, points, grid)
    split = scheme.split(points, closed_form)
    predicted = np.full((len(points), len(points.names)), np.nan)
    for part in split_into_parts(method, points):
        rows = np.flatnonzero(~np.isnan(points.values[part.points.names[0]]))
        found = _predict(part.method, part.points.loaded(), grid, split.pick(rows), closed_form)
        predicted[rows[:, None], part.columns] = found
    return _Withheld(predicted, split.tested, notices=[])


def _predict(method: Method, points: LoadedPoints, grid: Grid | None, split: Split, closed_form: bool) -> np.ndarray:
    predicted = np.full((len(points), len(points.names)), np.nan)
    if not split.tested.any():
        return predicted
    if closed_form and (leave_one_out := traits_of(method).leave_one_out) is not None:
        predicted[split.tested] = leave_one_out(points, points.coords[split.tested])
        return predicted
    folds = np.unique(split.folds[split.tested])
    batches = np.array_split(folds, min(len(folds), 32))
    results = current_runner().gather(_predict_folds, (method, points, grid, split), batches)
    outcomes = [outcome for batch in results for outcome in batch]
    for outcome in outcomes:
        if not isinstance(outcome, InputError):
            predicted[outcome[0]] = outcome[1]
    if refusals := [outcome for outcome in outcomes if isinstance(outcome, InputError)]:
        if len(refusals) == len(outcomes):
            raise refusals[0]
        notify("failed-fit", f"{counted(len(refusals), 'fold')} could not be fitted. {refusals[0]}")
    return predicted


def _predict_folds(job: tuple[Method, LoadedPoints, Grid | None, Split], number: int, folds: np.ndarray) -> list[Any]:
    (method, points, grid, split), outcomes = job, list[Any]()
    for fold in folds:
        kept, tested = split.rows(fold)
        try:
            with collect_notices():  # they would repeat for every fold
                if kept.any():
                    model, withheld = (
                        build_model(method, within_precision(points.take(kept), grid), grid),
                        points.take(tested),
                    )
                    values = model.predict(withheld.coords, withheld.covariates).reshape(len(withheld), -1)
                    outcomes.append((np.flatnonzero(tested), values))
        except InputError as error:
            outcomes.append(error)
    return outcomes


def _residuals(variables: Sequence[Variable], observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Subtract arrays (n, k). The residual of an angle is the shorter turn, and that of a wrong class is 1."""
    residuals = observed - predicted
    for variable, column in zip(variables, residuals.T, strict=True):
        if period := variable.period:
            column[:] = (column + period / 2) % period - period / 2
        elif variable.kind == "class":
            column[:] = np.abs(np.sign(column))
        elif variable.kind != "number":
            text = f'The method gives a {variable.kind} of "{variable.name}", so these are no errors of prediction.'
            notify("settings", text, column=variable.name)
    return residuals


def _score(method: Method, residuals: np.ndarray, predicted: np.ndarray, tested: np.ndarray) -> Score:
    known = np.isfinite(residuals)
    counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    filled = np.where(known, residuals, 0)
    figures = {
        "rmse": np.sqrt((filled**2).sum(axis=0) / counts),
        "mae": np.abs(filled).sum(axis=0) / counts,
        "bias": filled.sum(axis=0) / counts,
        "tested": tested.sum(axis=0),
        "unpredicted": (tested & ~known).sum(axis=0),
    }
    if residuals.shape[1] > 1:
        return Score(method, residuals=residuals, predicted=predicted, **figures)
    single = {name: figure.item() for name, figure in figures.items()}
    return Score(method, residuals=residuals[:, 0], predicted=predicted[:, 0], **single)
