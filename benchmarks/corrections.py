"""What barriers cost, and what levelling gains."""

import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import shapely

import tiledinterp as ti
from benchmarks import inputs
from benchmarks.harness import time_function

_VERTICES = 100_000


@cache
def _shoreline(smoothness: float) -> shapely.Polygon:
    """A fractal ring on the unit square, whose waves fall off as this power of their number."""
    waves = np.arange(_VERTICES // 2 + 1.0)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(waves)))
    wiggles = np.fft.irfft(np.where(waves > 2, np.maximum(waves, 1) ** -smoothness, 0) * phases)
    radii, turns = 0.38 + 0.035 * wiggles / wiggles.std(), np.linspace(0, 2 * np.pi, _VERTICES, endpoint=False)
    return shapely.Polygon(0.5 + radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)]))


_BARRIERS = {
    "none": lambda: None,
    "a fault in a corner": lambda: shapely.LineString([(0, 0), (0.01, 0.01)]),
    "a shoreline": partial(_shoreline, 1.5),
    "a ragged one": partial(_shoreline, 1.15),
}


def _behind(method: str, name: str, coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> None:
    ti.interpolate(ti.Points(coords, values), grid, method, barriers=_BARRIERS[name]()).compute()


def barriers(scratch: Path) -> None:
    """1M uniform points → 2000², with samples on both sides of a shoreline of 100,000 vertices."""
    problem = partial(inputs.uniform, 10**6, 2000)
    for method in ("auto", "local-rbf", "shepard", "kernel", "inverse:weights=bilinear,smoothing=0.1"):
        plain, *others = (time_function(partial(_behind, method, name), problem) for name in _BARRIERS)
        ratios = [
            f"{name} {own.seconds / plain.seconds:.2f}×" for name, own in zip([*_BARRIERS][1:], others, strict=True)
        ]
        print(f"  {method:<40}{plain.seconds:6.2f} s; {', '.join(ratios)}; {others[-1].peak / 1e6:.0f} MB", flush=True)


def levelling(scratch: Path) -> None:
    """The misfit at Osborne's crossings, in nT."""
    path = inputs.data_folder() / "osborne-magnetic.csv.xz"
    points = ti.read_points(path, values="total_field_anomaly_nt", groups="flight_line", crs=4326).to_crs(32754)
    with warnings.catch_warnings(record=True) as notices:
        ti.interpolate(points, ti.Grid.covering(points, 1000), "nearest", level=True).compute()
    for notice in notices:
        print(f"  {notice.message}")


BENCHMARKS = {function.__name__: function for function in (barriers, levelling)}
