"""`Auto` beside hand-picked peers, on withheld parts of real surveys."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import interpolate, spatial, stats

import tiledinterp as ti
from benchmarks import inputs, splits
from benchmarks.curvature import gmt_surface
from benchmarks.harness import Unavailable, compare, time_function

_NEARBY = 24  # samples, whose values tell how rough a place is
_MOST_DENSE = 2000  # Verde and PyKrige solve densely, many times


def _sampled(grid: ti.Grid, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return interpolate.RegularGridInterpolator(grid.axes, values.T.astype(float))(targets)


def _inverse_distance(problem: inputs.Problem, targets: np.ndarray) -> np.ndarray:
    distances, rows = spatial.KDTree(problem[0]).query(targets, 12)
    return np.average(problem[1][rows], axis=1, weights=np.maximum(distances, 1e-9) ** -2)


def _delaunay(problem: inputs.Problem, targets: np.ndarray) -> np.ndarray:
    linear, nearest = (interpolate.griddata(*problem[:2], targets, method) for method in ("linear", "nearest"))
    return np.where(np.isnan(linear), nearest, linear)


def _distinct(problem: inputs.Problem) -> tuple[np.ndarray, np.ndarray]:
    coords, labels = np.unique(problem[0], axis=0, return_inverse=True)
    return coords, np.bincount(labels, problem[1]) / np.bincount(labels)


def _verde(problem: inputs.Problem, targets: np.ndarray) -> np.ndarray:
    import verde

    return verde.SplineCV().fit(tuple(problem[0].T), problem[1]).predict(tuple(targets.T))


def _kriging(model: str, problem: inputs.Problem, targets: np.ndarray) -> np.ndarray:
    from pykrige import OrdinaryKriging

    return OrdinaryKriging(*problem[0].T, problem[1], variogram_model=model).execute("points", *targets.T)[0]


def _peers(scratch: Path, count: int) -> dict[str, Callable[[inputs.Problem, np.ndarray], np.ndarray]]:
    def surface(tension: float, problem: inputs.Problem, targets: np.ndarray) -> np.ndarray:
        return _sampled(problem[2], gmt_surface(scratch, problem, tension).values, targets)

    peers = {"IDW, 12": _inverse_distance, "Delaunay": _delaunay}
    peers |= {f"GMT surface, T={tension}": partial(surface, tension) for tension in (0, 0.35)}
    peers["SciPy, k=32"] = lambda problem, at: interpolate.RBFInterpolator(*_distinct(problem), neighbors=32)(at)
    # It equals SciPy's where that can run.
    peers["global linear RBF"] = lambda problem, at: ti.RBF(kernel="linear").fit(ti.Points(*problem[:2])).predict(at)
    if count <= _MOST_DENSE:
        peers["Verde SplineCV"] = _verde
        peers |= {f"PyKrige, {model}": partial(_kriging, model) for model in ("linear", "spherical", "exponential")}
    return peers


class Scores(NamedTuple):
    """Of the default's grid and its error layer, sampled at the withheld points."""

    rmse: float
    crps: float
    covered: tuple[float, float, float]
    """The share within two standard errors: of all, in the quietest third, and in the roughest."""

    @classmethod
    def of(cls, split: splits.Split, method: str = "auto") -> "Scores":
        (truth,), grid = split.test.values.values(), split.grid
        result = ti.interpolate(split.train, grid, method, layers=["error"]).compute()
        values, deviations = (_sampled(grid, layer.values, split.test.coords) for layer in result.data_vars.values())
        errors = values - truth
        within = np.abs(errors) <= 2 * deviations
        quietest, _, roughest = np.array_split(within[np.argsort(_roughness(split))], 3)
        return cls(
            rmse=np.sqrt(np.mean(errors**2)),
            crps=np.mean(_crps(errors, np.maximum(deviations, 1e-30))),
            covered=(within.mean(), quietest.mean(), roughest.mean()),
        )

    def __str__(self) -> str:
        covered = "{:.1%} within two standard errors (quietest third {:.1%}, roughest {:.1%})".format(*self.covered)
        return f"RMSE {self.rmse:.4g}, CRPS {self.crps:.4g}, {covered}"


def _crps(errors: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of normal distributions."""
    z = errors / deviations
    return deviations * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def _roughness(split: splits.Split) -> np.ndarray:
    """At each withheld point, from the training values alone: their deviation among the nearest."""
    (values,) = split.train.values.values()
    return values[spatial.KDTree(split.train.coords).query(split.test.coords, _NEARBY)[1]].std(axis=1)


def accuracy(scratch: Path) -> None:
    """Scores at withheld points. Ours and GMT's are sampled from the grid; the others predict directly."""
    warnings.simplefilter("ignore")
    ratios = []
    for split in splits.holdouts():
        name, train, test, _ = split
        ours, scores = Scores.of(split), {}
        for peer, predict in _peers(scratch, len(train)).items():
            try:
                predicted = predict((train.coords, train.values["value"], split.grid), test.coords)
                scores[peer] = np.sqrt(np.mean((predicted - test.values["value"]) ** 2))
            except (ImportError, Unavailable, ValueError) as reason:
                print(f"    {peer} skipped: {reason}")
        ratios.append(ours.rmse / min(scores.values()))
        print(f"  {name:<8} {ratios[-1]:.3f} of the best; {ours}")
        print("    " + "; ".join(f"{peer} {score:.4g}" for peer, score in scores.items()), flush=True)
    print(f"  Geometric mean: {np.exp(np.mean(np.log(ratios))):.3f}")


def other_splits(scratch: Path) -> None:
    """Scores on other parts of the real surveys. The ratio is to the better of inverse distance and Delaunay."""
    _beside_simple_peers(splits.others())


def invented_splits(scratch: Path) -> None:
    """The same on invented surveys."""
    _beside_simple_peers(splits.invented())


def _beside_simple_peers(some: Iterable[splits.Split]) -> None:
    warnings.simplefilter("ignore")
    ratios = []
    for split in some:
        (values,), (truth,), ours = split.train.values.values(), split.test.values.values(), Scores.of(split)
        problem = (split.train.coords, values, split.grid)
        predictions = (peer(problem, split.test.coords) for peer in (_inverse_distance, _delaunay))
        ratios.append(ours.rmse / min(np.sqrt(np.mean((predicted - truth) ** 2)) for predicted in predictions))
        print(f"  {split.name:<17} {ratios[-1]:.3f} of the better; {ours}", flush=True)
    print(f"  Geometric mean: {np.exp(np.mean(np.log(ratios))):.3f}")


def _choose(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> None:
    ti.Auto().fit(ti.Points(coords, values), grid)


def choosing(scratch: Path) -> None:
    """Auto's choice and fit, on 1M uniform points and on Osborne's 991k."""
    for problem in (partial(inputs.uniform, 10**6, 2000), partial(inputs.osborne, 50)):
        compare(time_function(partial(_choose), problem), {})


BENCHMARKS = {function.__name__: function for function in (accuracy, other_splits, invented_splits, choosing)}
