"""The added layers."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import (
    assert_same,
    nodes,
    notice,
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


def test_methods_without_a_kernel_refuse_the_error_and_the_strike():
    with refused("no standard error"):
        ti.interpolate(survey(), None, "shepard", layers=["error"])
    with refused("follows no strike"):
        ti.interpolate(survey(), None, "shepard", layers=["strike"])
    with refused("needs 2-D"):
        ti.interpolate(survey(3), layers=["strike"])


def test_without_steering_the_strike_is_the_anisotropy():
    grid = ti.Grid((-40, 140, -40, 140), 10)
    with notice("without steering"):
        result = ti.interpolate(survey(), grid, "rbf:anisotropy=120/3", layers=["strike"], max_distance=9).compute()
    assert_same(result.value_strike, 120 + 0 * result.value)
    assert_same(result.value_strike_ratio, 3 + 0 * result.value)
    with notice("without steering"):
        assert ti.interpolate(survey(), grid, "rbf", layers=["strike"]).value_strike.isnull().all().compute()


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
