"""Covariates, against plain universal kriging and SciPy's bilinear interpolation."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.distance import cdist
from support import assert_same, hills, nodes, notice, quiet, refused, run, run_json

import tiledinterp as ti
from tiledinterp.store import rasters

GRID = ti.Grid((0, 100, 0, 100), 4)
AXIS = np.arange(-4, 105, 2.0)
HEIGHT = xr.DataArray(np.random.default_rng(1).uniform(0, 900, (55, 55)), {"y": AXIS, "x": AXIS}, ("y", "x"))
LAPSE = -0.2


def height_at(coords, raster=HEIGHT):
    """Bilinear among the nodes that have a value, wherever the nearest one has."""
    total, share = (
        RegularGridInterpolator((AXIS, AXIS), layer.values.T, bounds_error=False)(coords)
        for layer in (raster.fillna(0), raster.notnull() * 1.0)
    )
    nearest = RegularGridInterpolator((AXIS, AXIS), raster.notnull().values.T * 1.0, "nearest", bounds_error=False)
    is_known = np.any(
        [nearest(coords + np.array(side) * 1e-9) == 1 for side in ((1, 1), (1, -1), (-1, 1), (-1, -1))], 0
    )
    return np.where(is_known, total, np.nan) / share


def stations(count=200, noise=1.0, column=True):
    random = np.random.default_rng(count)
    coords = random.uniform(0, 100, (count, 2))
    values = hills(coords) + LAPSE * height_at(coords) + random.normal(0, noise, count)
    return ti.Points(coords, {"t": values}, covariates={"height": height_at(coords)} if column else None)


def universal_kriging(points, places, heights, smoothing=0.0):
    """With the linear kernel, and a tail of a constant and the covariate."""
    tail = np.column_stack([np.ones(len(points)), points.covariates["height"]])
    kernels = smoothing * np.eye(len(points)) - cdist(points.coords, points.coords)
    solution = np.linalg.solve(np.block([[kernels, tail], [tail.T, np.zeros((2, 2))]]), [*points.values["t"], 0, 0])
    return np.column_stack([-cdist(places, points.coords), np.ones(len(places)), heights]) @ solution


def gridded(points, method, raster=HEIGHT, grid=GRID, **options):
    return ti.interpolate(points, grid, method, covariates={"height": raster}, **options).compute()


def write_table(points, path="stations.csv", names="x,y,t,height"):
    table = np.column_stack([points.coords, points.values["t"], *points.covariates.values()])
    np.savetxt(path, table, "%.17g", ",", header=names, comments="")


@pytest.mark.parametrize(
    ("count", "path", "chunks"), [(200, "broadcast", 7), (200, "partitioned", 99), (1700, "auto", 99)]
)
def test_rbf_is_universal_kriging(count, path, chunks):
    points = stations(count)
    result = gridded(points, "rbf:kernel=linear,smoothing=2", data_path=path, chunks=chunks)
    assert_same(result.t.values.ravel(), universal_kriging(points, nodes(GRID), height_at(nodes(GRID)), 2))


def test_a_model_predicts_with_covariates_and_says_what_they_do():
    points, places = stations(40), nodes(GRID)
    model = pickle.loads(pickle.dumps(ti.RBF(kernel="linear").fit(points)))
    heights = height_at(places)
    assert_same(model.predict(places, covariates={"height": heights}), universal_kriging(points, places, heights))

    rows = np.arange(40)
    withheld = [(points.take(rows != row), points.take([row])) for row in rows]
    predicted = [universal_kriging(rest, one.coords, one.covariates["height"])[0] for rest, one in withheld]
    rmse = np.sqrt(np.mean((predicted - points.values["t"]) ** 2))
    found = model.effects["t"]["height"]
    assert found["rmse_with"] == pytest.approx(rmse) == ti.cross_validate(points, model.method).rmse
    assert found["rmse_without"] == pytest.approx(ti.cross_validate(stations(40, column=False), model.method).rmse)
    assert abs(found["effect"] - LAPSE) < 3 * found["standard_error"] < 0.02
    with refused("needs its covariates"):
        model.predict(places)


@pytest.mark.parametrize("method", ["auto", "local-rbf:smoothing=30", "multilevel-rbf", "compact-rbf", "shepard"])
def test_each_method_recovers_the_relief(method):
    truth = hills(nodes(GRID)) + LAPSE * height_at(nodes(GRID))
    result = gridded(stations(300, column=False), method)
    assert np.sqrt(np.mean((result.t.values.ravel() - truth) ** 2)) < 0.1 * truth.std()


@pytest.mark.slow
def test_a_large_survey_is_alike_on_both_paths_and_its_record_reproduces_it(here):
    points = stations(2500, column=False)
    report = ti.to_zarr(points, GRID, None, "a.zarr", covariates={"height": HEIGHT}, data_path="partitioned", chunks=9)
    assert report.covariates["t"]["height"]["effect"] == pytest.approx(LAPSE, rel=0.01)
    with quiet():
        assert_same(xr.open_zarr("a.zarr").t, gridded(points, report.method).t)


def test_a_useless_covariate_does_no_harm_beside_a_useful_one():
    noise = HEIGHT.copy(data=np.random.default_rng(2).normal(size=HEIGHT.shape))
    points = stations(column=False)
    both = ti.interpolate(points, GRID, covariates={"height": HEIGHT, "noise": noise})
    assert_same(both.t, gridded(points, "auto").t)
    with notice('"height" has no effect'):
        constant = gridded(points, "rbf", HEIGHT * 0 + 7)
    assert_same(constant.t, ti.interpolate(points, GRID, "rbf").t)


def test_a_raster_in_other_units_than_the_column_earns_a_notice():
    with notice("differs from its raster"):
        ti.interpolate(stations(), GRID, covariates={"height": HEIGHT / 0.3048})


def test_a_spike_does_not_set_the_effect():
    points = stations()
    points.values["t"][5] = 1e5
    with notice("less the effect of height, has 1 outlier"):
        assert ti.Auto().fit(points).effects["t"]["height"]["effect"] == pytest.approx(LAPSE, rel=0.02)


def test_a_floor_holds_for_the_sum():
    points = stations()
    assert_same(gridded(points, "rbf:floor=-80").t, np.maximum(gridded(points, "rbf").t, -80))


def test_the_error_is_calibrated_and_grows_where_the_covariate_is_unlike_the_samples():
    raster = HEIGHT.copy()
    raster.loc[48, 48] = 1e5
    result = gridded(stations(), "auto", raster, layers=["error"])
    truth = hills(nodes(GRID)) + LAPSE * height_at(nodes(GRID), raster) + np.random.default_rng(3).normal(size=26 * 26)
    assert 0.88 < np.mean(np.abs(result.t.values.ravel() - truth) < 2 * result.t_error.values.ravel()) < 0.995
    assert result.t_error.sel(x=48, y=48) > 10 * result.t_error.median()


def test_a_raster_may_descend_have_gaps_and_be_read_in_windows(monkeypatch):
    monkeypatch.setattr(rasters, "_WINDOW_NODES", 100)
    holed = HEIGHT.where(abs(HEIGHT.x - 51) + abs(HEIGHT.y - 51) > 12)
    points, grid = stations(column=False), ti.Grid((-9, 101, 1, 101), 2)
    heights = height_at(points.coords, holed)
    with quiet():
        kept = ti.Points(points.coords, points.values, covariates={"height": heights})
    with notice(f"Dropped {np.isnan(heights).sum()} rows without a covariate"):
        result = gridded(points, "rbf:kernel=linear", holed[::-1].T.chunk(9), grid)
    assert_same(result.t.values.ravel(), universal_kriging(kept, nodes(grid), height_at(nodes(grid), holed)))


def test_a_raster_in_another_crs_and_round_the_globe():
    lon, lat = np.arange(0, 360, 0.5), np.arange(60, 40, -0.5)
    field = np.add.outer(lat, np.minimum(lon, 360 - lon))
    raster = xr.DataArray(field, {"lat": lat, "lon": ("lon", lon, {"units": "degrees_east"})}, ("lat", "lon"))
    grid = ti.Grid((5e5, 9e5, 5.3e6, 5.7e6), 2e4, crs=32630)

    def exact(coords):
        east, north = pyproj.Transformer.from_crs(32630, 4326, always_xy=True).transform(*coords.T)
        return 3 * (north + abs(east))

    coords = np.random.default_rng(0).uniform([5e5, 5.3e6], [9e5, 5.7e6], (30, 2))
    result = gridded(ti.Points(coords, exact(coords), crs=32630), "shepard", raster, grid)
    assert_same(result.value.values.ravel(), exact(nodes(grid)), 1e-6)


def test_the_command_takes_the_rasters_grid_and_keeps_it_in_the_fingerprint(here):
    write_table(stations())
    HEIGHT.to_dataset(name="z").to_netcdf("dem.nc")
    run("export dem.nc dem.tif")
    command = "grid stations.csv --covariate height=dem.tif --method rbf:kernel=linear -o t.zarr"
    assert "per unit of height; leave-one-out error" in run(command).stdout
    stored = xr.open_zarr("t.zarr")
    grid = ti.Grid.like(HEIGHT)
    assert_same(stored.t.values.ravel(), universal_kriging(stations(), nodes(grid), HEIGHT.values.ravel()))
    assert json.loads(stored.covariates)["t"]["height"]["effect"] == pytest.approx(LAPSE, rel=0.02)

    Path("dem.tif").rename("moved.tif")
    assert run_json(command.replace("dem.tif", "moved.tif"))["tiles_computed"] == 0
    (HEIGHT + (HEIGHT.x == 6)).to_dataset(name="z").to_netcdf("other.nc")
    assert "other inputs" in run(command.replace("dem.tif", "other.nc"), code=2).stderr

    assert run_json("grid stations.csv --value t --method nearest --like dem.nc -o like.zarr")["size"] == [55, 55]
    assert "Leave out" in run("grid stations.csv --like dem.nc --spacing 3 -o no.zarr", code=2).stderr


def test_shards_share_one_estimate(here):
    options = {"covariates": {"height": HEIGHT}, "chunks": 9}
    for shard in (0, 1):
        ti.to_zarr(stations(), GRID, "rbf", "t.zarr", shard=(shard, 2), **options)
    assert_same(xr.open_zarr("t.zarr").t, gridded(stations(), "rbf").t)


def test_cv_and_predict_take_columns_or_rasters(here):
    points = stations(40)
    write_table(points)
    HEIGHT.to_dataset(name="height").to_netcdf("dem.nc")
    (score,) = run_json("cv stations.csv --covariate height --method rbf:kernel=linear")
    assert score["rmse"] == pytest.approx(ti.cross_validate(points, "rbf:kernel=linear").rmse)
    Path("at.csv").write_text("x,y\n10,20\n")
    command = "predict stations.csv --at at.csv --method rbf:kernel=linear --covariate height"
    expected = universal_kriging(points, [[10, 20]], height_at([[10, 20]]))
    assert float(run(f"{command}=dem.nc").stdout.split(",")[-1]) == pytest.approx(expected[0])
    assert "--covariate height=FILE" in run(command, code=2).stderr


@pytest.mark.parametrize(
    ("method", "covariates", "message"),
    [
        ("linear", {"height": HEIGHT}, "takes no covariates"),
        ("rbf", None, "known at the nodes"),
        ("rbf", {"height": HEIGHT.values}, "Give a DataArray"),
        ("rbf", {"height": HEIGHT.expand_dims(time=2)}, "also runs along time"),
        ("rbf", {"height": HEIGHT, "far": HEIGHT.assign_coords(x=AXIS + 500)}, "No sample lies"),
        ("rbf", "dem.tif", "needs a name"),
    ],
)
def test_what_cannot_work_is_refused(method, covariates, message):
    with refused(message):
        ti.interpolate(stations(), GRID, method, covariates=covariates)


@pytest.mark.slow
@pytest.mark.parametrize(("column", "most"), [("tmax", 0.76), ("tmin", 1.31)])
def test_elevation_explains_colorados_temperatures(data, column, most):
    points = ti.read_points(data / "colorado-spring.csv", values=column, covariates="elevation", crs=4326).to_crs(32613)
    errors = []
    for fold in range(5):
        withheld = np.arange(len(points)) % 5 == fold
        with quiet():
            model, test = ti.Auto().fit(points.take(~withheld)), points.take(withheld)
        errors.extend(model.predict(test.coords, covariates=test.covariates) - test.values[column])
    assert np.sqrt(np.mean(np.square(errors))) < most


@pytest.mark.parametrize("marker", [-9999, -32768, -3.4028235e38])
def test_an_undeclared_void_in_the_raster_is_pointed_out(marker):
    holed = HEIGHT.copy()
    holed[20, 20] = marker
    with notice('raster of "height" looks like a missing-value marker'):
        ti.interpolate(stations(), GRID, "shepard", covariates={"height": holed}).compute()
    declared = holed.assign_attrs(_FillValue=marker)
    assert ti.interpolate(stations(), GRID, "shepard", covariates={"height": declared}).t.isnull().sum() == 1


def test_an_outlier_of_the_rest_is_told_by_its_jump():
    points = stations()
    points.values["t"][7] += 400
    with notice("outlier") as given:
        ti.Auto().fit(points)
    message = str(given[0].message)
    assert float(re.search(r"off by (\S+)", message)[1]) == pytest.approx(400, abs=20)
    assert "tiledinterp outliers" not in message  # which knows no covariates
