"""Files that are packed, named or sized in unusual ways."""

import gzip
import io
import json
import tracemalloc
import zipfile

import geopandas
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from support import notice, refused

import tiledinterp as ti
from tiledinterp.core.resources import limits

pytestmark = pytest.mark.usefixtures("here")

SHAPES = shapely.points([[5e5, 5e6], [5.1e5, 5.1e6]])


def kml(*marks):
    return f"<kml><Document>{''.join(f'<Placemark>{mark}</Placemark>' for mark in marks)}</Document></kml>"


def point(position, mode=""):
    return f"<Point>{mode and f'<altitudeMode>{mode}</altitudeMode>'}<coordinates>{position}</coordinates></Point>"


def test_a_shapefile_in_a_folder_of_a_zip(here):
    geopandas.GeoDataFrame({"v": [1.5, 2]}, geometry=SHAPES, crs=32633).to_file("wells.shp")
    with zipfile.ZipFile("a.zip", "w") as archive:
        for part in here.glob("wells.*"):
            archive.write(part, f"delivery/2020/{part.name}")
            archive.writestr(f"__MACOSX/delivery/._{part.name}", "resource fork")
    points = ti.read_points("a.zip")
    assert (points.values["v"].tolist(), points.crs.to_epsg()) == ([1.5, 2], 32633)


def test_a_kmz_with_a_legend_and_mixed_altitudes():
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.writestr("files/legend.kml", kml())
        archive.writestr(
            "survey.kml", kml(point("8,47,410", "absolute"), point("9,47,2"), point("8,48,400", "absolute"))
        )
    with notice("absolute, clampToGround.*--where \"altitudeMode == 'absolute'\""):
        assert len(ti.read_points("a.kmz")) == 3


def test_geoparquet_that_is_declared_only_in_the_footer():
    table = pa.table({"v": [1.0, 2.0], "geom": shapely.to_wkb(SHAPES)})
    declared = {"primary_column": "geom", "columns": {"geom": {"encoding": "WKB", "crs": "EPSG:32633"}}}
    with pq.ParquetWriter("a.parquet", table.schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"geo": json.dumps(declared)})
    points = ti.read_points("a.parquet")
    assert (points.coords[1].tolist(), points.crs.to_epsg()) == ([5.1e5, 5.1e6], 32633)


def test_parquets_own_geometry_type():
    class Wkb(pa.ExtensionType):
        def __init__(self):
            super().__init__(pa.binary(), "geoarrow.wkb")

        def __arrow_ext_serialize__(self):
            return b'{"crs": "EPSG:32633"}'

        @classmethod
        def __arrow_ext_deserialize__(cls, *_):
            return cls()

    column = pa.ExtensionArray.from_storage(Wkb(), pa.array(shapely.to_wkb(SHAPES)))
    pq.write_table(pa.table({"v": [1.0, 2.0], "geom": column}), "a.parquet", store_schema=False)
    assert str(pq.ParquetFile("a.parquet").schema.column(1).logical_type).startswith("Geometry")
    points = ti.read_points("a.parquet")
    assert (points.coords[1].tolist(), points.crs.to_epsg()) == ([5.1e5, 5.1e6], 32633)


@pytest.mark.parametrize("header", ["# N E Z", "N E Z", "Yloc Xloc Cd", "Y_loc X_loc v", "# Hochwert Rechtswert Hoehe"])
def test_unusual_names_give_the_order_of_the_axes(here, header):
    (here / "a.txt").write_text(f"{header}\n5000 100 1.5\n5001 101 2.5\n")
    assert ti.read_points("a.txt").coords[0].tolist() == [100, 5000]


def test_usual_names_come_first(here):
    (here / "a.csv").write_text("x,y,E,N,est\n1,2,3,4,5\n")
    assert ti.read_points("a.csv", values="est").coords.tolist() == [[1, 2]]


def test_one_impossible_longitude_is_named(here):
    rows = [f"{920.3 if row == 7 else 9.2},46.{row},1" for row in range(20)]
    (here / "a.csv").write_text("\n".join(["lon,lat,t", *rows]))
    with refused('row 8 of the data: lon 920.3.*--where "-180 <= lon <= 360"'):
        ti.read_points("a.csv", crs=4326)
    with notice("Dropped 1 row"):
        assert len(ti.read_points("a.csv", crs=4326, where="-180 <= lon <= 360")) == 19


@pytest.fixture
def little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6


@pytest.mark.usefixtures("little_memory")
class TestOversized:
    def test_a_stray_cell_in_a_far_corner(self):
        book = openpyxl.Workbook()
        for row in (["x", "y", "v"], [1, 1, 5], [2, 3, 6]):
            book.active.append(row)
        book.active["XFD50000"] = 1
        book.save("a.xlsx")
        with refused("row 50000, has a cell in column 16,384"):
            ti.read_points("a.xlsx")

    def test_a_definition_of_long_blanks_or_many_arrays(self, here):
        (here / "a.dat").write_text("1 2 3\n")
        (here / "a.dfn").write_text(f"DEFN 1 ST=RECD,RT=;X:F2.0;Y:F2.0;V:F2.0;remark{' ' * 10**5}end")
        assert ti.read_points("a.dat").values["V"].tolist() == [3]
        (here / "a.dfn").write_text("DEFN 1 ST=RECD,RT=;" + "".join(f"A{n}:9999F2.0;" for n in range(5000)))
        with refused("over 10,000 columns"):
            ti.read_points("a.dat")

    def test_a_field_for_each_point(self, here):
        field = '<ExtendedData><Data name="f{0}"><value>{0}</value></Data></ExtendedData>'
        (here / "a.kml").write_text(kml(*(point(f"8,47,{n}") + field.format(n) for n in range(9000))))
        np.testing.assert_array_equal(ti.read_points("a.kml", values="altitude").values["altitude"], range(9000))
        with refused("Name the field with --value"):
            ti.read_points("a.kml", values="*")

    def test_one_huge_text(self):
        with zipfile.ZipFile("a.kmz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("doc.kml", kml(f"<description>{'a' * 40_000_000}</description>"))
        with refused("characters in one text"):
            ti.read_points("a.kmz")

    def test_a_compressed_file_that_a_library_must_hold_whole(self, here):
        content = io.BytesIO()
        with gzip.open(content, "wb", compresslevel=1) as file:
            file.write(b"CDF\1" + bytes(10**8))
        (here / "a.nc.gz").write_bytes(content.getvalue())
        with limits(memory=10**8), refused("Unpack it on a disk"):
            ti.read_points("a.nc.gz")
