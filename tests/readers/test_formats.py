"""Binary and vector inputs, and the real files."""

import json
import random
import shutil
from pathlib import Path

import geopandas
import laspy
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import shapely
from support import quiet, refused, run, run_json

import tiledinterp as ti

TABLE = pd.DataFrame({"x": [500_000.0, 500_010, 500_020], "y": [7e6, 7e6 + 5, 7e6 + 1], "depth": [1.234, -2.5, 0]})
FEATURES = geopandas.GeoDataFrame(TABLE[["depth"]], geometry=shapely.points(TABLE.x, TABLE.y), crs=32633)


def write_excel(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes about the survey"])
    sheet = book.create_sheet("Soundings")
    for row in (["Harbour survey"], [], [None, "X", "Y", "depth"], *([None, *row] for row in TABLE.values.tolist())):
        sheet.append(row)
    book.save(path)


def write_las(path):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.offsets, header.scales = [500_000, 7e6, 0], [0.001] * 3
    header.add_crs(pyproj.CRS(32633))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = TABLE.values.T
    cloud.classification = [2, 5, 2]
    cloud.write(path)


def write_zipped_shapefile(path):
    Path("parts").mkdir()
    FEATURES.to_file("parts/a.shp")
    shutil.make_archive(path.removesuffix(".zip"), "zip", "parts")


WRITERS = {
    "a.xlsx": write_excel,
    "a.las": write_las,
    "a.laz": write_las,
    "a.geojson": FEATURES.to_file,
    "a.gpkg": FEATURES.to_file,
    "a.shp": FEATURES.to_file,
    "a.zip": write_zipped_shapefile,
    "a.parquet": TABLE.to_parquet,
    "a.nc": TABLE.to_xarray().to_netcdf,
    "a.zarr": lambda path: TABLE.to_xarray().to_zarr(path, zarr_format=2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_back(here, name):
    WRITERS[name](name)
    points = ti.read_points(name)
    np.testing.assert_allclose(np.column_stack([points.coords, *points.values.values()]), TABLE, rtol=0, atol=1e-9)
    assert (points.crs is None) if name[2:] in ("xlsx", "parquet", "nc", "zarr") else points.crs.to_epsg() == 32633
    assert run_json(f"info {name}")["points_used"] == 3


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.zarr"])
def test_damaged_files_give_an_input_error(here, name):
    WRITERS[name](name)
    content, draw, refusals = Path(name).read_bytes(), random.Random(0), 0
    for _ in range(25):
        at = draw.randrange(len(content))
        Path(name).write_bytes(content[:at] + (draw.randbytes(2) + content[at + 2 :]) * (draw.random() < 0.6))
        try:
            with quiet():
                ti.read_points(name)
        except ti.InputError:
            refusals += 1
    assert refusals


def test_frames_and_datasets():
    for source in (TABLE, TABLE.astype({"depth": str}), FEATURES, TABLE.to_xarray()):
        assert ti.read_points(source, values="depth").values["depth"].tolist() == [1.234, -2.5, 0]
    assert ti.interpolate(FEATURES, method="nearest").spatial_ref.crs_wkt == FEATURES.crs.to_wkt()
    with refused("Polygon.*to points"):
        ti.read_points(FEATURES.set_geometry(FEATURES.buffer(1)))


def test_classes_and_tables_are_chosen(here):
    write_las("a.las")
    facts = run_json("info a.las --class 2")
    assert (facts["points_used"], facts["dropped"]) == (2, {"of other classes": 1})
    for layer in ("north", "south"):
        FEATURES.to_file("a.gpkg", layer=layer)
    assert "--table from: north, south" in run("info a.gpkg", code=2).stderr
    assert len(ti.read_points("a.gpkg", table="south")) == 3
    assert "does not apply" in run("info a.las --table south", code=2).stderr


@pytest.mark.parametrize("layout", ["sample_dimension", "instance_dimension"])
def test_ragged_profiles_with_undeclared_fills(here, layout):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("cast", 2)
        file.createDimension("obs", 5)
        for name, units, values in (("a", "degrees_east", [10, 11]), ("b", "degrees_north", [50, 51])):
            file.createVariable(name, "f8", "cast").units = units
            file[name][:] = values
        counts = layout == "sample_dimension"
        file.createVariable("link", "i4", "cast" if counts else "obs").setncattr(layout, "obs" if counts else "cast")
        file["link"][:] = [2, 3] if counts else [0, 0, 1, 1, 1]
        file.createVariable("depth", "f4", "obs")[:4] = [1, 2, 1, 2]
        file.createVariable("t", "i2", "obs")[:3] = [7, 8, 9]
        file["t"].units = "K"
    with quiet():
        points = ti.read_points("a.nc", z="depth")
    assert (points.coords.tolist(), points.values["t"].tolist()) == ([[10, 50, 1], [10, 50, 2], [11, 51, 1]], [7, 8, 9])
    assert points.crs.is_geographic and points.attributes["t"]["units"] == "K"


def test_pickled_zarr_is_refused(here):
    WRITERS["a.zarr"]("a.zarr")
    metadata = json.loads(Path("a.zarr/depth/.zarray").read_text())
    Path("a.zarr/depth/.zarray").write_text(json.dumps(metadata | {"filters": [{"id": "pickle"}]}))
    for command in ("info a.zarr", "plot a.zarr"):
        assert "pickled" in run(command, code=2).stderr


@pytest.mark.parametrize(
    ("name", "flags", "count"),
    [
        ("baja-bathymetry.csv.xz", "", 82_970),
        ("osborne-magnetic.csv.xz", "", 990_987),
        ("texas-wind.csv", "", 186),
        ("sic_obs.dat", "--x 2 --y 3 --value 4", 100),
        ("sic_full.dat", "--value rainfall", 467),
        ("walker.dat", "--value V", 470),
        ("walker.dat", "--value U", 275),
        ("Table_5_11.txt", "", 52),
        ("tracks_09.txt", "", 9282),
        ("EastVicTest.xyz", "--crs EPSG:7855 --value FA100s_GEOID", 6618),
        ("autzen_trim.laz", "", 110_000),
        ("autzen_trim.laz", "--class 2", 26_107),
        ("om-1dy11.nc", "--z z --value temperature", 2376),
        ("cycle_hire.geojson", "--value nbikes", 742),
    ],
)
def test_real_files(data, name, flags, count):
    assert run_json(f"info {data / name} {flags}")["points_used"] == count
    assert run_json(f"info {data / name}")["rows"] >= count
