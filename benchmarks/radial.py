"""The radial basis methods beside pyinterp, SciPy and ferreus-rbf."""

from functools import partial
from pathlib import Path

import numpy as np

import tiledinterp as ti
from benchmarks import inputs
from benchmarks.harness import CORES, Result, compare, time_function

_SAMPLE = 20  # the per-node peers evaluate one row in so many, and that part of their time is scaled up


def _pyinterp(coords: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    import pyinterp

    tree = pyinterp.RTree3D()
    tree.packing(np.pad(coords, ((0, 0), (0, 1))), values)
    padded = np.pad(targets, ((0, 0), (0, 1)))
    return pyinterp.radial_basis_function(tree, padded, k=32, rbf="thin_plate", num_threads=CORES)[0]


def _scipy(coords: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    from scipy.interpolate import RBFInterpolator

    return RBFInterpolator(coords, values, neighbors=32)(targets)


def _some_rows(step: int) -> tuple[np.ndarray, ...]:
    coords, values, grid = inputs.uniform(10**6, 2000)
    return coords, values, inputs.nodes(grid).reshape(*grid.shape, 2)[step // 2 :: step].reshape(-1, 2)


def _scaled(peer: object, cores_used: int) -> Result:
    """A peer that uses one core is credited with perfect scaling to all of them."""
    setup, part = (time_function(peer, partial(_some_rows, step)) for step in (2000, _SAMPLE))
    print(f"    RMSE of the next: {_rmse(part.values, _some_rows(_SAMPLE)[2]):.1e}")
    return Result(setup.seconds + (part.seconds - setup.seconds) * _SAMPLE * cores_used / CORES, part.peak)


def _rmse(values: np.ndarray, targets: np.ndarray) -> float:
    return float(np.sqrt(np.mean((values.ravel() - inputs.franke(*targets.T)) ** 2)))


def _fit(method: ti.Method, coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    return method.fit(ti.Points(coords, values)).predict(inputs.nodes(grid))


def local_rbf(scratch: Path) -> None:
    """Local thin plate, 1M uniform points → 2000². The peers refit the 32 nearest at each node."""
    problem = partial(inputs.uniform, 10**6, 2000)
    ours = time_function(partial(inputs.ours, "local-rbf"), problem)
    print(f"    RMSE of the next: {_rmse(ours.values, inputs.nodes(problem()[2])):.1e}")
    compare(ours, {"pyinterp": partial(_scaled, _pyinterp, CORES), "SciPy": partial(_scaled, _scipy, 1)})


def _ferreus(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf import interpolant_config as config

    accuracy = config.FittingAccuracy(1e-6 * np.ptp(values), config.FittingAccuracyType.Absolute)
    settings = config.InterpolantSettings(config.RBFKernelType.ThinPlateSpline, fitting_accuracy=accuracy)
    return RBFInterpolator(coords, values, settings).evaluate(inputs.nodes(grid)).reshape(grid.shape)


def _global_thin_plate(count: int, size: int) -> None:
    problem = partial(inputs.uniform, count, size)
    compare(
        time_function(partial(inputs.ours, "rbf"), problem),
        {"ferreus-rbf": partial(time_function, _ferreus, problem)},
        1e-5,
    )


def global_rbf(scratch: Path) -> None:
    """Global thin plate to 1e-6 of the range, 100k uniform points → 1000²."""
    _global_thin_plate(10**5, 1000)


def global_rbf_fit(scratch: Path) -> None:
    """The same for 1M points, evaluated on 50² only."""
    _global_thin_plate(10**6, 50)


def sparse_rbf(scratch: Path) -> None:
    """Fits of uniform points with the compact kernels."""
    for method in (ti.CompactRBF(), ti.MultilevelRBF()):
        for count in (250_000, 10**6):
            result = time_function(partial(_fit, method), partial(inputs.uniform, count, 50))
            error = _rmse(result.values, inputs.nodes(inputs.uniform(1, 50)[2]))
            label = f"{type(method).__name__}, {count:,}"
            print(f"  {label:<30}{result.seconds:8.2f} s {result.peak / 1e6:7.0f} MB   RMSE {error:.1e}", flush=True)


BENCHMARKS = {function.__name__: function for function in (local_rbf, global_rbf, global_rbf_fit, sparse_rbf)}
