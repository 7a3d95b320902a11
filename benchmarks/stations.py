"""Station data: a long series with gaps, and temperatures with elevation as a covariate."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import xarray
from scipy.interpolate import RBFInterpolator
from threadpoolctl import threadpool_limits

import tiledinterp as ti
from benchmarks import inputs
from benchmarks.harness import CORES, compare, time_function
from tiledinterp.grid import node_coords

_STATIONS, _MONTHS, _MISSING = 376, 1236, 0.35
_FOLDS = 5


def _network() -> tuple[np.ndarray, np.ndarray, ti.Grid]:
    """The values are (stations, months)."""
    random = np.random.default_rng(0)
    coords = random.uniform(0, [159, 99], (_STATIONS, 2))
    values = np.sin(coords[:, :1] / 20) + random.normal(0, 0.3, (_STATIONS, _MONTHS))
    values[random.random(values.shape) < _MISSING] = np.nan
    return coords, values, ti.Grid((0, 159, 0, 99), 1)


def _ours(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    places = {"x": ("station", coords[:, 0]), "y": ("station", coords[:, 1])}
    stations = xarray.Dataset({"value": (("station", "month"), values)}, places)
    return stations.tiledinterp.interpolate(grid, "rbf:kernel=linear").value.values


def _scipy(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    nodes = node_coords(grid.axes)

    def one(month: np.ndarray) -> np.ndarray:
        present = ~np.isnan(month)
        return RBFInterpolator(coords[present], month[present], kernel="linear")(nodes).reshape(grid.shape)

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        return np.array(list(pool.map(one, values.T)))


def series(scratch: Path) -> None:
    """A global linear RBF for each of 1,236 months at 376 stations with gaps, to 16,000 nodes."""
    peers = {"SciPy, a loop on each core": partial(time_function, _scipy, _network)}
    compare(time_function(partial(_ours), _network), peers, tolerance=1e-9)


def _auto(train: ti.Points, test: ti.Points) -> np.ndarray:
    return ti.Auto().fit(train).predict(test.coords, covariates=test.covariates)


def _auto_without(train: ti.Points, test: ti.Points) -> np.ndarray:
    return ti.Auto().fit(ti.Points(train.coords, train.values)).predict(test.coords)


def _kriging(model: str, train: ti.Points, test: ti.Points) -> np.ndarray:
    """Its variogram is fitted to what a regression on elevation leaves, which suits it better than the raw values."""
    from pykrige import OrdinaryKriging, UniversalKriging

    (values,), (elevation,) = train.values.values(), train.covariates.values()
    residuals = values - np.polyval(np.polyfit(elevation, values, 1), elevation)
    fitted = OrdinaryKriging(*train.coords.T, residuals, variogram_model=model).variogram_model_parameters
    names = ("slope", "nugget") if model == "linear" else ("psill", "range", "nugget")
    kriging = UniversalKriging(
        *train.coords.T,
        values,
        variogram_model=model,
        variogram_parameters=dict(zip(names, fitted, strict=True)),
        drift_terms=["specified"],
        specified_drift=[elevation],
    )
    return kriging.execute("points", *test.coords.T, specified_drift_arrays=[*test.covariates.values()])[0]


def covariates(scratch: Path) -> None:
    """RMSE of Colorado's spring temperatures in five folds by row number, with elevation as a covariate."""
    warnings.simplefilter("ignore")
    contenders = {"Auto": _auto, "Auto without elevation": _auto_without}
    contenders |= {f"PyKrige, {model}": partial(_kriging, model) for model in ("linear", "spherical", "exponential")}
    for column in ("tmax", "tmin"):
        path = inputs.data_folder() / "colorado-spring.csv"
        points = ti.read_points(path, values=column, covariates="elevation", crs=4326).to_crs(32613)
        folds = [np.arange(len(points)) % _FOLDS == fold for fold in range(_FOLDS)]
        for name, predict in contenders.items():
            errors = [predict(points.take(~rows), points.take(rows)) - points.values[column][rows] for rows in folds]
            print(f"  {column}  {name:<24}{np.sqrt(np.mean(np.concatenate(errors) ** 2)):.3f}", flush=True)


BENCHMARKS = {function.__name__: function for function in (series, covariates)}
