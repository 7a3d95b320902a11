"""Keeping and seeing what was fitted: models as input, the report of a Dataset, progress, and printed forms."""

import gc
import json
import logging
import pickle
import sys
import time
import weakref
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from support import assert_same, hills, notice, quiet, refused, run, survey, write_csv

import tiledinterp as ti
from tiledinterp.core import progress
from tiledinterp.methods.registry import parse_spec

GRID = ti.Grid((0, 100, 0, 100), 2)


@dataclass(frozen=True, kw_only=True)
class Counted(ti.Method):
    """Counts its fits, each of which takes `seconds`."""

    seconds: float = 0
    fits = []  # noqa: RUF012

    def surface(self, points, grid):
        self.fits.append(len(points))
        time.sleep(self.seconds)
        return ti.Shepard().fit(points).parts[0][1]


@pytest.fixture(autouse=True)
def no_fits():
    Counted.fits.clear()


def with_a_duplicate():
    coords = np.vstack([survey().coords, survey().coords[:1]])
    return ti.Points(coords, hills(coords))


def test_a_model_is_gridded_without_another_fit(here):
    model = pickle.loads(pickle.dumps(Counted().fit(survey())))
    expected = ti.interpolate(survey(), GRID, "shepard", max_distance=5, layers=["count"])
    xr.testing.assert_allclose(ti.interpolate(model, GRID, chunks=9, max_distance=5, layers=["count"]), expected)
    ti.to_zarr(model, GRID, store="a.zarr", max_distance=5)
    assert_same(xr.open_zarr("a.zarr").value, expected.value)
    assert len(Counted.fits) == 1


@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
def test_a_model_of_the_default_gives_its_grid_its_error_and_its_settings(client, data_path):
    model = ti.Auto().fit(survey(count=3000), GRID)
    dataset = ti.interpolate(model, layers=["error"], data_path=data_path)
    expected = ti.interpolate(survey(count=3000), GRID, layers=["error"])
    xr.testing.assert_allclose(dataset, expected, atol=1e-7)
    report = expected.tiledinterp.report()
    assert dataset.method == report.method and report.cv_rmse == pytest.approx(model.cv_rmse)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "nearest"}, "has its method already"),
        ({"decimate": "mean"}, "decimate acts before the fit"),
        ({"kinds": {"value": "direction"}}, "kinds acts before the fit"),
        ({"covariates": {"h": xr.DataArray(np.eye(2), {"y": [0, 99], "x": [0, 99]})}}, 'without the covariate "h"'),
        ({"grid": ti.Grid((0, 9, 0, 9), 1, crs=4326)}, r"method.fit\(points, grid\)"),
    ],
)
def test_what_would_need_another_fit_is_refused(arguments, message):
    with refused(message):
        ti.interpolate(ti.Shepard().fit(survey()), **arguments)


@pytest.mark.parametrize("where", ["threads", "client"])
def test_a_lazy_or_computed_dataset_reports_what_a_store_would(request, here, where):
    if where == "client":
        request.getfixturevalue("client")
    with quiet():
        expected = ti.to_zarr(with_a_duplicate(), GRID, store="a.zarr")
        lazy = ti.interpolate(with_a_duplicate(), GRID)
        computed = ti.interpolate(with_a_duplicate(), GRID).compute()
        gc.collect()
        reports = [
            one.tiledinterp.report() for one in (lazy, computed, pickle.loads(pickle.dumps(computed.isel(x=[0]))))
        ]
    for report in reports:
        assert (report.method, report.grid, report.notices) == (expected.method, GRID, expected.notices)
        assert report.cv_rmse == pytest.approx(expected.cv_rmse) and report.notices[0].kind == "duplicates"
    assert not reports[0].complete and reports[1].complete
    assert reports[1].value_range["value"] == pytest.approx(expected.value_range["value"])
    assert xr.open_zarr("a.zarr").tiledinterp.report().method == expected.method


def test_a_report_and_the_tiles_share_one_fit_and_a_computed_dataset_holds_no_points():
    points = survey()
    lazy, coords = ti.interpolate(points, GRID, Counted()), weakref.ref(points.coords)
    assert lazy.tiledinterp.report().method == "Counted"
    computed = lazy.compute()
    del lazy, points
    gc.collect()
    assert len(Counted.fits) == 1 and coords() is None and computed.tiledinterp.report().complete


def test_another_dataset_has_no_report():
    with refused("does not say how"):
        xr.Dataset({"a": ("x", [1, 2])}).tiledinterp.report()


def test_a_long_fit_says_what_it_does_and_a_short_one_is_silent(monkeypatch, caplog, capsys):
    caplog.set_level(logging.INFO, "tiledinterp")
    ti.Shepard().fit(survey())
    assert not caplog.records
    monkeypatch.setattr(progress, "FIRST_SECONDS", 0.01)
    monkeypatch.setattr(progress, "EVERY_SECONDS", 0.01)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    ti.interpolate(survey(), GRID, Counted(seconds=0.5)).compute()
    assert f"Fitting {len(survey())} samples (0 s)" in caplog.messages and not capsys.readouterr().err
    caplog.set_level(logging.WARNING, "tiledinterp")
    Counted(seconds=0.5).fit(survey())
    shown = capsys.readouterr().err
    assert "\rFitting" in shown and shown.endswith(" \r")


def test_points_and_models_print_what_a_user_wants_to_know():
    with quiet():
        rows = {"depth": [-5, np.nan, -7, 1], "rock": ["shale", "basalt", "shale", "x"]}
        points = ti.Points([[0, 0], [10, 0], [3, 4], [np.nan, 0]], rows, weights=[1, 2, 3, 4], crs=32632)
        model = ti.Auto().fit(with_a_duplicate())
    assert repr(points).splitlines()[1:] == [
        "  region   x 0 to 10, y 0 to 4",
        "  values   depth: -7 to -5 (1 missing)",
        "           rock: basalt, shale, x",
        "  with     weights",
        "  dropped  1 row without coordinates",
    ]
    assert "3 rows of depth, rock, 2-D, EPSG:32632" in repr(points)
    for part in ("rbf:", f"RMSE {model.cv_rmse['value']:.4g}", "Merged 1 duplicate", f"{model.extent.count} points"):
        assert part in repr(model)


@pytest.mark.parametrize(
    ("spec", "flags", "message"),
    [
        ("local-rbf:blocks=200/200", "--crs EPSG:4326", "which is degrees"),
        ("local-rbf:blocks=200/200", "", "average all points into one"),
        ("auto:blocks=12.5", "--crs EPSG:4326", "average all points into one"),
        ("local-rbf:blocks=0.5,frame=4e5/5e5/7e6/7.1e6", "--crs EPSG:4326", "which is degrees"),
        ("rbf:kernel=multiquadric,epsilon=0.001", "", "look like degrees"),
        ("kernel:bandwidth=0.05", "--crs EPSG:4326", "in metres"),
    ],
)
def test_lengths_in_other_units_are_refused(here, spec, flags, message):
    write_csv("a.csv", ti.Points(survey().coords / 100 + [140, -22], survey().values))
    for command in ("cv a.csv", "predict a.csv --at a.csv -o b.csv", "grid a.csv -o a.zarr"):
        assert message in " ".join(run(f"{command} --method {spec} {flags}", 2).stderr.split())


def test_a_recorded_frame_is_replaced_on_another_survey_and_a_models_method_has_none():
    other = ti.Points(survey().coords / 1e4 + 5e5, survey().values)
    spec = ti.interpolate(survey(), GRID, "local-rbf").tiledinterp.report().method
    assert "frame=" in spec and ti.LocalRBF().fit(survey()).method.frame is None
    xr.testing.assert_equal(ti.interpolate(other, method=spec), ti.interpolate(other, method="local-rbf"))


def test_small_surveys_that_lie_far_apart_keep_their_short_lengths():
    coords = np.vstack([survey().coords / 5e4 + corner for corner in ([140, -22], [115, -32])])
    for spec in ("kernel:bandwidth=10", "local-rbf:kernel=gaussian,epsilon=0.1,smoothing=0.01"):
        assert np.isfinite(parse_spec(spec).fit(ti.Points(coords, coords[:, 0], crs=4326)).predict(coords[:3])).all()


def test_a_model_that_is_defined_on_another_grid_is_another_job(here):
    with notice("only samples that one"):
        ti.to_zarr(ti.Cell().fit(survey(), ti.Grid((0, 100, 0, 100), 25)), GRID, store="a.zarr")
    with refused("other inputs or settings"):
        ti.to_zarr(survey(), GRID, "cell", "a.zarr")


def test_a_report_survives_what_users_do_to_a_dataset():
    dataset = ti.interpolate(survey(), GRID, "nearest").compute()
    assert json.dumps(dataset.encoding)
    for derived in (dataset.assign(name=("x", ["a"] * 51)), dataset.isel(x=slice(0)), dataset.copy(deep=True)):
        assert derived.tiledinterp.report().method == "nearest"
