"""Single files: whole or absent, whatever fails and whoever else is writing."""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from support import assert_same, run, run_json, survey, write_csv

import tiledinterp as ti
from tiledinterp.jobs import delivery
from tiledinterp.store.reading import open_grid

GRID = ti.Grid((0, 100, 0, 100), 0.25)
COMMAND = "grid survey.csv --method shepard --region 0/100/0/100 --spacing 0.25 --tile 64 -o"


@pytest.fixture
def expected(here):
    write_csv("survey.csv", survey())
    return ti.interpolate(survey(), GRID, "shepard").value.values


def start(command, size_limit=resource.RLIM_INFINITY):
    return subprocess.Popen(
        [sys.executable, "-B", "-m", "tiledinterp", *command.split()],  # -B: the limit would cut off .pyc files
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit)),
    )


def assert_only_and_whole(name, expected):
    assert sorted(path.name for path in Path().iterdir()) == [name, "survey.csv"]
    if name.endswith(".csv"):
        assert len(Path(name).read_text().splitlines()) == 1 + expected.size
    else:
        assert_same(open_grid(name).value.sortby("y"), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("out.tif", 500_000), ("out.nc", 500_000), ("out.csv", 500_000)])
def test_a_disk_that_fills_during_the_export_costs_nothing(expected, name, limit):
    process = start(f"{COMMAND} {name}", limit)
    errors = process.communicate()[1]
    assert process.returncode == 1 and "could not be written whole" in errors
    assert sorted(path.name for path in Path().iterdir()) == [f"{name}.partial.zarr", "survey.csv"]
    next(Path(f"{name}.partial.zarr/value/c/2").iterdir()).unlink()  # and then the power fails
    assert run_json(f"{COMMAND} {name}")["tiles_computed"] == 1
    assert_only_and_whole(name, expected)


@pytest.mark.slow
def test_the_same_job_twice_at_once(expected):
    processes = [start(f"{COMMAND} out.tif --json") for _ in range(2)]
    outputs = [process.communicate() for process in processes]
    assert all(
        process.returncode == 0 or "exists" in errors for process, (_, errors) in zip(processes, outputs, strict=True)
    )
    assert_only_and_whole("out.tif", expected)


@pytest.mark.slow
def test_a_run_that_had_to_wait_says_so_and_finds_its_work_done(expected):
    with delivery.store_for("out.nc", overwrite=False) as store:
        waiter = start(f"{COMMAND} out.nc --json")
        assert "Waiting for process" in waiter.stderr.readline()
        ti.to_zarr("survey.csv", GRID, "shepard", store, 64)
    assert '"tiles_computed": 0' in waiter.communicate()[0] and waiter.returncode == 0
    assert_only_and_whole("out.nc", expected)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["before_naming", "after_naming"])
def test_a_rerun_clears_what_a_kill_left(expected, moment):
    patch = {"before_naming": "os.fsync", "after_naming": "delivery._Delivery.discard_store"}[moment]
    script = "import os; from tiledinterp import cli; from tiledinterp.jobs import delivery; "
    script += f"{patch} = lambda *_: os._exit(9); cli.main()"
    assert subprocess.run([sys.executable, "-c", script, *COMMAND.split(), "out.tif"]).returncode == 9
    assert Path("out.tif").exists() == (moment == "after_naming") and list(Path().glob(".out.tif.*"))
    assert run_json(f"{COMMAND} out.tif")["tiles_computed"] == 0
    assert_only_and_whole("out.tif", expected)


def test_a_file_that_a_user_has_added_to_or_edited_is_not_replaced(expected):
    for name in ("out.nc", "out.tif"):
        run(f"{COMMAND} {name}")
    ours = xr.load_dataset("out.nc")
    ours.assign(mine=ours.value * 2).to_netcdf("added.nc")
    ours.copy(data={"value": ours.value.values + 1}).to_netcdf("edited.nc")
    with rasterio.open("out.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.write(np.zeros((2, 2)), 1, window=((0, 2), (0, 2)))
    for name in ("added.nc", "edited.nc", "out.tif"):
        before = Path(name).read_bytes()
        assert "not even --overwrite" in run(f"{COMMAND} {name} --overwrite", code=2).stderr
        assert Path(name).read_bytes() == before
    run(f"{COMMAND} out.nc --overwrite")


def test_one_geotiff_to_another(expected):
    run(f"{COMMAND} a.tif")
    run("export a.tif b.tif")
    assert ti.Grid.like(open_grid("b.tif")) == ti.Grid.like(open_grid("a.tif"))
    assert_same(open_grid("b.tif").value.sortby("y"), expected)


def test_a_crs_in_any_cf_form_is_kept_or_its_loss_is_noticed(here):
    values, steps = np.arange(12.0).reshape(3, 4), np.arange(4.0)
    degrees = {"lon": ("lon", steps + 10, {"units": "degrees_east"}), "lat": ("lat", steps[:3] + 50)}
    xr.Dataset({"t": (("lat", "lon"), values)}, degrees).to_netcdf("degrees.nc")
    run("export degrees.nc a.tif")
    run("regrid degrees.nc -o b.tif --spacing 0.5")
    for name in ("a.tif", "b.tif"):
        with rasterio.open(name) as raster:
            assert raster.crs.to_epsg() == 4326

    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    variables = {"t": (("rlat", "rlon"), values, {"grid_mapping": "pole"}), "pole": ((), 0, pole)}
    xr.Dataset(variables, {"rlon": steps, "rlat": steps[:3]}).to_netcdf("rotated.nc")
    assert "cannot hold the CRS" in run("export rotated.nc c.tif").stderr
    run("export rotated.nc c.nc")
    assert pyproj.CRS(xr.open_dataset("c.nc").spatial_ref.crs_wkt).to_cf()["grid_north_pole_latitude"] == 39.25


def test_an_export_notices_that_its_store_was_replaced(expected, monkeypatch):
    from tiledinterp.store import netcdf

    run(f"{COMMAND} out.zarr")
    checksum = netcdf.checksum
    replace = lambda path: (ti.to_zarr(survey(), GRID, "nearest", "out.zarr", overwrite=True), checksum(path))[1]  # noqa: E731
    monkeypatch.setattr(netcdf, "checksum", replace)
    assert "was replaced" in run("export out.zarr out.nc", code=1).stderr and not Path("out.nc").exists()
