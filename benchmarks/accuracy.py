"""`Auto` beside hand-picked peers, on withheld parts of real surveys."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import interpolate, spatial

import tiledinterp as ti
from benchmarks import inputs, splits
from benchmarks.curvature import gmt_surface
from benchmarks.harness import Unavailable, compare, time_function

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


def accuracy(scratch: Path) -> None:
    """RMSE at withheld points. Ours and GMT's are sampled from the grid; the others predict directly."""
    warnings.simplefilter("ignore")
    ratios = []
    for split in splits.holdouts():
        name, train, test, _ = split
        grid, truth = split.grid, test.values["value"]
        result = ti.interpolate(train, grid, layers=["error"]).compute()
        errors = _sampled(grid, result.value.values, test.coords) - truth
        covered = np.mean(np.abs(errors) <= 2 * _sampled(grid, result.value_error.values, test.coords))
        scores = {}
        for peer, predict in _peers(scratch, len(train)).items():
            try:
                predicted = predict((train.coords, train.values["value"], grid), test.coords)
                scores[peer] = np.sqrt(np.mean((predicted - truth) ** 2))
            except (ImportError, Unavailable, ValueError) as reason:
                print(f"    {peer} skipped: {reason}")
        ours = np.sqrt(np.mean(errors**2))
        ratios.append(ours / min(scores.values()))
        print(f"  {name:<8} Auto {ours:.4g}, {ratios[-1]:.3f} of the best; {covered:.1%} within two standard errors")
        print("    " + "; ".join(f"{peer} {score:.4g}" for peer, score in scores.items()), flush=True)
    print(f"  Geometric mean: {np.exp(np.mean(np.log(ratios))):.3f}")


def other_splits(scratch: Path) -> None:
    """RMSE on other parts of the real surveys, over that of the better of inverse distance and Delaunay."""
    warnings.simplefilter("ignore")
    ratios = []
    for split in splits.others():
        (values,), (truth,), grid = split.train.values.values(), split.test.values.values(), split.grid
        gridded = ti.Auto().fit(split.train, grid).fill(grid.axes)[0]
        ours = np.sqrt(np.mean((_sampled(grid, gridded, split.test.coords) - truth) ** 2))
        predictions = (
            peer((split.train.coords, values, grid), split.test.coords) for peer in (_inverse_distance, _delaunay)
        )
        ratios.append(ours / min(np.sqrt(np.mean((predicted - truth) ** 2)) for predicted in predictions))
        print(f"  {split.name:<17} Auto {ours:.4g}, {ratios[-1]:.3f} of the better", flush=True)
    print(f"  Geometric mean: {np.exp(np.mean(np.log(ratios))):.3f}")


def _choose(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> None:
    ti.Auto().fit(ti.Points(coords, values), grid)


def choosing(scratch: Path) -> None:
    """Auto's choice and fit, on 1M uniform points and on Osborne's 991k."""
    for problem in (partial(inputs.uniform, 10**6, 2000), partial(inputs.osborne, 50)):
        compare(time_function(partial(_choose), problem), {})


BENCHMARKS = {function.__name__: function for function in (accuracy, other_splits, choosing)}
