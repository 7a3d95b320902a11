"""Maps."""

import numpy as np
import pytest
from matplotlib.image import imread
from support import run, survey, write_csv

import tiledinterp as ti


@pytest.mark.parametrize(
    ("ndim", "flags"), [(1, "--points survey.csv"), (2, "--shade --contours 8 --points survey.csv"), (3, "--z 30")]
)
def test_plots(here, ndim, flags):
    write_csv("survey.csv", survey(ndim))
    ti.to_zarr(survey(ndim), ti.Grid((0, 100) * ndim, (0.01, 0.04, 4)[ndim - 1]), "shepard", "out.zarr")
    run("plot out.zarr -o plain.png")
    run(f"plot out.zarr {flags}")
    plain, dressed = imread("plain.png"), imread("out.png")
    assert plain[..., :3].std() > 0.05 and not np.array_equal(plain, dressed)
