"""The default on thousands of invented surveys: against the truth, in other units, and with one bad row."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import tiledinterp as ti
from benchmarks.surveys import Survey
from tiledinterp.core.resources import limits
from tiledinterp.fitting.specs import format_spec

FEWEST_FOR_SPIKES = 25
FEWEST_FOR_STRAYS = 5


def in_other_units(survey: Survey) -> np.ndarray:
    """The grid (y, x) from other origins and units of x, y and the values, turned back into the survey's."""
    scale, origin = 1 / 304.8, np.array([5e3, -7e4])
    region = np.reshape(survey.grid.region, (2, 2)) * scale + origin[:, None]
    grid = ti.Grid(region.ravel(), size=survey.grid.size)
    points = ti.Points(survey.coords * scale + origin, survey.values * 1.8 + 32)
    return (ti.Auto().fit(points, grid).fill(grid.axes)[0] - 32) / 1.8


def with_a_spike(survey: Survey, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The grid (y, x) with one more row that is 10 to 10,000 ranges off, and which nodes are distant from it."""
    random = np.random.default_rng(seed)
    sides = np.ptp(survey.coords, axis=0)
    first, second = survey.coords[random.choice(len(survey.coords), 2, replace=False)]
    place = first + random.uniform(0.05, 0.3) * (second - first)
    value = survey.values.mean() + random.choice([-1, 1]) * np.ptp(survey.values) * 10 ** random.uniform(1, 4)
    grid = survey.gridded(ti.Auto(), np.vstack([survey.coords, place]), np.append(survey.values, value))
    distances = np.linalg.norm((np.stack(np.meshgrid(*survey.grid.axes), axis=-1) - place) / sides, axis=-1)
    return grid, distances > 0.4


def with_a_stray(survey: Survey, seed: int) -> np.ndarray:
    """The grid (y, x) with one more row that lies 300 to 300,000 widths away."""
    random = np.random.default_rng(seed)
    place = random.choice([-1, 1], 2) * np.ptp(survey.coords, axis=0).max() * 10 ** random.uniform(2.5, 5.5)
    return survey.gridded(ti.Auto(), np.vstack([survey.coords, place]), np.append(survey.values, survey.values[0]))


class Outcome(NamedTuple):
    """Of one survey."""

    label: str
    over_worse: float
    """The RMSE, over that of the worse of Shepard and triangulation."""
    over_better: float
    relief: float
    """The range of the grid, over that of the data."""
    notices: tuple[str, ...]
    change: str
    moved: float
    """By that change, as a share of the data's range."""


def _try(seed: int) -> Outcome:
    warnings.simplefilter("ignore")
    with limits(threads=1), threadpool_limits(1):
        survey = Survey.invent(seed)
        model = ti.Auto().fit(ti.Points(survey.coords, survey.values), survey.grid)
        grid, count = model.fill(survey.grid.axes)[0], len(survey.values)
        if seed % 2:  # half get no change, which saves a third of the time
            change, moves = "none", np.zeros(1)
        elif seed % 3 == 1 and count >= FEWEST_FOR_SPIKES:
            spiked, distant = with_a_spike(survey, seed)
            change, moves = "a spike", (spiked - grid)[distant]
        elif seed % 3 == 2 and count >= FEWEST_FOR_STRAYS:
            change, moves = "a stray", with_a_stray(survey, seed) - grid
        else:
            change, moves = "other units", in_other_units(survey) - grid
        peers = np.array(survey.peer_errors()) + 1e-3 * np.std(survey.values)  # a node may lie on every sample
    return Outcome(
        label=f"{survey.label}, {format_spec(model.method)}",
        over_worse=survey.error(grid) / peers.max(),
        over_better=survey.error(grid) / peers.min(),
        relief=np.ptp(grid) / np.ptp(survey.values),
        notices=model.notices,
        change=change,
        moved=np.abs(moves).max() / np.ptp(survey.values),
    )


def robustness(scratch: Path) -> None:
    """The default on invented surveys, as many as SURVEYS says: by default 2,000."""
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(_try, range(int(os.environ.get("SURVEYS", "2000")))))

    mean = np.exp(np.mean(np.log([outcome.over_better for outcome in outcomes])))
    print(f"  {len(outcomes):,} surveys; RMSE over the better of Shepard and linear: geometric mean {mean:.2f}")
    _show("RMSE over the worse of them", [(outcome.over_worse, outcome.label) for outcome in outcomes], 1.25)
    _show("Range of the data over that of the grid", [(1 / outcome.relief, outcome.label) for outcome in outcomes], 3)
    for change, limit in (("other units", 1e-4), ("a spike", 0.02), ("a stray", 0.02)):
        moves = [(outcome.moved, outcome.label) for outcome in outcomes if outcome.change == change]
        _show(f"Largest move from {change}, over the data's range", moves, limit)
    noticed = [f"{outcome.label}: {outcome.notices[0][:80]}" for outcome in outcomes if outcome.notices]
    print(f"  Surveys with a notice: {len(noticed)}", *noticed[:12], sep="\n    ")


def _show(title: str, figures: list[tuple[float, str]], limit: float) -> None:
    beyond = sum(figure > limit for figure, _ in figures)
    print(f"  {title}: above {limit:g} in {beyond} of {len(figures):,}")
    for figure, label in sorted(figures, reverse=True)[:6]:
        print(f"    {figure:.3g}  {label}")


BENCHMARKS = {"robustness": robustness}
