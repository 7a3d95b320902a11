"""What other programs make of our outputs."""

import subprocess
import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from support import needs, nodes, run

import tiledinterp as ti
from tiledinterp import plotting


@pytest.fixture(autouse=True)
def table(here):
    random = np.random.default_rng(0)
    x, y, depth = random.uniform([5e5, 5e6, 0], [6e5, 5.1e6, 100], (60, 3)).T
    columns = {"x": x, "y": y, "east (m)": x, "north (m)": y, "depth": depth, "Pressure (dbar)": 9 * depth, "v": depth}
    columns |= {
        "rock": ["red shale", "sand/silt"] * 30,
        "year": [1990, 1991] * 30,
        "day": ["2020-01-31", "2020-02-01"] * 30,
    }
    pd.DataFrame(columns).to_csv("a.csv", index=False)


MAP = "--x x --y y --crs 32632"


@pytest.mark.parametrize(
    "arguments",
    [
        f"{MAP} --value v --by day --to-crs 4326 --layer count",
        f"{MAP} --value v --by year --to-crs 2263 --layer distance",
        f"{MAP} --value rock --dtype float32",
        f"{MAP} --value v --z depth --spacing 10000/10000/20",
        "--x 'east (m)' --y 'north (m)' --value v",
        "--x 'east (m)' --y Pressure --value v",
    ],
)
def test_netcdf_passes_the_compliance_checker(arguments):
    from compliance_checker.runner import CheckSuite

    run(f"grid a.csv {arguments} --method shepard -o a.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        suite = CheckSuite()
        suite.load_all_available_checkers()
        with suite.load_dataset("a.nc") as file:
            results, errors = suite.run_all(file, ["cf:1.8"])["cf:1.8"]
    objections = [result.msgs for result in results if result.value[0] != result.value[1]]
    is_section = "Pressure" in arguments  # CF has no recommended place for its x
    assert len(results) > 20 and not errors
    assert [texts for texts in objections if not (is_section and "recommended order" in texts[0])] == []


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("registration", ["node", "cell"])
def test_a_store_has_geozarrs_attributes_and_goes_to_netcdf(zarr_format, registration):
    layout = f"--registration {registration} --zarr-format {zarr_format}"
    run(f"grid a.csv {MAP} --value rock --by day --method nearest {layout} -o a.zarr")
    stored = xr.open_zarr("a.zarr")
    for stated in (stored.attrs, stored.rock.attrs):
        half = 0.5 * (stated["spatial:registration"] == "pixel")
        assert rasterio.Affine(*stated["spatial:transform"]) * (3 + half, 2 + half) == (stored.x[3], stored.y[2])
        assert (stated["proj:code"], stated["spatial:dimensions"]) == ("EPSG:32632", ["y", "x"])
        assert (*stated["spatial:bbox"][::2], *stated["spatial:bbox"][1::2]) == ti.Grid.like(stored).region
    stored.to_netcdf("b.nc")
    xr.testing.assert_equal(xr.open_dataset("b.nc"), stored)


def test_a_lazy_dataset_goes_through_scipys_writer():
    points = ti.read_points("a.csv", "x", "y", values=["v", "rock"], by="day", crs=32632)
    lazy = ti.interpolate(points, method="nearest", kinds={"rock": "class"})
    lazy.to_netcdf("b.nc", engine="scipy")
    xr.testing.assert_equal(xr.open_dataset("b.nc", engine="scipy").set_coords("spatial_ref"), lazy)


@needs("gdalwarp")
@pytest.mark.parametrize("crs", [32633, 4326, 3035])
def test_gdal_warps_format_2_to_the_right_place(crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(15, 45)
    grid = ti.Grid((x - 2, x + 2, y - 2, y + 2), 1, crs=crs)
    ti.to_zarr(ti.Points(nodes(grid), np.ones(25)), grid, "nearest", "a.zarr", zarr_format=2)
    subprocess.run(["gdalwarp", "-q", "-t_srs", "EPSG:4326", "ZARR:a.zarr:/value", "b.tif"], check=True)
    with rasterio.open("b.tif") as raster:
        assert raster.lnglat() == pytest.approx((15, 45), abs=0.01)


def test_a_long_series_gets_small_blocks_of_one_band():
    days = pd.date_range("2020-01-01", periods=40)
    points = ti.Points(np.tile([[0, 0], [600, 10]], (40, 1)), np.repeat(np.arange(40.0), 2), by={"day": days.repeat(2)})
    ti.to_zarr(points, ti.Grid((0, 600, 0, 10), 1), "nearest", "a.zarr")
    run("export a.zarr a.tif")
    with rasterio.open("a.tif") as raster:
        assert (raster.block_shapes[0], raster.interleaving.name, raster.overviews(40)) == ((16, 256), "band", [2])
        assert raster.read().mean(axis=(1, 2)).tolist() == list(range(40))
    run("export a.zarr a.tif --overwrite")


@pytest.mark.parametrize("output", ["a.zarr", "a.nc"])
def test_a_section_keeps_its_axes_and_is_drawn_from_the_surface_down(output, monkeypatch):
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda figure, path, **_: (figures.append(figure), path.touch())
    )
    run(f"grid a.csv --x 'east (m)' --y Pressure --value v --method shepard -o {output}")
    run(f"regrid {output} -o b.zarr --spacing 5000/50")
    plotting.draw(xr.open_zarr("b.zarr").v, "b.png")
    axes = figures[0].axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.yaxis_inverted()) == ("east (m)", "Pressure (dbar)", True)


def test_z_has_a_name_a_unit_and_a_direction():
    table = pd.read_csv("a.csv").assign(below=lambda rows: -rows.depth).rename(columns={"below": "Depth (ft)"})
    for z, crs, expected in [("Pressure", 32632, ("dbar", "down")), ("Depth (ft)", 32632, ("ft", "up"))]:
        axis = ti.interpolate(ti.read_points(table, "x", "y", z, "v", crs), method="nearest").z
        assert (axis.long_name.split()[0], axis.units, axis.positive) == (z.split()[0], *expected)
