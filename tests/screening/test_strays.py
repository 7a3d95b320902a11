"""Rows far from the survey spoil no default, for any method."""

import numpy as np
import pytest
import xarray as xr
from support import assert_same, clustered, hills, nodes, notice, quiet, run, run_json, write_csv

import tiledinterp as ti
from tiledinterp.fitting.specs import format_spec
from tiledinterp.grid import GridRequest
from tiledinterp.methods import registry

UTM = np.array([500_000, 7_000_000])
PLANAR = [name for name in registry.METHODS if 2 in registry.method_class(name).dimensions]


def with_strays(count, strays, side=100):
    coords = np.random.default_rng(0).uniform(0, side, (count, 2))
    values = hills(coords * 100 / side)
    return ti.Points(coords + UTM, values), ti.Points([*(coords + UTM), *strays], [*values, *[5] * len(strays)])


@pytest.mark.parametrize(
    ("count", "strays"),
    [
        (19, [(0, 0)]),
        (100, [(0, 0)] * 6),
        (100, [(0, 0)] * 300),
        (100, [(0, 0), (5e5, -7e6), (7e6, 5e5), (5e6, 7e6), (1e19, 1e19), (5.1e5, 7e6)]),
    ],
)
def test_the_default_grid_is_that_of_the_survey(count, strays):
    clean, dirty = with_strays(count, strays)
    with notice(rf"{len(strays)} points? lies? very far from the other {count}.*at \(0, 0\)"):
        assert ti.Grid.covering(dirty) == ti.Grid.covering(clean)


def test_a_lost_minus_sign_and_a_wild_depth():
    coords = np.random.default_rng(0).random((200, 3)) * [1, 1, 50] + [-120, -23, 0]
    expected = ti.Grid.covering(ti.Points(coords, coords[:, 2], crs=4326))
    for stray in ([120.5, -22.5, 9], [-119.5, 22.5, 9], [-119.5, -22.5, -9999]):
        with notice("1 point lies"):
            assert ti.Grid.covering(ti.Points([*coords, stray], [*coords[:, 2], 0], crs=4326)) == expected


@pytest.mark.parametrize("stray", [(3.2, 50.5), (-3.2, -50.5)])
def test_a_lost_sign_is_noticed_closer_by(stray):
    coords = np.random.default_rng(0).uniform([-3.5, 50], [-2.5, 51], (100, 2))
    with notice("1 point lies"):
        assert ti.Grid.covering(ti.Points([*coords, stray], np.ones(101), crs=4326), 0.5).region == (-3.5, -2.5, 50, 51)


@pytest.mark.parametrize(("length", "stray"), [(5000, (2000, -999)), (5, (2, -999)), (5, (-999, 50))])
def test_a_stray_in_a_section_is_noticed_in_any_unit(length, stray):
    coords = nodes(ti.Grid((0, length, 0, 100), (length / 5, 5)))
    with notice("1 point lies"):
        assert ti.Grid.covering(ti.Points([*coords, stray], np.ones(127))).region == (0, length, 0, 100)


def test_islands_lines_and_sparse_surroundings_are_no_strays():
    random = np.random.default_rng(0)
    core = random.random((1000, 2))
    layouts = [
        np.vstack([core, random.random((10, 2)) + 4]),
        np.vstack([core, random.random((800, 2)) + 50]),
        np.vstack([core * [1, 1e-4], [(0.5, 0.05)]]),
        np.vstack([core, random.uniform(-30, 30, (300, 2))]),
        random.lognormal(0, 1, (5000, 2)),
        clustered(),
    ]
    for coords in layouts:
        grid = ti.Grid.covering(ti.Points(coords, coords[:, 0]))
        assert np.all(grid.region[::2] <= coords.min(axis=0)) and np.all(grid.region[1::2] >= coords.max(axis=0))


@pytest.mark.parametrize("side", [30, 3000])
@pytest.mark.parametrize("method", [*PLANAR, "rbf:kernel=gaussian,epsilon=fill", "rbf:kernel=cubic"])
def test_no_method_takes_a_length_from_a_stray(method, side):
    clean, dirty = with_strays(60, [(0, 0)], side)
    grid = ti.Grid.covering(clean, side / 20)
    with quiet():
        expected, found = (registry.parse_spec(method).fit(points, grid) for points in (clean, dirty))
        values = found.fill(grid.axes)
    assert format_spec(found.method).removesuffix(",strays=apart") == format_spec(expected.method)
    assert np.nanmax(np.abs(values - expected.fill(grid.axes))) < 0.1 * np.ptp(clean.values["value"])


@pytest.mark.parametrize("method", ["auto", "shepard", "kernel"])
def test_a_region_that_holds_a_distant_station_shows_it(method):
    _, points = with_strays(60, [UTM + 5000])
    with quiet():
        grid = ti.interpolate(points, ti.Grid((*(UTM[0] + [0, 5000]), *(UTM[1] + [0, 5000])), 100), method)
        assert grid.value.values[-1, -1] == pytest.approx(5, abs=0.5)
        assert ti.Auto().fit(points).predict([UTM + 5000]) == pytest.approx([5])


@pytest.mark.parametrize("method", ["auto", "shepard", "linear", "local-rbf:kernel=linear"])
def test_the_far_pole(method):
    points = ti.Points([(0, -70), (120, -70), (-120, -70), (0, 90)], [-10, -20, -30, 10], crs=4326)
    with notice("1 point lies very far"), notice("leaves out 1 stray"):
        values = ti.interpolate(points, ti.Grid((-3e6, 3e6, -3e6, 3e6), 1e5, crs=3031), method).value.values
    assert (np.nanmin(values), np.nanmax(values)) == pytest.approx((-30, -10), abs=1)


@pytest.mark.slow
def test_both_paths_find_the_same_strays(here):
    _, points = with_strays(40_000, [(0, 0)], side=30)
    write_csv("survey.csv", points)
    reports = [
        run_json(f"grid survey.csv -o {path}.zarr --spacing 1 --data-path {path}")
        for path in ("broadcast", "partitioned")
    ]
    assert reports[0]["notices"] == reports[1]["notices"] and reports[0]["size"] == [31, 31]
    assert_same(xr.open_zarr("partitioned.zarr").value, xr.open_zarr("broadcast.zarr").value)
    assert "(0, 0)" in run("info survey.csv").stderr and run_json("info survey.csv")["spacing"] == [0.1, 0.1]


def test_cross_validation_keeps_a_residual_for_each_row():
    clean, dirty = with_strays(40, [(0, 0)], side=30)
    with quiet():
        assert_same(ti.cross_validate(dirty, "rbf").residuals[:-1], ti.cross_validate(clean, "rbf").residuals, 1e-6)


def test_a_store_on_a_grid_that_covered_the_strays_is_still_finished(here):
    _, points = with_strays(60, [(0, 0)])
    with quiet():
        ti.to_zarr(points, GridRequest().over(points.extent, square=True), "shepard", "a.zarr", 8, shard=(0, 2))
    write_csv("survey.csv", points)
    report = run_json("grid survey.csv -o a.zarr --method shepard --tile 8")
    assert report["complete"] and report["tiles_computed"] < report["tiles_total"]
    assert any("keeps its grid" in message for message in report["notices"])
