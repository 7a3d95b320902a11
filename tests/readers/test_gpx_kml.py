"""GPX, KML and KMZ, and XML that is neither or is hostile."""

import zipfile
from pathlib import Path

import pytest
from support import notice, refused, run_json

import tiledinterp as ti
from tiledinterp.readers import places, xml_elements

GPX = """<?xml version="1.0" encoding="UTF-8"?>
<!-- from a <sounder> -->
<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">
<wpt lat="45.1" lon="14.2"><ele>410.5</ele><name>Côte</name></wpt>
<rte><rtept lat="45.2" lon="14.1"><ele>420</ele></rtept></rte>
<trk><trkseg>
<trkpt lat="45.3" lon="14.4"><ele>430</ele><extensions><g:More><g:depth>2.5</g:depth></g:More></extensions></trkpt>
</trkseg><trkseg><trkpt lon="14.3" lat="45.4"><ele> 440 </ele></trkpt></trkseg></trk>
</gpx>"""
TRACK = """<gx:Track><when>2020-01-01</when><when>2020-01-02</when>
<gx:coord>1 2 30</gx:coord><gx:coord>3 4 50</gx:coord>
<ExtendedData><SchemaData><gx:SimpleArrayData name="cu"><gx:value>7</gx:value><gx:value>8</gx:value>
</gx:SimpleArrayData></SchemaData></ExtendedData></gx:Track>"""


def point(position):
    return f"<Point><coordinates>{position}</coordinates></Point>"


def data(value):
    return f'<ExtendedData><Data name="cu"><value>{value}</value></Data></ExtendedData>'


def write_kml(*marks):
    content = "".join(f"<Placemark><name>{number}</name>{mark}</Placemark>" for number, mark in enumerate(marks))
    Path("a.kml").write_text(f"<kml><Document><Folder><name>Soil</name>{content}</Folder></Document></kml>")
    return "a.kml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_gpx(here, encoding):
    Path("a.gpx").write_text(f"\n{GPX}", encoding=encoding)
    points = ti.read_points("a.gpx", groups="name")
    assert points.coords.tolist() == [[14.2, 45.1], [14.1, 45.2], [14.4, 45.3], [14.3, 45.4]]
    assert (points.values["ele"].tolist(), points.crs.to_epsg()) == ([410.5, 420, 430, 440], 4326)
    assert points.groups[0] == "Côte"


def test_gpx_tables_extensions_and_segments(here):
    Path("a.gpx").write_text(GPX, encoding="utf-8")
    assert ti.read_points("a.gpx", table="tracks", groups="segment").groups.tolist() == ["1", "2"]
    assert run_json("info a.gpx --table routes")["values"]["ele"]["range"] == [420, 420]
    with notice("3 rows without a value"):
        assert ti.read_points("a.gpx", values="depth").values["depth"].tolist() == [2.5]


@pytest.mark.parametrize("piece", [2, 2**18])
def test_kml_whatever_the_pieces(here, monkeypatch, piece):
    monkeypatch.setattr(places, "BATCH_ROWS", piece)
    monkeypatch.setattr(xml_elements, "_BLOCK", piece)
    write_kml(
        data(1.5) + point("\n 10, 50, 0 "),
        f'<ExtendedData><SchemaData><SimpleData name="cu">2</SimpleData></SchemaData></ExtendedData>{point("11,51")}',
        f"<description><![CDATA[<table><tr><td>cu</td><td>3</td></tr></table>]]></description>{point('12,52')}",
        f"{data(4)}<MultiGeometry>{point('13,53')}{point('14,54')}</MultiGeometry>",
        "<LineString><coordinates>1,2 3,4</coordinates></LineString>",
        TRACK,
    )
    with notice("1 row of lines or polygons"):
        points = ti.read_points("a.kml")
    assert points.coords.tolist() == [[10, 50], [11, 51], [12, 52], [13, 53], [14, 54], [1, 2], [3, 4]]
    assert points.values["cu"].tolist() == [1.5, 2, 3, 4, 4, 7, 8]


def test_kmz_of_altitudes(here):
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.write(write_kml(point("10,50,5"), point("11,51,6")), "doc.kml")
        archive.writestr("files/pin.gif", "GIF89a")
    assert ti.read_points("a.kmz").values["altitude"].tolist() == [5, 6]


def test_advice_on_fields(here):
    write_kml(data("1,234") + point("10.5,50"), data("2,500") + point("11,51"), data("lost") + point("12,52"))
    with refused("point 1.*--decimal ','"):
        ti.read_points("a.kml")
    with refused('point 3.*--nodata "lost"'):
        ti.read_points("a.kml", decimal=",")
    assert run_json("info a.kml --decimal , --nodata lost")["values"]["cu"]["range"] == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><gpx>&b;</gpx>', 'entity "a"'),
        ('<!DOCTYPE gpx [<!ENTITY a SYSTEM "other.txt">]><gpx>&a;</gpx>', 'entity "a"'),
        ('<!DOCTYPE gpx SYSTEM "other.dtd"><gpx>&a;</gpx>', 'entity "a"'),
        ("<gpx>" + "<a>" * 1000, "deep"),
        (GPX[:-20], "line 8, is not well-formed"),
        ('<?xml version="1.0" encoding="hex"?><gpx/>', "--encoding utf-8"),
        (f"<kml><Placemark>{point('10,5,50,5')}</Placemark></kml>", "with decimal points"),
        ("<kml><Placemark><Polygon/></Placemark></kml>", "no placemarks that are points"),
    ],
)
def test_refusals(here, content, message):
    Path("a.xml").write_text(content, encoding="utf-8")
    with refused(message):
        ti.read_points("a.xml")
