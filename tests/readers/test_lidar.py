"""LAS and LAZ: reading in parts, and the ways of declaring a CRS."""

import io

import laspy
import lazrs
import numpy as np
import pyproj
import pytest
from laspy.vlrs import known
from support import notice, refused, run_json

import tiledinterp as ti
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.las import chunks as laz_chunks
from tiledinterp.readers.las import table as lidar
from tiledinterp.readers.table import ReadOptions

US_FOOT = 1200 / 3937


def cloud(count, point_format=0, records=()):
    header = laspy.LasHeader(point_format=point_format)
    header.vlrs.extend(records)
    points = laspy.LasData(header)
    points.x, points.y, points.z = np.arange(count) * 2.0, np.arange(count) % 17 * 1.0, np.arange(count) * 1.0
    return points


def write_varying_chunks(path, points, sizes):
    plain = io.BytesIO()
    points.write(plain, do_compress=True)
    plain.seek(0)
    header = laspy.LasHeader.read_from(plain)
    fixed = header.vlrs.get("LasZipVlr")[0].record_data
    varying = lazrs.LazVlr.new_for_compression(points.point_format.id, 0, True)
    with path.open("wb") as file:
        file.write(plain.getvalue()[: header.offset_to_point_data].replace(fixed, varying.record_data()))
        compressor = lazrs.LasZipCompressor(file, varying)
        compressor.compress_chunks([rows.tobytes() for rows in np.split(points.points.array, np.cumsum(sizes)[:-1])])
        compressor.done()


def geo_keys(keys):
    record = known.GeoKeyDirectoryVlr()
    record.geo_keys = [known.GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
    record.geo_keys_header.number_of_keys = len(keys)
    return record


@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize("layout", ["varying.laz", "fixed.laz", "plain.las"])
def test_parts_give_every_point_once(here, monkeypatch, layout, point_format):
    sizes = [700, 13, 1500, 1, 290, 996]
    points = cloud(sum(sizes), point_format)
    if layout == "varying.laz":
        write_varying_chunks(here / layout, points, sizes)
    else:
        points.write(layout)
    monkeypatch.setattr(lidar, "_PART_ROWS", 713)
    monkeypatch.setattr(laz_chunks, "BATCH_ROWS", 200)
    table = open_table(layout, ReadOptions())
    assert len(table.parts()) == 5
    for parts in (table.parts(), [None]):
        heights = [batch["z"] for part in parts for batch in table.batches(["z"], [], part)]
        assert np.concatenate(heights).tolist() == list(range(sum(sizes)))


@pytest.mark.parametrize(
    ("keys", "code"),
    [
        ({3072: 26995, 3076: 9003}, 2255),
        ({3072: 26995, 3076: 9001}, 26995),
        ({3072: 2255, 3076: 9003}, 2255),
        ({3072: 32767, 3074: 16010, 2048: 4326, 3076: 9001}, 32610),
        ({1024: 2, 2048: 4269}, 4269),
    ],
)
def test_geo_keys(here, keys, code):
    cloud(3, records=[geo_keys(keys)]).write("a.las")
    assert ti.read_points("a.las").crs.to_epsg() == code


def test_a_unit_for_which_no_system_is_registered(here):
    cloud(3, records=[geo_keys({3072: 32610, 3076: 9003})]).write("a.las")
    to_metres = pyproj.Transformer.from_crs(ti.read_points("a.las").crs, 32610)
    assert to_metres.transform(2e6, 1e7) == pytest.approx((2e6 * US_FOOT, 1e7 * US_FOOT), abs=1e-3)


@pytest.mark.parametrize(
    "record",
    [known.WktCoordinateSystemVlr("PROJCS[cut"), geo_keys({3072: 1234}), geo_keys({2048: 4269, 3072: 32767})],
)
def test_a_broken_crs_is_overridden(here, record):
    cloud(3, records=[record]).write("a.las")
    with notice("not understood.*--crs"):
        assert ti.read_points("a.las").crs is None
    assert ti.read_points("a.las", crs=32610).crs.to_epsg() == 32610
    assert run_json("info a.las --crs 32610")["points_used"] == 3


def test_an_empty_wkt_yields_to_the_keys(here):
    cloud(3, records=[known.WktCoordinateSystemVlr("''"), geo_keys({3072: 32610})]).write("a.las")
    assert ti.read_points("a.las").crs.to_epsg() == 32610


def test_noise_is_dropped_unless_it_is_asked_for(here):
    points = cloud(6, point_format=6)
    points.classification, points.return_number = [2, 7, 18, 2, 1, 2], [1, 1, 1, 2, 1, 1]
    points.write("a.las")
    for options, heights in [
        ({}, [0, 3, 4, 5]),
        ({"classes": [2, 7]}, [0, 1, 3, 5]),
        ({"where": "return_number == 1"}, [0, 4, 5]),
        ({"where": "classification in (1, 18)"}, [2, 4]),
    ]:
        with notice("Dropped"):
            assert ti.read_points("a.las", **options).values["z"].tolist() == heights


def test_an_extra_dimension_has_its_own_marker_and_the_keys_give_the_unit_of_z(here):
    points = cloud(3, records=[geo_keys({1024: 1, 3072: 26910, 4099: 9003})])
    points.add_extra_dim(laspy.ExtraBytesParams("depth", "u2", scales=[0.01], offsets=[0], no_data=[65535]))
    points.depth = [1.5, 655.35, 2]
    points.write("a.las")
    with notice("1 row without a value"):
        assert ti.read_points("a.las", values="depth").values["depth"].tolist() == [1.5, 2]
    assert ti.read_points("a.las").to_crs("EPSG:26910+5703").values["z"] == pytest.approx(np.arange(3) * US_FOOT)


def test_an_impossible_number_of_chunks_is_refused(here):
    cloud(100, 6).write("a.laz")
    content = bytearray((here / "a.laz").read_bytes())
    start = laspy.LasHeader.read_from(io.BytesIO(content)).offset_to_point_data
    table = int.from_bytes(content[start : start + 8], "little")
    content[table + 4 : table + 8] = b"\xff" * 4
    (here / "a.laz").write_bytes(content)
    with refused("table of chunks is damaged"):
        ti.read_points("a.laz")
