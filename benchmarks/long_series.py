"""Long series at 5,000 stations with gaps: beside a sparse matrix product, one step of many, and on small workers."""

import shutil
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray
from scipy import sparse
from scipy.spatial import cKDTree

import tiledinterp as ti
from benchmarks.harness import OURS, compare, time_command, time_function
from tiledinterp.grid import node_coords

_STATIONS, _MISSING, _NOISE = 5000, 0.1, 0.1
_NEIGHBOURS = 12
_DAYS_PER_FILE = 250
_FIRST_DAY = np.datetime64("1990-01-01")


def network(days: int, first: int = 0) -> tuple[np.ndarray, np.ndarray, ti.Grid]:
    """Waves that drift over the stations. The values are (stations, days)."""
    coords = np.random.default_rng(0).uniform(0, 1000, (_STATIONS, 2))
    random, day = np.random.default_rng([1, first]), np.arange(first, first + days)
    values = np.sin(coords[:, :1] / 150 + day / 7) * np.cos(coords[:, 1:] / 110 - day / 11)
    values += random.normal(0, _NOISE, values.shape)
    values[random.random(values.shape) < _MISSING] = np.nan
    return coords, values, ti.Grid((0, 1000, 0, 1000), 2)


def _lazy(method: str, coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> xarray.DataArray:
    places = {"x": ("station", coords[:, 0]), "y": ("station", coords[:, 1])}
    places["time"] = _FIRST_DAY + np.arange(values.shape[1])
    return xarray.Dataset({"value": (("station", "time"), values)}, places).tiledinterp.interpolate(grid, method).value


def _all_steps(method: str, coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    return _lazy(method, coords, values, grid).values


def _one_step(method: str, coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    return _lazy(method, coords, values, grid).isel(time=values.shape[1] // 2).values


def _sparse_product(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    """What users write by hand. A missing station is not replaced, so it is approximate."""
    distances, rows = cKDTree(coords).query(node_coords(grid.axes), _NEIGHBOURS, workers=-1)
    starts = np.arange(len(rows) + 1) * _NEIGHBOURS
    weights = sparse.csr_array((distances.ravel() ** -2, rows.ravel(), starts), (len(rows), len(coords)))
    means = weights @ np.nan_to_num(values)
    means /= weights @ np.isfinite(values).astype(float)
    return means.T.reshape(-1, *grid.shape)


def long_series(scratch: Path) -> None:
    """200 steps at 5,000 stations, of which a tenth are missing, to 501² nodes."""
    peer = time_function(_sparse_product, partial(network, 200))
    for method in ("shepard", "auto"):
        print(f"  {method}")
        compare(time_function(partial(_all_steps, method), partial(network, 200)), {"a sparse matrix": lambda: peer})


def one_step(scratch: Path) -> None:
    """One step of a lazy Dataset of 1,000 steps, beside one of 100. The times include making the Dataset."""
    for method in ("auto", "shepard"):
        few, many = (time_function(partial(_one_step, method), partial(network, days)).seconds for days in (100, 1000))
        print(f"  {method}: {many:.2f} s and {few:.2f} s, a ratio of {many / few:.2f}", flush=True)


def write_days(folder: Path, days: int) -> None:
    """As Parquet files in long form, with a row for each reading."""
    folder.mkdir()
    for first in range(0, days, _DAYS_PER_FILE):
        coords, values, _ = network(_DAYS_PER_FILE, first)
        day, station = np.nonzero(np.isfinite(values.T))
        columns = {"x": coords[station, 0], "y": coords[station, 1], "value": values[station, day]}
        pq.write_table(pa.table(columns | {"time": _FIRST_DAY + first + day}), folder / f"{first}.parquet")


def decades(scratch: Path) -> None:
    """5,000 stations × 1,000 and 10,000 days, from Parquet to 101² nodes in Zarr, on two workers of 1 GB."""
    warnings.simplefilter("ignore")
    for days in (1000, 10_000):
        write_days(scratch / "days", days)
        for method in ("shepard", "auto"):
            job = f'version = 1\ninputs = "days"\noutput = "out.zarr"\nmethod = "{method}"\ndtype = "float32"\n'
            job += 'values = ["value"]\nby = ["time"]\nregion = [0, 1000, 0, 1000]\nspacing = 10\n'
            (scratch / "job.toml").write_text(f'{job}[cluster]\nworkers = 2\nthreads = 1\nmemory = "1GB"\n')
            result = time_command([*OURS, "run", scratch / "job.toml"])
            print(f"  {method}, {days:,} days: {result.seconds:.0f} s, {result.peak / 1e6:.0f} MB", flush=True)
            shutil.rmtree(scratch / "out.zarr")
        shutil.rmtree(scratch / "days")


BENCHMARKS = {function.__name__: function for function in (long_series, one_step, decades)}
