"""ASEG-GDF2 tables with their definitions."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import notice, quiet, refused, run_json

import tiledinterp as ti
from tiledinterp.readers.aseg import table as aseg
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.table import ReadOptions

DEFINITION = """DEFN   ST=RECD,RT=COMM;RT:A4;COMMENTS:A76
DEFN 1 ST=RECD,RT=;SITE:A6
DEFN 2 ST=RECD,RT=;EAST:F9.1:UNIT=m,NAME=Easting;NORTH:f10.1:UNIT=m
DEFN 3 ST=RECD,RT=;MAG:F8.2:NULL=-9999,UNITS=nT,Total field; levelled
DEFN 4 ST=RECD,RT=;CON:2E10.2:UNIT=mS/m:NULL=-9.99E+02;END DEFN
"""
FIXED = [
    "Mt Isa 500000.0 7000000.058000.25  1.50E+00  2.50E+00",
    "B      500010.0 7000020.0-9999.00  3.50D+00 -9.99E+02",
    "       500020.0 7000010.0   12.50            6.50E+00",
]
CELLS = [
    ["A", "500000", "7000000", "58000.25", "1.5", "2.5"],
    ["B", "500010", "7000020", "-9999", "3.5", "-999"],
    ["C", "500020", "7000010", "12.5", "*****", "6.5"],
]
VALUES = {"MAG": [58000.25, np.nan, 12.5], "CON_1": [1.5, 3.5, np.nan], "CON_2": [2.5, np.nan, 6.5]}


def write(lines, definition=DEFINITION):
    Path("a.dfn").write_text(definition)
    Path("a.dat").write_text("".join(f"{line}\n" for line in lines))
    return "a.dat"


def check(path):
    points = ti.read_points(path, values="*")
    assert points.coords.tolist() == [[500000, 7000000], [500010, 7000020], [500020, 7000010]]
    np.testing.assert_equal(points.values, VALUES)
    assert points.attributes["MAG"] == {"units": "nT", "long_name": "Total field"}


@pytest.mark.parametrize(
    "lines",
    [
        FIXED,
        ["COMM flown in 1989", FIXED[0], "", "COMM".ljust(len(FIXED[0])), *FIXED[1:]],
        [f"{line}  \r" for line in FIXED],
        ["SITE EAST NORTH MAG CON_1 CON_2", *FIXED],
        *([mark.join(row) for row in CELLS] for mark in "\t ,"),
    ],
)
def test_layouts(here, lines):
    check(write(lines))


@pytest.mark.parametrize("is_defined", [False, True])
@pytest.mark.parametrize("prefix", ["", "DATA"])
def test_record_types(here, prefix, is_defined):
    definition = DEFINITION.replace("RT=;", "RT=DATA;").replace("SITE", "RT:A4;SITE" if is_defined else "SITE")
    check(write([prefix + line for line in FIXED], definition))


def test_where_the_definition_may_be(here):
    write(FIXED)
    with zipfile.ZipFile("delivery.zip", "w") as archive:
        archive.write("a.dat", "located/a.DAT")
        archive.write("a.dfn", "located/A.dfn")
        archive.writestr("located/a.des", "COMM notes")
    check("delivery.zip")
    Path("a.dfn").rename("A.DFN")
    Path("a.dat.gz").write_bytes(gzip.compress(Path("a.dat").read_bytes()))
    check("a.dat")
    check(here / "a.dat.gz")
    with refused("Name the .dat file"):
        ti.read_points("A.DFN")


def test_in_a_bucket(here, bucket):
    bucket.upload_file(write(FIXED), "t/a.dat")
    bucket.upload_file("a.dfn", "t/a.DFN")
    check("s3://surveys/t/a.dat")


@pytest.mark.parametrize(("datum", "code"), [("GDA94 MGA Zone 54", 28354), ("GDA2020 / MGA54", 7854)])
def test_a_described_map_grid(here, datum, code):
    write(FIXED, DEFINITION.replace("UNIT=m,", f"UNIT=m,{datum},").replace("UNIT=m\n", f"UNIT=m,{datum}\n"))
    assert ti.read_points("a.dat", values="*").crs.to_epsg() == code
    assert ti.read_points("a.dat", values="*", crs=32754).crs.to_epsg() == 32754


@pytest.mark.parametrize("size", [53, 54, 55, 200])
def test_parts_give_the_same_rows(here, monkeypatch, size):
    monkeypatch.setattr(aseg, "_PART", size)
    table = open_table(write([*FIXED * 3, "COMM a break", *FIXED * 2]), ReadOptions())
    assert len(table.parts()) > 1
    values = [batch["MAG"] for part in table.parts() for batch in table.batches(["MAG"], [], part)]
    np.testing.assert_equal(np.concatenate(values), VALUES["MAG"] * 5)


def test_a_line_that_is_cut_short(here):
    with refused("line 3 has .* but its .dfn defines 6 in 53"):
        ti.read_points(write([*FIXED[:2], FIXED[2][:-3]]), values="MAG")


@pytest.mark.parametrize("definition", [DEFINITION, "DEFN 1 ST=RECD,RT=;EAST"])
def test_the_way_past_a_wrong_definition(here, definition):
    with refused("--delimiter space"):
        ti.read_points(write(["1 2 3", "4 5 6", "7 8 10"], definition), values="MAG")
    assert run_json("info a.dat --delimiter space")["values"]["value"]["range"] == [3, 10]


def test_the_way_past_a_word(here):
    with refused('line 3: "lost" in column "MAG".*--nodata "lost"'):
        ti.read_points(write([*FIXED[:2], FIXED[2].replace("12.50", " lost")]), values="MAG")
    with notice("2 rows without a value"):
        assert ti.read_points("a.dat", values="MAG", nodata="lost").values["MAG"].tolist() == [58000.25]


def test_the_way_past_decimal_commas(here):
    with refused("--decimal ','"):
        ti.read_points(write([line.replace(".", ",") for line in FIXED]), values="*")
    np.testing.assert_equal(ti.read_points("a.dat", values="*", decimal=",").values, VALUES)


def test_real_files(data):
    path = data / "Mugrave_WB_MGA52.dat"
    truth = np.loadtxt(path)
    with quiet():
        points = ti.read_points(path, values=["DTM_AHD", "Con_doi_26"])
    np.testing.assert_equal(points.coords, truth[:, 5:7])
    np.testing.assert_equal(points.values["Con_doi_26"], np.where(truth[:, 97] < 0, np.nan, truth[:, 97]))
    assert (points.crs.to_epsg(), points.attributes["Con_doi_26"]["units"]) == (28352, "mS/m")

    path = data / "Example_Gravity_Springfield_1989.dat"
    points = ti.read_points(path, values="BA", crs=4283)
    np.testing.assert_equal(np.column_stack([points.coords, points.values["BA"]]), np.loadtxt(path)[:, [2, 1, 11]])
