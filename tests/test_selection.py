"""Cross-validation, the automatic choice, the added layers and prediction at points."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from scipy.spatial.distance import cdist
from support import (
    assert_same,
    at,
    clustered,
    hills,
    nodes,
    notice,
    plane,
    quiet,
    refused,
    run,
    run_json,
    survey,
    write_csv,
)

import tiledinterp as ti
from tiledinterp.methods import registry

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("repeats", [1, 2])
def test_leave_one_out_by_hand(repeats):
    score = ti.cross_validate(ti.Points([0, 1, 2] * repeats, [0, 10, 20] * repeats), ti.Shepard())
    assert score.residuals == pytest.approx([-12, 0, 12] * repeats)
    assert (score.rmse, score.mae, score.bias) == pytest.approx((9.797959, 8, 0))


@pytest.mark.parametrize(
    "spec",
    [
        *registry.METHODS,
        "shepard:neighbors=none",
        "shepard:gradients=estimate",
        "shepard:sectors=4",
        "average:radius=20",
        "rbf:smoothing=5",
    ],
)
def test_leave_one_out_equals_refits(spec):
    method = registry.parse_spec(spec)
    coords = np.random.default_rng(1).uniform(0, 100, (30, 2)) if 2 in method.dimensions else np.arange(9.0)[:, None]
    coords = np.vstack([coords, coords[:2]])
    points = ti.Points(coords, hills(coords) + np.arange(len(coords)) % 2, weights=1 + np.arange(len(coords)) % 3)
    with quiet():
        score, grid = ti.cross_validate(points, method), method._default_grid(points)
        refits = [score.method.fit(points.take((coords != row).any(axis=1)), grid).predict([row])[0] for row in coords]
    assert_same(score.residuals, points.values["value"] - refits, 1e-7)
    assert score.unpredicted == np.isnan(refits).sum()


def test_groups_are_withheld_whole(client):
    coords = clustered()
    lines, values = (coords[:, 1] // 25).astype(int), hills(coords)
    score = ti.cross_validate(ti.Points(coords, values, groups=lines), ti.Shepard(), "groups")
    for line in set(lines):
        own = lines == line
        assert_same(score.residuals[own], values[own] - at(ti.Shepard(), coords[~own], values[~own], coords[own]))
    with refused("no groups"):
        ti.cross_validate(survey(), ti.Shepard(), "groups")


@pytest.mark.parametrize("scheme", ["kfold", "blocks"])
def test_folds_keep_twins_together_and_ignore_row_order(scheme):
    coords = np.tile(clustered(), (2, 1))
    values, order = np.tile(RANDOM.normal(size=len(coords) // 2), 2), RANDOM.permutation(len(coords))
    score = ti.cross_validate(ti.Points(coords, values), ti.Nearest(), scheme)
    assert np.abs(score.residuals).min() > 0
    assert_same(
        ti.cross_validate(ti.Points(coords[order], values[order]), ti.Nearest(), scheme).residuals,
        score.residuals[order],
    )
    assert ti.cross_validate(ti.Points(coords, values), ti.Nearest(), scheme, seed=1).rmse != score.rmse


def test_blocks_are_harder_than_single_points():
    loo, kfold, blocks = (
        ti.cross_validate(survey(), ti.Shepard(), scheme).rmse for scheme in ("loo", "kfold", "blocks")
    )
    assert max(loo, kfold) < blocks


def test_large_sets_are_sampled_and_columns_keep_their_gaps():
    coords = RANDOM.uniform(0, 100, (60_000, 2))
    points = ti.Points(
        coords, {"a": hills(coords), "b": np.where(coords[:, 0] < 50, RANDOM.normal(size=60_000), np.nan)}
    )
    score = ti.cross_validate(points, ti.LocalRBF(kernel="linear"), sample=600)
    assert np.isfinite(score.residuals[:, 0]).sum() == 600 and score.rmse[0] < 0.1 and 1 < score.rmse[1] < 1.5
    assert list(score.tested) == list(np.isfinite(score.residuals).sum(axis=0))
    assert np.isnan(score.residuals[coords[:, 0] >= 50, 1]).all()


def test_the_search_finds_a_bandwidth_between_noise_and_blur():
    coords = RANDOM.uniform(0, 100, (2000, 2))
    with notice("could not predict"):
        scores = ti.search_settings(
            ti.Points(coords, hills(coords) + RANDOM.normal(0, 5, 2000)), "kernel", {"bandwidth": [0.2, 1, 3, 20]}
        )
    assert [score.method.bandwidth for score in scores] == [3, 1, 20, 0.2]


def test_auto_smooths_noise_and_reports_its_size():
    coords, grid = RANDOM.uniform(0, 100, (3000, 2)), ti.Grid((0, 100, 0, 100), 1)
    model = ti.Auto().fit(ti.Points(coords, hills(coords) + RANDOM.normal(0, 3, 3000)), grid)
    assert isinstance(model.method, ti.LocalRBF) and model.cv_rmse["value"] == pytest.approx(3, rel=0.1)
    assert np.std(model.predict(nodes(grid)) - hills(nodes(grid))) < 0.9


def test_auto_finds_a_strike_and_invents_little():
    coords = np.random.default_rng(3).uniform(0, 100, (500, 2))
    for ratio in (1, 4):
        turned = coords @ [[0.5, -0.866 * ratio], [0.866, 0.5 * ratio]]
        field = np.linalg.cholesky(np.exp(-cdist(turned, turned) / 40)) @ np.random.default_rng(4).normal(size=500)
        angle, found = ti.Auto().fit(ti.Points(coords, field)).method.anisotropy or (60, 1)
        assert found < 1.5 if ratio == 1 else (found > 2.3 and abs(angle - 60) <= 10)


def test_auto_scales_depth_in_ocean_profiles():
    stations = np.repeat(np.random.default_rng(0).uniform([-170, 55], [-165, 60], (25, 2)), 40, axis=0)
    coords = np.column_stack([stations, np.tile(np.arange(40.0) * 3, 25)])

    def warmth(at):
        return np.tanh((40 + 3 * (at[:, 1] - 57) - at[:, 2]) / 15)

    targets = RANDOM.uniform([-169, 56, 5], [-166, 59, 110], (200, 3))
    assert np.abs(at(ti.Auto(), coords, warmth(coords), targets, crs=4326) - warmth(targets)).max() < 0.15


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6, 9])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_auto_copes_with_a_handful(count, ndim):
    coords = np.random.default_rng(count).uniform(0, 9, (count, ndim))
    with quiet():
        assert at(ti.Auto(), coords, plane(coords), coords) == pytest.approx(plane(coords), rel=0.2)


def test_auto_copes_with_one_survey_line():
    along = np.linspace(0, 100, 400)
    with quiet():
        assert at(
            ti.Auto(), np.column_stack([along, 0.5 * along]), np.sin(along / 5), [(30.1, 15.05)]
        ) == pytest.approx([np.sin(6.02)], abs=1e-3)


def test_the_command_defaults_to_auto_and_its_spec_reproduces_the_grid(here):
    write_csv("survey.csv", survey(count=20_000))
    report = run_json("grid survey.csv -o a.zarr --spacing 4")
    assert "blocks=2/2" in report["method"] and report["cv_rmse"] == run_json("info a.zarr")["cv_rmse"] != {}
    run(f"grid survey.csv -o b.zarr --spacing 4 --method {xr.open_zarr('a.zarr').method}")
    assert_same(xr.open_zarr("b.zarr").value, xr.open_zarr("a.zarr").value)


@pytest.mark.parametrize(
    ("name", "spacing", "best"),
    [("sic97", 1000, 55.68), ("walker", 1, 145.94), ("baja", 2000, 453.8), ("osborne", 50, 12.30)],
)
def test_auto_on_real_surveys(data, name, spacing, best):
    with quiet():
        train, test = (ti.read_points(data / f"holdout/{name}-{part}.csv.xz") for part in ("train", "test"))
        everywhere = np.vstack([train.coords, test.coords])
        grid = ti.interpolate(train, ti.Grid.covering(ti.Points(everywhere, everywhere[:, 0]), spacing)).compute()
    sampled = grid.value.interp(x=("row", test.coords[:, 0]), y=("row", test.coords[:, 1]))
    assert np.sqrt(np.mean((sampled.values - test.values["value"]) ** 2)) < 1.03 * best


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


def test_the_cv_command_ranks_and_shows_a_bad_sample(here):
    points = survey()
    points.values["value"][7] += 500
    write_csv("survey.csv", points)
    rows = run_json(
        "cv survey.csv --method shepard --method kernel-shepard --search power=1,4 --residuals r.csv --plot r.png"
    )
    assert len(rows) == 4 and [row["rmse"] for row in rows] == sorted(row["rmse"] for row in rows)
    assert rows[0]["rmse"] == pytest.approx(ti.cross_validate(points, rows[0]["method"]).rmse)
    assert pd.read_csv("r.csv").value_residual.idxmax() == 7 and imread("r.png").shape[1] > 1000
    assert run("cv survey.csv --method kernel --search bandwidth=5..50 --scheme kfold").stdout.count("kernel:") == 9
    assert "one of the inputs" in run("cv survey.csv --residuals survey.csv --overwrite", code=2).stderr


def test_the_predict_command_keeps_the_table(here):
    write_csv("survey.csv", survey())
    Path("sites.csv").write_text("name,easting,northing,value\n=1+1,10,20,-3\nlost,,,007\nwell,30,40,\n")
    run("predict survey.csv --at sites.csv --method rbf -o out.csv")
    table = pd.read_csv("out.csv", dtype={"value": str})
    assert (list(table.name), list(table.value[:2])) == (["'=1+1", "lost", "well"], ["-3", "007"])
    assert_same(table.value_predicted, ti.RBF().fit(survey()).predict([[10, 20], [np.nan] * 2, [30, 40]]))
    assert "exists" in run("predict survey.csv --at sites.csv -o out.csv", code=2).stderr


def test_the_comparison_workflow(here):
    with quiet():
        errors = runpy.run_path(str(Path(__file__).parents[1] / "workflows/compare_methods.py"))["compare"]("maps.png")
    assert min(errors, key=errors.get) == "auto"


def test_predict_checks_the_places(here):
    Path("in.txt").write_text("1 10 20 5\n2 11 20 7\n")
    command = "predict in.txt --x 2 --y 3 --value 4 --crs EPSG:4326 --method shepard --at at.txt"
    Path("at.txt").write_text("10.5 20\n")
    assert float(run(command).stdout.split(",")[-1]) == pytest.approx(6)
    Path("at.txt").write_text("500000 3400000\n")
    assert "geographic" in run(command, code=2).stderr


def test_doubtful_automatic_results_are_pointed_out():
    coords = np.random.default_rng(0).uniform(0, 100, (200, 2))
    with notice("little better than by their mean"):
        ti.Auto().fit(ti.Points(coords, np.random.default_rng(1).normal(size=200)))
    with notice("another has only 12"):
        ti.KernelSmoother().fit(ti.Points(coords, {"a": hills(coords), "b": np.where(np.arange(200) < 12, 1, np.nan)}))
    with notice("stray coordinates"):
        ti.interpolate(ti.Points([*(coords + 5e5), (0, 0)], np.ones(201)))


def test_a_transect_along_a_parallel_is_not_extrapolated_wildly():
    along = np.linspace(0, 10, 60)
    points = ti.Points(np.column_stack([along, np.full(60, 45)]), np.sin(along), crs=4326)
    assert np.abs(ti.Auto().fit(points).predict([[5, 46], [5, 44], [5, 40]])).max() < 2
    with notice("nearly collinear"):
        ti.RBF().fit(points)
