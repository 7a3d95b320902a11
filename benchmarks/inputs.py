"""The data that the benchmarks grid."""

import os
from pathlib import Path

import numpy as np

import tiledinterp as ti
from benchmarks.harness import Unavailable

Problem = tuple[np.ndarray, np.ndarray, ti.Grid]


def franke(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Franke's test function on the unit square, with the second bump squared in y."""
    x, y = 9 * x, 9 * y
    bumps = 0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4) + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) ** 2 / 10)
    return bumps + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4) - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)


def uniform(count: int, size: int, seed: int = 0) -> Problem:
    """Random points on the unit square, and a grid of size² cell centres over it."""
    coords = np.random.default_rng(seed).random((count, 2))
    return coords, franke(*coords.T), ti.Grid((0, 1, 0, 1), size=size, registration="cell")


def data_folder() -> Path:
    """Where the real surveys are."""
    if not os.environ.get("TILEDINTERP_DATA"):
        raise Unavailable("TILEDINTERP_DATA does not name the folder of real surveys")
    return Path(os.environ["TILEDINTERP_DATA"]).absolute()


def osborne(spacing: float) -> Problem:
    """The Osborne aeromagnetic survey in UTM metres."""
    path = data_folder() / "osborne-magnetic.csv.xz"
    points = ti.read_points(path, values="total_field_anomaly_nt", crs=4326).to_crs(32754)
    return points.coords, points.values["total_field_anomaly_nt"], ti.Grid.covering(points, spacing)


def nodes(grid: ti.Grid) -> np.ndarray:
    """(m, 2), in the order of the flattened grid."""
    return np.stack(np.meshgrid(*grid.axes), axis=-1).reshape(-1, 2)


def ours(method: str, coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    """From arrays to the computed grid, through the public interface."""
    return ti.interpolate(ti.Points(coords, values), grid, method).value.values
