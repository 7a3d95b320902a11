"""Grids from other programs, as covariates, as models for --like, and as sources of regrid and export."""

import gzip
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from support import assert_same, needs, notice, refused, run

import tiledinterp as ti
from tiledinterp.store.reading import open_grid

pytestmark = pytest.mark.usefixtures("here")

GRID = ti.Grid((500_000, 501_000, 5_000_000, 5_000_800), 100, "cell", 32633)
X, Y = GRID.axes
HEIGHT = np.add.outer((Y - Y[0]) / 50, (X - X[0]) / 10)
WKT = pyproj.CRS(32633).to_wkt()


def write_tiff(path="dem.tif", values=HEIGHT, **options):
    place = {"transform": rasterio.Affine(100, 0, 500_000, 0, -100, 5_000_800), "crs": WKT}
    with rasterio.open(path, "w", "GTiff", 10, 8, 1, dtype=values.dtype, **place, **options) as raster:
        raster.write(values[::-1], 1)
    return path


def check(given, grid=GRID):
    """The raster must give its own grid, and explain the samples at every node of it."""
    like = ti.Grid.like(open_grid(given) if isinstance(given, str) else given)
    assert (like.region, like.registration) == (pytest.approx(grid.region), grid.registration)
    assert like.crs is None if grid.crs is None else like.crs.to_epsg(25) == 32633
    places = np.random.default_rng(0).uniform([X[0], Y[0]], [X[-1], Y[-1]], (20, 2))
    points = ti.Points(places, (places - [X[0], Y[0]]) @ [0.3, 0.06], crs=32633)
    result = ti.interpolate(points, GRID, "rbf:kernel=linear", covariates={"h": given})
    assert_same(result.value.values, 3 * HEIGHT, 1e-6)


@pytest.mark.parametrize(("driver", "path"), [("AAIGrid", "a.asc"), ("ENVI", "a.bil"), ("HFA", "a"), ("VRT", "a.vrt")])
def test_gdals_formats_are_told_by_their_content(driver, path):
    rasterio.shutil.copy(write_tiff(), path, driver=driver)
    check(path)


def test_names_and_compression_do_not_matter():
    check(write_tiff("dem.nc"))
    with zipfile.ZipFile("dem.zip", "w") as archive:
        archive.write("dem.nc", "folder/dem.tif")
    check("dem.zip")
    run("export dem.nc ours.nc")
    for name in ("dem.nc", "ours.nc"):
        Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
        check(f"{name}.gz")


@needs("gmt")
def test_gmts_pixel_registration():
    command = "grdmath -R500000/501000/5000000/5000800 -I100 -r X 500050 SUB 10 DIV Y 5000050 SUB 50 DIV ADD = a.grd"
    subprocess.run(["gmt", *command.split()], check=True)
    check("a.grd", ti.Grid(GRID.region, 100, "cell"))


NODES = ti.Grid((X[0], X[-1], Y[0], Y[-1]), 100, crs=32633)
PARAMETERS = {key: value for key, value in pyproj.CRS(32633).to_cf().items() if key != "crs_wkt"}


@pytest.mark.parametrize("declared", ["kilometres", "_CRS", "proj:code", "a depth"])
def test_cf_and_its_relatives(declared):
    scale = 1000 if declared == "kilometres" else 1
    axes = {
        f"along_{name}": (f"along_{name}", nodes / scale, {"standard_name": f"projection_{name}_coordinate"})
        for name, nodes in (("y", Y), ("x", X))
    }
    dataset = xr.Dataset({"h": (list(axes), HEIGHT)}, axes)
    if declared == "kilometres":
        dataset.along_x.attrs["units"] = dataset.along_y.attrs["units"] = "km"
        dataset["crs"] = (), 0, PARAMETERS | {"false_easting": 500.0}
        dataset.h.attrs["grid_mapping"] = "crs"
    else:
        dataset.h.attrs |= {"_CRS": {"wkt": WKT}} if declared == "_CRS" else {"proj:code": "EPSG:32633"}
    if declared == "a depth":
        dataset = dataset.expand_dims(depth=[0.5])
    path = "a.zarr" if declared == "_CRS" else "a.nc4"
    dataset.to_zarr(path, zarr_format=2) if declared == "_CRS" else dataset.to_netcdf(path)
    check(path, NODES)
    check(dataset, NODES)
    run(f"export {path} b.tif")
    check("b.tif", NODES)


def test_axes_in_variables_of_their_own_and_a_single_time():
    axes = {
        f"{name}grid": (name, nodes, {"standard_name": f"projection_{name}_coordinate"})
        for name, nodes in (("x", X), ("y", Y))
    }
    time = ("time", [6], {"units": "months since 1955-01-01"})
    xr.Dataset({"h": (("time", "y", "x"), [HEIGHT], {"proj:code": "EPSG:32633"})} | axes, {"time": time}).to_netcdf(
        "a.nc"
    )
    check("a.nc", NODES)
    run("regrid a.nc -o b.zarr --spacing 50")
    run("export a.nc b.tif")
    with rasterio.open("b.tif") as raster:
        assert raster.descriptions == ("h 1955-07-01",)


def test_geozarr_without_coordinates():
    stated = {"proj:code": "EPSG:32633", "spatial:transform": [100, 0, 500_000, 0, -100, 5_000_800]}
    xr.Dataset({"h": (("row", "column"), HEIGHT[::-1], stated)}).to_zarr("a.zarr", zarr_format=2)
    check("a.zarr")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_packed_raster_as_rioxarray_leaves_it():
    with rasterio.open(write_tiff(values=np.int16((HEIGHT - 5) * 10), nodata=-999), "r+") as raster:
        raster.scales, raster.offsets = [0.1], [5]
    array = rioxarray.open_rasterio("dem.tif")
    check(array)
    assert_same(ti.regrid(array, GRID).values[0], HEIGHT)


def test_valid_ranges_and_codes_hold_for_rasters_too():
    codes = {"flag_values": [0, 1], "flag_meanings": "sea land"}
    variables = {"h": (("y", "x"), HEIGHT, {"valid_max": 50.0}), "land": (("y", "x"), np.int8(HEIGHT > 50), codes)}
    xr.Dataset(variables, {"x": X, "y": Y}).to_netcdf("a.nc")
    run("regrid a.nc -o b.zarr --spacing 50")
    result = xr.open_zarr("b.zarr")
    assert result.h.max() == 50 and set(np.unique(result.land)) == {0, 1}


def test_a_raster_takes_the_unit_of_its_column():
    import pandas as pd

    raster = xr.DataArray(HEIGHT, {"y": Y, "x": X}, attrs={"units": "m"})
    table = pd.DataFrame(
        {"x": X[:8], "y": Y[::-1], "v": np.diag(HEIGHT[::-1]), "h (ft)": np.diag(HEIGHT[::-1]) / 0.3048}
    )
    with notice("converted from m to ft"):
        result = ti.interpolate(table, method="rbf:kernel=linear", covariates={"h": raster})
    assert_same(result.v.values, HEIGHT, 1e-6)
    with refused("do not convert"):
        ti.interpolate(table, method="shepard", covariates={"h": raster.assign_attrs(units="K")})


def test_samples_in_valid_cells_of_an_island_are_kept():
    write_tiff(values=np.where(X > 500_500, np.nan, HEIGHT))
    points = ti.Points(
        [[500_490, 5_000_050], [500_100, 5_000_400], [500_300, 5_000_700], [500_510, Y[0]]], [1, 2, 4, 3]
    )
    with notice("Dropped 1 row without a covariate"):
        result = ti.interpolate(points, method="shepard", covariates={"h": "dem.tif"}).compute()
    np.testing.assert_array_equal(result.value.isnull(), np.broadcast_to(X > 500_500, HEIGHT.shape))


def test_a_raster_may_not_point_to_a_host(here):
    rasterio.shutil.copy(write_tiff(), "a.vrt", driver="VRT")
    (here / "b.vrt").write_text((here / "a.vrt").read_text().replace("dem.tif", "/vsicurl/http://127.0.0.1:9/dem.tif"))
    (here / "spaced.vrt").write_text((here / "b.vrt").read_text().replace("<VRTDataset", '<VRTDataset xmlns="urn:x"'))
    for path in ("b.vrt", "spaced.vrt"):
        with refused("no file on a disk"):
            open_grid(path)
    (here / "odd.vrt").write_text((here / "a.vrt").read_text().replace('relativeToVRT="1"', 'relativeToVRT="01"'))
    with refused("unusual"):
        open_grid("odd.vrt")
    (here / "c.xml").write_text(
        "<GDAL_WMS><Service name='TMS'><ServerUrl>http://127.0.0.1:9</ServerUrl></Service></GDAL_WMS>"
    )
    (here / "d.vrt").write_text((here / "a.vrt").read_text().replace("dem.tif", "c.xml"))
    for path in ("c.xml", "d.vrt"):
        with refused("not a grid that xarray or GDAL opens"):
            open_grid(path)
