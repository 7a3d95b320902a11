"""GeoParquet, and the CRS of other files of features."""

import json
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pyarrow.parquet as pq
import pytest
import shapely
from support import notice, refused

import tiledinterp as ti
from tiledinterp.readers import parquet
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.table import ReadOptions

COORDS = [[10.0, 50.0], [11.0, 52.0], [12.0, 51.0]]
ENCODINGS = pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])


def features(shapes=None, **columns):
    shapes = shapely.points(COORDS) if shapes is None else shapes
    return geopandas.GeoDataFrame({"depth": [1.0, 2.0, 3.0], **columns}, geometry=list(shapes), crs=4258)


def write_with_crs(**crs):
    features().to_parquet("a.parquet")
    table = pq.read_table("a.parquet")
    declared = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB", **crs}}}
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(declared)}), "a.parquet")
    return "a.parquet"


@ENCODINGS
def test_points_whole_and_in_parts(here, monkeypatch, encoding):
    features().to_parquet("a.parquet", geometry_encoding=encoding, row_group_size=1)
    points = ti.read_points("a.parquet")
    assert (points.coords.tolist(), points.values["depth"].tolist(), points.crs.to_epsg()) == (COORDS, [1, 2, 3], 4258)
    monkeypatch.setattr(parquet, "_PART_ROWS", 1)
    table = open_table("a.parquet", ReadOptions())
    parts = [[batch["y"].tolist() for batch in table.batches(["y"], [], part)] for part in table.parts()]
    assert parts == [[[50]], [[52]], [[51]]]


@ENCODINGS
def test_heights_and_missing_points(here, encoding):
    shapes = [shapely.Point(1, 2, 3), None, shapely.Point(4, 5, 6)]
    features(shapes).to_parquet("a.parquet", geometry_encoding=encoding)
    with notice("1 row without coordinates"):
        points = ti.read_points("a.parquet", z="z")
    assert (points.coords.tolist(), points.values["depth"].tolist()) == ([[1, 2, 3], [4, 5, 6]], [1, 3])


@ENCODINGS
def test_multipoints(here, encoding):
    shapes = [shapely.MultiPoint(COORDS[:2]), None, shapely.MultiPoint(COORDS[2:])]
    features(shapes).to_parquet("a.parquet", geometry_encoding=encoding)
    with notice("1 row without coordinates"):
        points = ti.read_points("a.parquet")
    assert (points.coords.tolist(), points.values["depth"].tolist()) == (COORDS, [1, 1, 3])


def test_absent_null_and_broken_crs(here):
    assert ti.read_points(write_with_crs()).crs.to_string() == "OGC:CRS84"
    assert ti.read_points(write_with_crs(crs=None)).crs is None
    with notice("not understood.*--crs"):
        assert ti.read_points(write_with_crs(crs={"type": "Broken"})).crs is None
    assert ti.read_points("a.parquet", crs=4326).crs.to_epsg() == 4326


def test_columns_of_coordinates_come_first(here):
    features(lon=[10, 11, 12], lat=[50, 52, 51]).to_parquet("copies.parquet")
    points = ti.read_points("copies.parquet")
    assert (points.coords.tolist(), points.crs.to_epsg()) == (COORDS, 4258)

    features(x=[1, 2, 3], y=[4, 5, 7]).to_parquet("others.parquet")
    points = ti.read_points("others.parquet")
    assert (points.coords[0].tolist(), points.crs) == ([1, 4], None)
    points = ti.read_points("others.parquet", x="geometry_x", y="geometry_y", values="depth")
    assert (points.coords.tolist(), points.crs.to_epsg()) == (COORDS, 4258)


@ENCODINGS
def test_polygons(here, encoding):
    discs = shapely.buffer(shapely.points(COORDS), 1)
    features(discs).to_parquet("a.parquet", geometry_encoding=encoding)
    with refused("(?i)polygon.*to points"):
        ti.read_points("a.parquet")
    features(discs, x=[1, 2, 3], y=[4, 5, 7]).to_parquet("a.parquet", geometry_encoding=encoding)
    assert len(ti.read_points("a.parquet")) == 3


def test_crs_overrides_a_broken_prj(here):
    features().to_file("a.shp")
    Path("a.prj").write_text('PROJCS["cut')
    with zipfile.ZipFile("a.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf", "prj"):
            archive.write(f"a.{suffix}")
    for path in ("a.shp", "a.zip"):
        with notice("not understood.*--crs"):
            assert ti.read_points(path).crs is None
        np.testing.assert_equal(ti.read_points(path, crs=4326).coords, COORDS)
