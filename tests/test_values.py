"""Points, grids and decimation."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SQUARE, notice, refused, survey

import tiledinterp as ti
from tiledinterp.grid import Tiling


def test_unusable_rows_are_dropped_and_zero_is_kept():
    coords = [[0, 0], [np.nan, 1], [2, 2], [3, 3], [4, 4]]
    with notice("1 row without coordinates and 1 row without a value and 1 row without a positive weight"):
        points = ti.Points(
            coords, {"a": [0, 1, np.nan, np.nan, 4], "b": [1, 1, np.inf, 3, 4]}, [1, 1, 1, 1, 0], groups=list("vwxyz")
        )
    np.testing.assert_array_equal(points.values["a"], [0, np.nan])
    assert list(points.groups) == ["v", "y"]


def test_points_own_their_arrays():
    values = np.array([1.0, 2, 3, np.inf])
    with notice("Dropped"):
        points = ti.Points(SQUARE, values)
    assert values[3] == np.inf
    values[0] = 9
    assert points.values["value"][0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coords": SQUARE.T}, "column_stack"),
        ({"values": [1, 2]}, "call for"),
        ({"values": list("abcd")}, "real numbers"),
        ({"values": [np.nan] * 4}, "no valid points"),
        ({"coords": np.empty((0, 2)), "values": []}, "no rows"),
        ({"weights": [1, -1, 1, 1]}, "negative"),
        ({"crs": "EPSG:99999"}, "not a known"),
        ({"coords": SQUARE * 10, "crs": 4326}, "swap them"),
    ],
)
def test_bad_points(arguments, message):
    with refused(message):
        ti.Points(**{"coords": SQUARE, "values": [1, 2, 3, 4]} | arguments)


def test_reprojection_matches_pyproj():
    points = ti.Points([[140.5, -22], [140.7, -21.8]], [1, 2], crs=4326)
    expected = pyproj.Proj("EPSG:32754")(*points.coords.T)
    np.testing.assert_allclose(points.to_crs(32754).coords.T, expected)
    grid = ti.Grid.covering(points, 1000, crs=32754)
    assert ti.interpolate(points, grid, "nearest").value[0, 0] == 1


@pytest.mark.parametrize(
    ("grid", "expected"),
    [
        (ti.Grid((0, 30), 10), [0, 10, 20, 30]),
        (ti.Grid((0, 30), 10, "cell"), [5, 15, 25]),
        (ti.Grid((0, 0.3), 0.1), [0, 0.1, 0.2, 0.3]),
        (ti.Grid((0, 2.1), 0.3), np.arange(8) * 0.3),
        (ti.Grid((0, 30), size=4), [0, 10, 20, 30]),
        (ti.Grid((0, 30), size=3, registration="cell"), [5, 15, 25]),
        (ti.Grid((170, -170, 0, 5), 5, crs=4326), [170, 175, 180, 185, 190]),
        (ti.Grid.covering(ti.Points([0.3, 0.61], [1, 2]), 0.1), [0.3, 0.4, 0.5, 0.6, 0.7]),
        (ti.Grid.covering(ti.Points([[179, 0], [-179, 0]], [1, 2], crs=4326), 1), [179, 180, 181]),
        (ti.Grid.covering(ti.Points([[359, 0], [1, 0]], [1, 2], crs=4326), 1), [-1, 0, 1]),
    ],
)
def test_node_positions(grid, expected):
    np.testing.assert_allclose(grid.axes[0], expected, atol=1e-12)


def test_a_region_grows_to_a_multiple_but_never_past_the_pole():
    with notice("grew from 10 to 12"):
        assert list(ti.Grid((0, 10), 3).axes[0]) == [0, 3, 6, 9, 12]
    with notice("shrank from 90 to 84"):
        assert ti.Grid((0, 7, 70, 90), 7, crs=4326).axes[1][-1] == 84


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spacing": 1e-6}, r"1e\+14 nodes.*larger spacing"),
        ({"spacing": 1e-300}, "larger spacing"),
        ({"spacing": 0}, "above 0"),
        ({"spacing": (1, 1, 1)}, "3 entries"),
        ({"spacing": None}, "either spacing or size"),
        ({"region": (5, 0, 0, 5)}, "backwards"),
        ({"region": (0, 1, 2)}, "must be"),
        ({"region": (0, 1, 0, 100), "crs": 4326}, "not in degrees"),
        ({"registration": "pixel"}, "Choose from"),
    ],
)
def test_impossible_grids(arguments, message):
    with refused(message):
        ti.Grid(**{"region": (0, 10, 0, 10), "spacing": 1} | arguments)


@pytest.mark.parametrize("registration", ["node", "cell"])
def test_like_recovers_a_grid(registration):
    grid = ti.Grid((0, 100, 10, 50), (2, 5), registration, crs=32633)
    dataset = ti.interpolate(survey(), grid, "nearest")
    assert ti.Grid.like(dataset) == ti.Grid.like(dataset.value) == grid
    assert hash(ti.Grid.like(dataset)) == hash(grid)


@given(st.lists(st.tuples(st.integers(2, 20), st.integers(1, 25)), min_size=1, max_size=3))
def test_tiles_cover_each_node_once(axes):
    size, chunks = zip(*axes, strict=True)
    tiling = Tiling.of(ti.Grid((0, 1) * len(size), size=size), chunks)
    covered = np.zeros(size[::-1])
    for tile in range(len(tiling)):
        covered[tiling.slices(tile)] += 1
    assert (covered == 1).all()


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_decimation_matches_pandas(statistic):
    points = survey()
    table = pd.DataFrame({"x": points.coords[:, 0], "y": points.coords[:, 1], "v": points.values["value"]})
    expected = table.groupby([np.round(table.y / 10).values, np.round(table.x / 10).values]).agg(statistic)
    fewer = ti.decimate(points, ti.Grid((20, 80, 20, 80), 10), statistic)
    np.testing.assert_allclose(np.column_stack([fewer.coords, fewer.values["value"]]), expected)


def test_decimation_respects_weights_and_gaps():
    points = ti.Points([0.1, 0.2, 0.3], {"a": [1, 2, 9], "b": [np.nan, 4, 6]}, weights=[1, 1, 6])
    mean, median = (ti.decimate(points, ti.Grid((0, 1), 1), statistic) for statistic in ("mean", "median"))
    assert (mean.values["a"], mean.values["b"], mean.weights) == pytest.approx((57 / 8, 40 / 7, 8))
    assert (median.values["a"], median.values["b"]) == (9, 6)
