"""Clean tables, and the choice of columns."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from support import notice, quiet, refused

import tiledinterp as ti


def read(tmp_path, text, **options):
    (tmp_path / "table.txt").write_text(text)
    return ti.read_points(tmp_path / "table.txt", **options)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, lzma.compress, bz2.compress])
@pytest.mark.parametrize("text", ["x,y,value\n1,2,3\n4,5,6.5\n", "  1   2\t3 \r\n4 5 6.5", "1,2,3\n4,5,6.5\n"])
def test_plain_tables(tmp_path, text, compress):
    (tmp_path / "table").write_bytes(compress(text.encode()))
    points = ti.read_points(tmp_path / "table")
    assert (points.coords.tolist(), points.values["value"].tolist()) == ([[1, 2], [4, 5]], [3, 6.5])


def test_parquet_files_globs_and_folders(tmp_path):
    for part in range(2):
        table = {
            "easting": [part, 5, 6],
            "northing": [1, 2, 3],
            "v": pd.array([7, None, 8], "Int64"),
            "id": list("abc"),
        }
        pd.DataFrame(table).to_parquet(tmp_path / f"{part}.parquet")
    for source in (tmp_path, tmp_path / "*.parquet", sorted(tmp_path.iterdir())):
        with notice("Dropped 2 rows"):
            points = ti.read_points(source, groups="id")
        assert (points.coords[:, 0].tolist(), list(points.groups)) == ([0, 6, 1, 6], list("acac"))


@pytest.mark.parametrize(
    ("header", "options", "coords", "names"),
    [
        ("id,Easting,Northing,mag", {"values": "MAG"}, [2, 3], ["mag"]),
        ("LAT,LON,a,b", {"values": ["a", "b"], "crs": 4326}, [2, 1], ["a", "b"]),
        ("x,y,z,t", {"z": "z"}, [1, 2, 3], ["t"]),
        ("x,y,z,w", {"weights": "w"}, [1, 2], ["z"]),
        ("lon,lat,x,y", {"crs": 32633, "values": "lon"}, [3, 4], ["lon"]),
        ("a,b,c,d", {"x": "d", "y": "1", "values": "*"}, [4, 1], ["b", "c"]),
        ("t,a,b,c", {"x": "t", "values": ["a", "b", "c"]}, [1], ["a", "b", "c"]),
    ],
)
def test_columns_are_recognised(tmp_path, header, options, coords, names):
    points = read(tmp_path, f"{header}\n1,2,3,4\n", **options)
    assert (points.coords.tolist(), list(points.values)) == ([coords], names)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y,z,t\n1,2,3,4\n", {}, 'which column to grid.*--value.*"z", "t"'),
        ("a,b,c\n1,2,3\n", {}, "which columns are the coordinates"),
        ("lon,lat,x,y,v\n1,2,3,4,5\n", {"values": "v"}, "which columns are the coordinates"),
        ("x,y,mag\n1,2,3\n", {"values": "magg"}, 'Did you mean "mag"'),
        ("x,y,mag\n1,2,3\n4,5,1O\n", {}, 'line 3: "1O" in column "mag" is not a number.*--nodata "1O"'),
        ("x,y,mag\n1,2,3\n4,5,6,7\n", {}, "line 3.*4 fields"),
        ("x,y,mag\n1,2,NaN\n", {}, "no valid points"),
        ("", {}, "no valid points"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, options, message):
    with refused(message):
        read(tmp_path, text, **options)


def test_markers_are_dropped_and_counted(tmp_path):
    with notice("Dropped 3 rows"):
        points = read(tmp_path, "x,y,v\n0,0,0\n1,0,-9999.0\n2,0,1e31\n3,0,bad\n", nodata=[-9999, "bad"])
    assert points.values["v"].tolist() == [0]


def test_real_stations_match_pandas(data):
    expected = pd.read_csv(data / "texas-wind.csv")
    with quiet():
        points = ti.read_points(data / "texas-wind.csv", values="*")
    np.testing.assert_allclose(np.column_stack([points.coords, *points.values.values()]), expected.iloc[:, 1:])
