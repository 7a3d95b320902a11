"""The command, as a user types it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from support import assert_same, run, run_json, survey, write_csv

import tiledinterp as ti


@pytest.fixture
def table(here):
    return write_csv(here / "survey.csv", survey())


def test_help_imports_nothing_heavy():
    script = "import sys, tiledinterp.cli; print({'numpy', 'dask', 'xarray', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_job_from_text_to_zarr_imports_no_dataset_library(here):
    Path("a.csv").write_text("x,y,depth\n0,0,1\n9,0,2\n0,9,3\n9,9,5\n")
    script = "import sys; from tiledinterp.jobs.job import Job; Job(inputs=['a.csv'], output='a.zarr').run()"
    script += "; print({'dask.array', 'xarray', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_help_of_grid_is_grouped_and_has_an_example():
    text = run("grid --help").stdout
    order = [
        "tiledinterp grid survey.csv",
        "Reading the points:",
        "--nodata",
        "The grid:",
        "--like",
        "--mask",
        "Running:",
    ]
    places = [text.index(part) for part in order]
    assert places == sorted(places)


def test_compile_names_its_folder_and_refuses_an_unknown_method():
    assert any(Path(run("compile --method nearest").stdout.split()[-1]).rglob("*.code"))
    run("compile --method shepard:gradients=given --method shepard:anisotropy=30/2/0.5")
    assert "Unknown" in run("compile --method nearst", code=2).stderr


@pytest.mark.slow
def test_after_compile_the_default_compiles_nothing(table):
    def cached_after(command):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(table.parent / "cache")}
        subprocess.run([sys.executable, "-m", "tiledinterp", *command.split()], env=environment, check=True)
        return set(Path("cache").rglob("*.code"))

    assert cached_after("compile") == cached_after("grid survey.csv -o out.zarr --layer error") == cached_after("demo")
    ahead = cached_after("compile --method inverse")
    assert cached_after("grid survey.csv -o inverse.zarr --method inverse --spacing 0.25") == ahead


def test_grid_info_and_plot(table):
    flags = "--method idw:power=3 --spacing 2/4 --region -10/110/0/100 --registration cell --max-distance 9 --tile 16"
    report = run_json(f"grid survey.csv -o out.zarr {flags} --dtype float32")
    assert (report["points_used"], report["points_dropped"], report["tiles_computed"]) == (len(survey()), 0, 8)
    grid = ti.Grid((-10, 110, 0, 100), (2, 4), "cell")
    assert_same(
        xr.open_zarr("out.zarr").value, ti.interpolate(survey(), grid, ti.Shepard(power=3), max_distance=9).value, 1e-6
    )
    facts = run_json("info out.zarr")
    assert (facts["complete"], facts["tiles_done"], facts["tiles_total"], facts["inputs"]) == (
        True,
        8,
        8,
        ["survey.csv"],
    )
    assert "shepard:power=3" in run("info out.zarr").stdout
    run("plot out.zarr --shade --contours 5")
    assert imread("out.png")[..., :3].std() > 0.1


@pytest.mark.slow
def test_local_workers_and_an_existing_scheduler(table, cluster):
    common = "grid survey.csv --method shepard --spacing 2 --tile 16"
    command = [sys.executable, "-m", "tiledinterp", *f"{common} -o a.zarr --workers 2 --memory 1GB".split()]
    assert "Traceback" not in subprocess.run(command, check=True, capture_output=True, text=True).stderr
    run(f"{common} -o b.zarr --scheduler {cluster.scheduler_address}")
    expected = ti.interpolate(survey(), ti.Grid.covering(survey(), 2), ti.Shepard()).value
    for name in ("a.zarr", "b.zarr"):
        assert_same(xr.open_zarr(name).value, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.csv -o out.zarr", "does not exist"),
        ("survey.csv -o out.zarr --value dept", "Unknown column"),
        ("survey.csv -o out.zarr --method krige", "Unknown method"),
        ("survey.csv -o out.zarr --spacing 0.00001", "larger spacing"),
        ("survey.csv -o out.zarr --spacing 50m", "plain numbers"),
        ("survey.csv -o out.zarr --region 0/10", "2-D but the grid is 1-D"),
        ("survey.csv -o out.zarr --to-crs EPSG:32633", "--crs"),
        ("survey.csv -o out.zarr --tile 0", "whole number"),
        ("survey.csv -o out.zarr --dtype int8", "float32"),
        ("survey.csv -o out.zarr --memory lots", "2GB"),
        ("survey.csv -o out.xyz", "must end in"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(table, arguments, message):
    result = run(f"grid {arguments}", code=2)
    assert message in result.stderr and not result.stdout
    assert list(table.parent.iterdir()) == [table]


def test_methods_lists_every_setting():
    assert run_json("methods")["shepard"]["settings"]["power"] == "2"
    assert "Higher powers" in run("methods idw").stdout
    assert "kernel-shepard" in run("methods").stdout


def test_the_demo_recovers_its_terrain(here):
    assert float(re.search(r"RMSE ([\d.]+) m against", run("demo").stdout)[1]) < 0.5
    assert imread("demo/terrain.png").shape[1] > 800


@pytest.mark.slow
def test_the_osborne_survey(here, data):
    flags = "--value total_field_anomaly_nt --crs EPSG:4326 --to-crs EPSG:32754 --spacing 50 --method shepard"
    assert run_json(f"grid {data}/osborne-magnetic.csv.xz {flags} -o osborne.zarr")["points_used"] == 990_987
    points = ti.read_points(data / "osborne-magnetic.csv.xz", values="total_field_anomaly_nt", crs=4326).to_crs(32754)
    x, y = (xr.DataArray(axis[::100]) for axis in points.coords.T)
    sampled = xr.open_zarr("osborne.zarr").total_field_anomaly_nt.load().sel(x=x, y=y, method="nearest")
    assert np.median(np.abs(sampled - points.values["total_field_anomaly_nt"][::100])) < 2
