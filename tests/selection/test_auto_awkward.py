"""Ordinary inputs on which an automatic choice can go badly wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import SQUARE, assert_same, at, hills, nodes, notice, quiet, refused, run, run_json, write_csv

import tiledinterp as ti
from tiledinterp.fitting.specs import format_spec
from tiledinterp.methods.registry import parse_spec

GRID = ti.Grid((0, 100, 0, 100), 2)


def scattered(count, seed=0):
    return np.random.default_rng(seed).uniform(0, 100, (count, 2))


def notices_of(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return [str(warning.message) for warning in caught if warning.category is ti.TiledInterpWarning]


def rain(coords):
    storms = 60 * np.exp(-((coords - 30) ** 2).sum(axis=1) / 100) + 40 * np.exp(-((coords - 70) ** 2).sum(axis=1) / 150)
    return np.maximum(storms - 1, 0)


def test_a_spike_on_a_small_lattice_is_kept_and_located():
    coords = nodes(ti.Grid((0, 400, 0, 400), 100))
    values = np.append(1000, 10 + coords[1:, 0] / 100)
    with notice(r"1 outlier.*1000 at \(0, 0\)"):
        assert at(ti.Auto(), coords, values, [(400, 400), (150, 50), (0, 0)]) == pytest.approx([14, 11.5, 1000])
    with notice("They were dropped"):
        assert at(ti.Auto(outliers="drop"), coords, values, [(0, 0)]) == pytest.approx([10])
    with quiet():
        assert at(ti.Auto(outliers=None), coords, values, [(150, 50)]) != pytest.approx([11.5], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "path"), [(400, "broadcast"), (400, "partitioned"), (30_000, "partitioned")])
def test_away_from_spikes_the_grid_is_that_without_them(count, path, here):
    coords = np.vstack([[(20, 30), (20.2, 30.1), (80, 60)], scattered(count)])
    values = 100 + hills(coords)
    values[:3] *= [1000, 900, -50]
    with notice("3 outliers"):
        report = ti.to_zarr(ti.Points(coords, values), GRID, store="a.zarr", chunks=20, data_path=path)
    spiked = xr.open_zarr("a.zarr").value.values.ravel()
    without = ti.interpolate(ti.Points(coords[3:], values[3:]), GRID).value.values.ravel()
    distant = np.linalg.norm(nodes(GRID)[:, None] - coords[:3], axis=2).min(axis=1) > 8
    assert_same(spiked[distant], without[distant])
    assert (spiked.max(), spiked.min()) == pytest.approx((values[0], values[2]))
    with quiet():
        assert_same(ti.interpolate(ti.Points(coords, values), GRID, report.method).value.values.ravel(), spiked)


@pytest.mark.slow
def test_outliers_can_be_listed_on_either_path(here):
    coords = scattered(90_000)
    values = hills(coords)
    values[::3000] += 1000 + np.arange(30)
    write_csv("survey.csv", ti.Points(coords, {"depth": values}))
    found = ti.find_outliers(ti.Points(coords, values))
    assert_same(np.sort(found.coords, axis=0), np.sort(coords[::3000], axis=0))
    assert_same(found.values["value_usual"], hills(found.coords), 0.02)
    for flags in ("", "--memory 100MB --overwrite"):
        run(f"outliers survey.csv -o list.csv {flags}")
        assert_same(pd.read_csv("list.csv")[["x", "y"]], found.coords)
    assert len(ti.find_outliers(ti.Points(coords, values), jump=2000)) == 0


def test_one_bad_reading_of_a_station_is_dropped_alone():
    coords = np.repeat(scattered(50), 3, axis=0)
    values = hills(coords)
    values[4] = 1e5
    assert list(ti.find_outliers(ti.Points(coords, values)).values["value"]) == [1e5]
    with quiet():
        assert at(ti.Auto(outliers="drop"), coords, values, coords[3:4]) == pytest.approx(values[3:4], abs=0.01)


def test_noise_steps_and_sampled_peaks_are_no_outliers():
    coords = scattered(100_000)
    peak = 1000 * np.exp(-((coords - 50) ** 2).sum(axis=1) / 2)
    plateau = 100.0 * np.all(np.abs(coords - 50) < 5, axis=1)
    for values in (np.random.default_rng(1).normal(size=len(coords)), 100.0 * (coords[:, 0] > 50), plateau, peak):
        assert len(ti.find_outliers(ti.Points(coords, values))) == 0


def test_a_channel_that_every_line_crosses_and_remote_stations_are_no_outliers():
    lines = nodes(ti.Grid((0, 1000, 0, 1000), (50, 200)))
    assert at(ti.Auto(), lines, 20 - 6 * np.exp(-(((lines[:, 0] - 500) / 25) ** 2)), [(500, 300)]) < 15
    casts = nodes(ti.Grid((0, 5000, 0, 100), (1000, 5)))
    assert len(ti.find_outliers(ti.Points(casts, 8 + 12 * np.exp(-casts[:, 1] / 2.5)))) == 0
    stations = np.vstack([scattered(60), [(900, 900), (100, 900), (900, 100)]])
    for values in (stations.sum(axis=1), [*np.random.default_rng(0).uniform(9.5, 10.5, 60), 30, 32, 31]):
        assert len(ti.find_outliers(ti.Points(stations, values))) == 0


@pytest.mark.parametrize("seed", range(5))
def test_bursts_crowds_and_modest_spikes_are_all_found(seed):
    def found(coords, rows, wild):
        values = hills(coords)
        values[rows] = wild(values)
        return len(ti.find_outliers(ti.Points(coords, values)))

    lines, sizes = nodes(ti.Grid((0, 100, 0, 100), (1, 20))), 10 ** np.random.default_rng(seed).uniform(3, 6, 30)
    assert found(lines, slice(230, 234 + 2 * seed), lambda values: 9999) == 4 + 2 * seed
    assert found(lines, np.random.default_rng(seed).choice(len(lines), 20, replace=False), lambda values: -9999) == 20
    assert found(scattered(400, seed), slice(40), lambda values: 9999) == 40
    assert found(scattered(400, seed), slice(30), lambda values: sizes) == 30
    assert found(scattered(25, seed), 0, lambda values: values[0] + 3 * np.ptp(values)) == 1
    assert found(np.repeat(scattered(15, seed), 10, axis=0), 0, lambda values: 9999) == 1
    assert found(np.repeat(scattered(100, seed), 5, axis=0), 0, lambda values: values[0] + 3 * np.ptp(values)) == 1


def test_rain_at_a_few_gauges_stays_above_zero():
    for seed in range(12):
        coords = scattered(6 + 3 * (seed % 2), seed)
        amounts = 54 * np.exp(-((coords - 40) ** 2).sum(axis=1) / 800)
        with quiet():
            assert amounts.min() >= 2 or at(ti.Auto(), coords, amounts * (amounts >= 2), nodes(GRID)).min() >= 0


def test_five_stations_are_passed_through():
    coords, values = [*SQUARE, (5, 5)], [10, 10, 10, 10, 50]
    assert at(ti.Auto(), coords, values, coords) == pytest.approx(values)
    assert 20 < at(ti.Auto(), coords, values, [(3, 3)])[0] < 45


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 8, 12, 16])
def test_a_handful_is_never_smoothed(count):
    for seed in range(10):
        coords = scattered(count, seed)
        assert_same(at(ti.Auto(), coords, hills(coords), coords), hills(coords), 1e-6)


def test_a_section_is_right_in_any_unit():
    grids = []
    for unit in (1, 1e-3):
        coords = nodes(ti.Grid((0, 5000 * unit, 0, 100), (1000 * unit, 5)))
        grid = ti.Grid((0, 5000 * unit, 0, 100), (100 * unit, 5))
        grids.append(ti.interpolate(ti.Points(coords, 8 + 12 * np.exp(-coords[:, 1] / 20)), grid).value.values)
    assert_same(*grids, 1e-6)
    assert_same(grids[0], np.tile(8 + 12 * np.exp(-grid.axis(1)[:, None] / 20), 51), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sides", [(1000, 1), (1, 1000), (5, 1), (1000, 1, 30), (1, 1, 1e-4)])
def test_unlike_axes_get_their_own_scales_and_spacings(sides):
    coords = np.random.default_rng(0).random((200 * (len(sides) - 1) ** 2, len(sides))) * sides
    points = ti.Points(coords, np.sin(6 * coords / sides).sum(axis=1))
    inside = np.random.default_rng(1).uniform(0.05, 0.95, (500, len(sides)))
    assert np.std(ti.Auto().fit(points).predict(inside * sides) - np.sin(6 * inside).sum(axis=1)) < 0.06
    assert min(ti.Grid.covering(points).size) >= 20


@pytest.mark.slow
def test_a_narrow_strip_of_an_ordinary_map_keeps_its_scale():
    coords = np.random.default_rng(0).random((1500, 2)) * [3000, 10]
    assert_same(at(ti.Auto(), coords, hills(coords), coords + 0.3), hills(coords + 0.3), 0.005)


def test_transects_are_passed_through():
    coords = nodes(ti.Grid((0, 2000, 0, 1000), (200, 5)))
    depths = -6 * np.exp(-(((coords[:, 1] - 500 - 200 * np.sin(coords[:, 0] / 250)) / 40) ** 2))
    assert_same(at(ti.Auto(), coords, depths, coords), depths, 0.01)


def test_tight_clusters_do_not_throw_their_slopes_across_the_map():
    coords = np.repeat(scattered(4), 60, axis=0) + np.random.default_rng(1).normal(0, 1, (240, 2))
    values = np.sin(coords[:, 0] / 3) + np.cos(coords[:, 1] / 4)
    model = ti.Auto().fit(ti.Points(coords, values), GRID)
    assert np.abs(model.fill(GRID.axes)).max() < 3
    assert_same(model.predict(coords), values, 0.01)


def test_amounts_stay_above_zero_and_keep_their_peaks():
    coords = scattered(120)
    with notice("stays at or above 0"):
        model = ti.Auto().fit(ti.Points(coords, rain(coords)))
    free = ti.Auto(floor=None).fit(ti.Points(coords, rain(coords))).predict(nodes(GRID))
    assert model.predict(nodes(GRID)).min() == 0 > free.min()
    assert_same(model.predict(coords), rain(coords), 0.01)
    assert model.predict(nodes(GRID)).max() > rain(coords).max()
    with notice("stays at or above 0"):
        assert at(ti.Auto(), coords, np.exp(hills(coords) / 12), nodes(GRID)).min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "fixed",
    [
        {"smoothing": 0},
        {"anisotropy": (30, 2)},
        {"kernel": "cubic"},
        {"kernel": "gaussian"},
        {"kernel": "tension"},
        {"kernel": "multiquadric", "epsilon": 0.1},
        {"exponent": 1.3},
        {"degree": 1},
        {"blocks": (3, 3)},
        {"floor": -20},
    ],
    ids=str,
)
def test_settings_that_are_given_are_kept_and_the_rest_chosen(fixed):
    coords = scattered(300)
    model = ti.Auto(**fixed).fit(ti.Points(coords, hills(coords) + np.random.default_rng(1).normal(0, 3, 300)))
    assert {name: getattr(model.method, name) for name in fixed} == fixed
    assert (model.method.smoothing > 0) == ("smoothing" not in fixed)
    assert np.std(model.predict(nodes(GRID)) - np.maximum(hills(nodes(GRID)), fixed.get("floor", -99))) < 3.5


def test_settings_that_no_choice_could_go_with_are_refused():
    for spec, message in [("epsilon=2", "Give the kernel"), ("smoothing=-1", "0 or more"), ("outliers=hide", "drop")]:
        with refused(message):
            parse_spec(f"auto:{spec}")


@pytest.mark.slow
@pytest.mark.parametrize("path", ["broadcast", "partitioned"])
def test_each_column_gets_its_own_choice_and_the_store_reproduces_all(path, here):
    coords = scattered(150)
    columns = {
        "smooth": hills(coords),
        "noisy, in 1e+3 m": hills(coords) + np.random.default_rng(1).normal(0, 10, 150),
        "rain@2": np.where(coords[:, 1] < 90, rain(coords), np.nan),
    }
    points = ti.Points(coords, columns)
    with quiet():
        for shard in (0, 1):
            report = ti.to_zarr(
                points, GRID, store="a.zarr", chunks=20, shard=(shard, 2), layers=["error"], data_path=path
            )
        again = ti.interpolate(points, GRID, report.method, data_path=path).compute()
        stored = xr.open_zarr("a.zarr")
        for name, values in columns.items():
            alone = ti.interpolate(ti.Points(coords, values), GRID, layers=["error"]).compute()
            assert_same(stored[name], alone.value)
            assert_same(stored[f"{name}_error"], alone.value_error)
            assert_same(again[name], alone.value)
    assert format_spec(parse_spec(stored.method)) == report.method and list(report.cv_rmse) == list(columns)
    with refused('none for the column "value"'):
        ti.interpolate(ti.Points(coords, hills(coords)), GRID, report.method)


def test_noisy_assays_are_not_drawn_out_into_streaks(data):
    with quiet():
        points = ti.read_points(data / "walker.dat", values="U variable, concentration in ppm")
        method = ti.Auto().fit(points, ti.Grid.covering(points)).method
    assert method.anisotropy is None or 1 / 3 < method.anisotropy[1] < 3
    assert getattr(method, "steering", None) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*looks like an amount")
def test_both_paths_agree_on_a_real_survey(data):
    points = ti.read_points(data / "holdout/walker-train.csv.xz")
    grid = ti.Grid.covering(points, 4)
    assert_same(*(ti.interpolate(points, grid, data_path=path).value for path in ("broadcast", "partitioned")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "flags", "options", "count"),
    [
        (hills, "", {}, 0),
        (rain, "", {}, 1),
        (rain, "--method rbf", {"method": "rbf"}, 1),
        (lambda coords: np.where(np.arange(len(coords)) == 5, 1e4, hills(coords)), "", {}, 1),
        (hills, "--max-distance 0", {"max_distance": 0}, 1),
    ],
)
def test_python_gets_the_notices_of_the_command(values, flags, options, count, here):
    points = ti.Points(scattered(120), values(scattered(120)))
    write_csv("survey.csv", points)
    said = run_json(f"grid survey.csv -o a.zarr --region 0/100/0/100 --spacing 2 --tile 20 {flags}")["notices"]
    assert len(said) == count
    assert notices_of(lambda: ti.interpolate(points, GRID, chunks=20, **options).compute()) == said
    assert notices_of(lambda: ti.to_zarr(points, GRID, store="b.zarr", chunks=20, **options)) == said


@pytest.mark.slow
def test_a_clean_real_survey_gets_no_notice(data):
    points = ti.read_points(data / "holdout/osborne-train.csv.xz")
    assert notices_of(lambda: ti.interpolate(points, ti.Grid.covering(points, 100)).compute()) == []
