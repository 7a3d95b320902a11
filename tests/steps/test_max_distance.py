"""Blanking far from the data."""

import numpy as np
from scipy.spatial.distance import cdist
from support import nodes, survey

import tiledinterp as ti

GRID = ti.Grid((0, 100, 0, 100), 2)


def test_max_distance_is_inclusive_and_per_column():
    points = survey()
    west = points.coords[:, 0] < 30
    both = ti.Points(points.coords, {"all": points.values["value"], "west": np.where(west, 1.0, np.nan)})
    masked = ti.interpolate(both, GRID, ti.Shepard(anisotropy=(0, 5)), chunks=8, max_distance=4).compute()
    for name, coords in (("all", points.coords), ("west", points.coords[west])):
        np.testing.assert_array_equal(
            masked[name].notnull().values.ravel(), cdist(nodes(GRID), coords).min(axis=1) <= 4
        )
    assert ti.interpolate(ti.Points([0], [1]), ti.Grid((0, 1), 0.1), "nearest", max_distance=0.3).value.count() == 4
