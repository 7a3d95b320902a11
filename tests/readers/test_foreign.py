"""Formats that are named but not read."""

import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import geopandas
import pandas as pd
import pytest
import shapely
from support import needs, refused

import tiledinterp as ti

CARDS = "".join(f"C{number:2} CLIENT".ljust(80) for number in range(1, 41))


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"ASTM-E57\1\0\0\0", "E57"),
        (b"ply\nformat binary_little_endian 1.0\n", "PLY"),
        (b"ply\nformat ascii 1.0\nelement vertex 3\nelement face 1\n", "PLY"),
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"\x0e\x03\x13\x01", "HDF4"),
        (CARDS.encode("cp500"), "SEG-Y"),
        (CARDS.encode(), "SEG-Y"),
        (b"\0\0\0\x0c\0\0\0\1GSF-v03.09", "GSF"),
        (b"999\r\nnote\r\n  0\r\nSECTION\r\n", "DXF"),
        (b"7z\xbc\xaf\x27\x1c", "7z"),
        (b"%PDF-1.7", "PDF"),
        (b'<?xml version="1.0"?><LandXML>', "XML of the kind <LandXML>"),
        (b"<!DOCTYPE html>\n<html>", "web page"),
    ],
)
def test_they_are_named(here, start, name):
    Path("a").write_bytes(start)
    with refused(name):
        ti.read_points("a")


def test_ods(here):
    with zipfile.ZipFile("a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", "")
    with refused("ODS.*xlsx"):
        ti.read_points("a.ods")


@pytest.mark.parametrize("title", ["GRIB extract", "ply thickness", "C 1 survey", "<survey 12>", "AC1015 site"])
def test_titles_are_not_taken_for_them(here, title):
    Path("a.csv").write_text(f"{title}\nx,y,v\n1,2,3\n4,5,6\n7,8,10\n")
    assert len(ti.read_points("a.csv")) == 3


def follow_advice(path):
    with refused("Convert it") as refusal:
        ti.read_points(path)
    program, *arguments = shlex.split(str(refusal.value).partition(": ")[2])
    subprocess.run([sys.executable if program == "python" else program, *arguments], check=True)


def test_converting_feather(here):
    pd.DataFrame({"x": [1, 2], "y": [3, 4], "v": [5, 6]}).to_feather("my points.feather")
    follow_advice("my points.feather")
    assert ti.read_points("points.parquet").values["v"].tolist() == [5, 6]


@needs("ogr2ogr")
@pytest.mark.parametrize("name", ["a.fgb", "a.dxf", "a.gml"])
def test_converting_with_gdal(here, name):
    geopandas.GeoDataFrame(geometry=shapely.points([[1, 2, 3], [4, 5, 6]]), crs=32633).to_file(name)
    follow_advice(name)
    points = ti.read_points("points.gpkg", values="z")
    assert sorted(zip(points.coords.tolist(), points.values["z"], strict=True)) == [([1, 2], 3), ([4, 5], 6)]
