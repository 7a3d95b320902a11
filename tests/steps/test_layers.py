"""The added layers."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import (
    assert_same,
    hills,
    nodes,
    refused,
    survey,
)

import tiledinterp as ti


@pytest.mark.parametrize("registration", ["node", "cell"])
def test_distance_and_count_layers(registration):
    points, grid = survey(), ti.Grid((10, 90, 10, 90), 4, registration)
    result = ti.interpolate(points, grid, "nearest", chunks=7, max_distance=2, layers=["count", "distance"]).compute()
    assert_same(result["distance"].values.ravel(), cdist(nodes(grid), points.coords).min(axis=1))
    edges = [np.append(axis - 2, axis[-1] + 2) for axis in grid.axes]
    np.testing.assert_array_equal(result["count"], np.histogram2d(*points.coords.T, edges)[0].T)


def test_the_standard_error_is_the_scaled_kriging_deviation():
    coords, grid = nodes(ti.Grid((0, 90, 0, 90), 30)), ti.Grid((0, 90, 0, 90), 7.5)
    whole, tiled = (
        ti.interpolate(
            ti.Points(coords, hills(coords)), grid, "rbf:kernel=linear", c, layers=["error"]
        ).value_error.values.ravel()
        for c in (None, 3)
    )
    matrix, right = (
        np.pad(-cdist(coords, coords), (0, 1), constant_values=1),
        np.pad(-cdist(coords, nodes(grid)), ((0, 1), (0, 0)), constant_values=1),
    )
    matrix[-1, -1] = 0
    deviation = np.sqrt(np.abs((right * np.linalg.solve(matrix, right)).sum(axis=0)))
    assert_same(whole, deviation * whole.max() / deviation.max(), 1e-6)
    assert_same(tiled, whole)
    with refused("no standard error"):
        ti.interpolate(survey(), grid, "shepard", layers=["error"])


@pytest.mark.parametrize(
    "method", ["auto", "rbf:kernel=linear", "local-rbf", "compact-rbf:support=60", "multilevel-rbf"]
)
def test_two_standard_errors_cover_most_of_a_random_field(method):
    grid, random = ti.Grid((0, 100, 0, 100), 4), np.random.default_rng(0)
    coords = np.vstack([random.uniform(0, 100, (600, 2)), nodes(grid)])
    field = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 30)) @ random.normal(size=len(coords))
    result = ti.interpolate(ti.Points(coords[:600], field[:600]), grid, method, layers=["error"]).compute()
    assert (
        0.88
        < np.mean(np.abs(result.value.values.ravel() - field[600:]) <= 2 * result.value_error.values.ravel())
        < 0.99
    )
