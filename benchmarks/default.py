"""The default as a whole command, beside GMT: with and without the error layer, and on its first run."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import tiledinterp as ti
from benchmarks import inputs, landscapes
from benchmarks.harness import OURS, Result, compare, time_command

_STATIONS = 14_000
_REGION = (12.0, 32.8, -35.0, -17.2)


def stations(field: str = "patchy") -> inputs.Problem:
    """A gravity survey in degrees: along roads and in detailed surveys, on a continent that narrows to the south."""
    random = np.random.default_rng(11)
    places = landscapes.roads(random, 3 * _STATIONS)
    east, north = places.T / landscapes.SIZE
    on_land = places[np.abs(east - 0.45) < 0.12 + 0.55 * north][-_STATIONS:]
    gravity = landscapes.patchy(random, 2.0) if field == "patchy" else landscapes.ranges(random)
    values = 40 * landscapes.sampled(gravity / gravity.std(), on_land) + random.normal(0, 0.5, len(on_land))
    lower, upper = np.reshape(_REGION, (2, 2)).T
    return lower + (upper - lower) * on_land / landscapes.SIZE, values, ti.Grid(_REGION, 0.01, crs=4326)


def write_table(path: Path, problem: inputs.Problem) -> list[str]:
    """As CSV, to the digits that a survey has. Returns the flags of `grid` that describe the problem."""
    coords, values, grid = problem
    x, y = coords.round(5 if grid.crs.is_geographic else 1).T
    csv.write_csv(pa.table({"x": x, "y": y, "value": values.round(2)}), path)
    region = "/".join(map(str, grid.region))
    return [f"--crs={grid.crs.to_epsg()}", f"--region={region}", f"--spacing={grid.spacing[0]}"]


def _gmt(scratch: Path, grid: ti.Grid) -> Result:
    flags = [f"-R{'/'.join(map(str, grid.region))}", f"-I{grid.spacing[0]}"]
    means = time_command(
        ["gmt", "blockmean", scratch / "points.csv", "-hi1", *flags, "-bo3d", f"->{scratch}/means.bin"]
    )
    surface = time_command(["gmt", "surface", scratch / "means.bin", "-bi3d", *flags, f"-G{scratch}/gmt.nc"])
    return Result(means.seconds + surface.seconds, surface.peak)


def _beside_gmt(scratch: Path, problem: inputs.Problem) -> None:
    flags = write_table(scratch / "points.csv", problem)
    command = [*OURS, "grid", scratch / "points.csv", "-o", "ours.zarr", *flags]
    cache = {"NUMBA_CACHE_DIR": str(scratch / "empty-cache")}
    first = time_command(command, **cache)
    plain = time_command(command, repeats=3, **cache)
    with_errors = time_command([*command, "--layer", "error"], repeats=4, **cache)
    compare(plain, {"gmt blockmean + surface": lambda: _gmt(scratch, problem[2])})
    for label, result in (("with --layer error", with_errors), ("first run, with compilation", first)):
        ratio = result.seconds / plain.seconds
        print(f"  {label:<30}{result.seconds:8.2f} s {result.peak / 1e6:7.0f} MB {ratio:7.1f}×")


def default_lines(scratch: Path) -> None:
    """The whole command, from Osborne's 991k points in CSV to 25 m on disk."""
    _beside_gmt(scratch, inputs.osborne(25))


def default_stations(scratch: Path) -> None:
    """The whole command, from 14,000 invented, clustered stations in degrees to 3.7M nodes on disk."""
    _beside_gmt(scratch, stations())


BENCHMARKS = {function.__name__: function for function in (default_lines, default_stations)}
