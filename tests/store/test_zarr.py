"""Zarr stores as other programs see them, and what is never lost in one."""

import json
import subprocess
import warnings

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from support import assert_same, needs, nodes, quiet, refused, survey

import tiledinterp as ti

GRID = ti.Grid((0, 100, 0, 100), 2)
TOY_COORDINATES = "ignore:The coordinates look like degrees"


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", TOY_COORDINATES)
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("registration", "edge"), [("node", -5), ("cell", 0)])
def test_a_store_opens_georeferenced_and_equals_the_lazy_dataset(here, zarr_format, registration, edge):
    grid = ti.Grid((0, 30, 0, 20), 10, registration, crs=32633)
    points = ti.Points(nodes(grid), {"depth": nodes(grid) @ [1, 10], "zero": np.zeros(len(nodes(grid)))})
    report = ti.to_zarr(points, grid, "nearest", "out.zarr", chunks=2, zarr_format=zarr_format)
    stored = xr.open_zarr("out.zarr")
    xr.testing.assert_equal(stored, ti.interpolate(points, grid, "nearest"))
    np.testing.assert_array_equal(stored.depth, stored.x.values + 10 * stored.y.values[:, None])
    assert (stored.depth.rio.crs.to_epsg(), stored.depth.rio.bounds()[0]) == (32633, edge)
    assert ti.Grid.like(stored) == grid
    assert (stored.method, stored.complete, stored.format_version) == ("nearest", 1, 1)
    assert json.loads(stored.settings)["min_neighbors"] == "1"
    assert report.complete and report.tiles_computed == report.tiles_total
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at pam.aux.xml")  # GDAL's sidecar
        assert "depth" in dict(zarr.open_group("out.zarr", use_consolidated=False).members())


@needs("gdallocationinfo")
@pytest.mark.filterwarnings(TOY_COORDINATES)
def test_gdal_finds_values_and_crs_in_format_2(here):
    grid = ti.Grid((0, 30, 0, 20), 10, crs=32633)
    ti.to_zarr(ti.Points(nodes(grid), nodes(grid) @ [1, 10]), grid, "nearest", "out.zarr", zarr_format=2)
    source = 'ZARR:"out.zarr":/value'
    assert float(subprocess.check_output(["gdallocationinfo", "-valonly", "-geoloc", source, "30", "10"])) == 130
    assert "UTM zone 33N" in subprocess.check_output(["gdalinfo", source], text=True)


def test_an_existing_output_is_never_lost(here):
    ti.to_zarr(survey(), GRID, "nearest", "out.zarr")
    before = xr.open_zarr("out.zarr").compute()
    (here / "out.zarr/notes.txt").write_text("mine")
    with refused("other inputs or settings.*--overwrite"):
        ti.to_zarr(survey(), GRID, "shepard", "out.zarr")
    with refused("needs a finite gradient"):
        ti.to_zarr(survey(), GRID, "shepard:gradients=given", "out.zarr", overwrite=True)
    xr.testing.assert_identical(xr.open_zarr("out.zarr"), before)
    ti.to_zarr(survey(), GRID, "shepard:radius=3", "out.zarr", overwrite=True, chunks=5, zarr_format=2)
    assert_same(xr.open_zarr("out.zarr").value, ti.interpolate(survey(), GRID, "shepard:radius=3").value)
    assert (here / "out.zarr/notes.txt").read_text() == "mine"


def test_overwrite_spares_what_is_not_ours(here):
    (here / "file.zarr").write_text("mine")
    zarr.create_array("theirs.zarr", data=np.arange(3))
    for name in ("file.zarr", "theirs.zarr"):
        with refused("not a tiledinterp store"):
            ti.to_zarr(survey(), GRID, "nearest", name, overwrite=True)
    assert (here / "file.zarr").read_text() == "mine"
    assert list(zarr.open_array("theirs.zarr")[:]) == [0, 1, 2]


def test_awkward_column_names_stay_inside_the_store(here):
    columns = ["../up", "x", "CHUVA, TOTAL (mm)", "g/t", "G/T"]
    with quiet():
        ti.to_zarr(ti.Points([[0, 0]], dict.fromkeys(columns, (1,))), ti.Grid((0, 1, 0, 1), 1), "nearest", "out.zarr")
    stored = xr.open_zarr("out.zarr")
    assert sorted(stored[name].long_name for name in stored) == sorted(columns)
    assert "CHUVA, TOTAL (mm)" in stored
    assert [path.name for path in here.iterdir()] == ["out.zarr"]
