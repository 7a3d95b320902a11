"""Minimum curvature beside GMT."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import inputs
from benchmarks.harness import Result, compare, time_command, time_function


def gmt_surface(scratch: Path, problem: inputs.Problem, tension: float = 0) -> Result:
    """Block means, then `surface`, from a binary table."""
    import xarray

    coords, values, grid = problem
    np.column_stack([coords, values]).tofile(scratch / "points.bin")
    flags = [f"-R{'/'.join(map(str, grid.region))}", f"-I{grid.spacing[0]}", "-bi3d"]
    means = time_command(["gmt", "blockmean", scratch / "points.bin", *flags, "-bo3d", f"->{scratch}/means.bin"])
    result = time_command(["gmt", "surface", scratch / "means.bin", *flags, f"-T{tension}", f"-G{scratch}/gmt.nc"])
    return replace(
        result, seconds=means.seconds + result.seconds, values=xarray.load_dataset(scratch / "gmt.nc").z.values
    )


def minimum_curvature(scratch: Path) -> None:
    """Osborne's 991k points → 25 m, with the smoothing given, and then chosen by cross-validation."""
    problem = partial(inputs.osborne, 25)
    gmt = gmt_surface(scratch, problem())
    for spec in ("inverse:weights=bilinear,smoothing=0.1", "inverse:weights=bilinear"):
        print(f"  {spec}")
        compare(time_function(partial(inputs.ours, spec), problem), {"gmt blockmean + surface": lambda: gmt})


def large_inverse(scratch: Path) -> None:
    """Minimum curvature of 1M uniform points → 5000²."""
    compare(
        time_function(
            partial(inputs.ours, "inverse:weights=bilinear,smoothing=0.1"), partial(inputs.uniform, 10**6, 5000)
        ),
        {},
    )


BENCHMARKS = {function.__name__: function for function in (minimum_curvature, large_inverse)}
