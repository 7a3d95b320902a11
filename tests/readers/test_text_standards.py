"""What text files say about themselves is used. The layouts are real, and the numbers are invented."""

import numpy as np
import pytest
from support import notice, quiet, refused, run_json

import tiledinterp as ti
from tiledinterp.core.notices import collect_notices

ICARTT = """21, 1001, V02_2016
Doe, Jo
Some Lab
Ozone on a small aircraft
TRIAL
1, 1
2020, 05, 04, 2020, 06, 01
1
Time_Start, seconds
3
1, 1, 0.1
-9999, -9999, -999999
Latitude, degN
Longitude, degE
O3, ppbv, Gas_O3_insitu, ozone
0
4
ULOD_FLAG: -7777
LLOD_FLAG: -8888
LLOD_VALUE: N/A, N/A, 2
Time_Start, Latitude, Longitude, O3
36000, 37.1, -76.4, 412
36001, 37.2, -76.3, -8888
36002, 37.3, -76.2, -999999
36003, 37.4, -76.1, -7777
36004, 37.5, -76.0, 431
"""
SEABASS = """/begin_header
/north_latitude=31.5[DEG]
/south_latitude=31.5[DEG]
/east_longitude=-64.5[DEG]
/west_longitude=-64.5[DEG]
! a 12" filter, 1 2 3
/missing=-999
/below_detection_limit=-888
/delimiter=space
/fields=time,lat,lon,chl
/units=hh:mm:ss,degrees,degrees,mg/m^3
/end_header
16:30:00 31.3 -64.7 0.25
16:40:00 31.4 -64.6 -999.0
16:50:00 31.6 -64.4 -888
"""
ODV = """//<MetaVariable>label="Ship" value_type="TEXT"</MetaVariable>
Cruise|Station|Type|Longitude [degrees_east]|Latitude [degrees_north]|Ship|Depth [m]|QF|Temp [degC]|QV:SEADATANET
C1|1|B|7.1|54.2|Alk|0|0|15.1|1
||||||10|0|40|4
||||||20|8|10.2|1
||||||30|0|9.5
//<History>edited</History>
C1|2|B||||0|0|14.6|1
||||||10|0|12.9|1
C1|3|B|7.5|55.1|Tern|0|0|14.2|1
""".replace("|", "\t")
ERDDAP = """station,longitude,latitude,psal,psal_qc
,degrees_east,degrees_north,1e-3,
a,-61.3,41.5,33.1,1
b,-61.1,41.4,2.0,4
c,-60.9,41.1,NaN,9
"""
RDB = """# gauges
agency_cd|lat_va|long_va|dec_lat_va|dec_long_va|alt_va
5s|11s|12s|16s|16s|8s
XXXX|363000|0813000|36.5|-81.5| 2550.00
XXXX|371500|0811500|37.25|-81.25
""".replace("|", "\t")
M77T_NAMES = "SURVEY_ID|TIMEZONE|DATE|TIME|LAT|LON|POS_TYPE|NAV_QUALCO|BAT_TTIME|CORR_DEPTH|BAT_CPCO|BAT_TYPCO\n"
M77T_ROWS = "X1|0|19990304|1200|10.5|-30.5|1\nX1|0|19990304|1201|10.6|-30.4|1|||4100\n"
GHCN = """XX01  17.1 -61.7   10.1    NORTH POINT FIELD
XX02  17.2 -61.6   19.2 AB 100 MILE HOUSE      GSN     41196
XX03  17.3 -61.5   34.0    MILL #2, UPPER              41194
XX04  17.4 -61.4   26.8
"""


@pytest.fixture
def read(here):
    def reader(content, **options):
        (here / "t.txt").write_text(content)
        return ti.read_points("t.txt", **options)

    return reader


def rows(points):
    return np.column_stack([points.coords, *points.values.values()]).tolist()


def test_icartt(read):
    with quiet():
        points = read(ICARTT, values="O3")
        assert rows(read(ICARTT, values="O3", censored="half"))[1] == [-76.3, 37.2, 1]
        assert rows(read(ICARTT.replace("21, 1001", "23, 1001"), values="O3")) == rows(points)
    assert rows(points) == [[-76.4, 37.1, 41.2], [-76, 37.5, 43.1]]
    assert points.dropped == {"below the detection limit": 1, "above the detection limit": 1, "without a value": 1}
    assert points.attributes["O3"] == {"units": "ppbv"}
    with refused("layout 2110.*Export"):
        read(ICARTT.replace("1001", "2110"))
    with refused("scale factor"):
        read(ICARTT.replace("1, 1, 0.1", "1, 1"))


def test_seabass(read):
    with quiet():
        points = read(SEABASS)
        cast = read(SEABASS.replace("time,lat,lon", "time,depth,wt"), z="depth", values="chl")
    assert rows(points) == [[-64.7, 31.3, 0.25]] and points.attributes["chl"] == {"units": "mg/m^3"}
    assert points.dropped == {"below the detection limit": 1, "without a value": 1}
    assert rows(cast) == [[-64.5, 31.5, 31.3, 0.25]]
    with collect_notices() as notices:
        read(SEABASS, censored="half", crs=4326)
    assert "does not give the detection limit" in notices[0]


def test_odv(read):
    with quiet():
        points = read("Cruise report\n" + ODV, z="Depth", values="Temp", groups="Ship")
    assert rows(points) == [[7.1, 54.2, 0, 15.1], [7.1, 54.2, 30, 9.5], [7.5, 55.1, 0, 14.2]]
    assert list(points.groups) == ["Alk", "Alk", "Tern"]
    assert points.dropped == {"flagged as bad": 2, "without coordinates": 2}
    with notice("Dropped"), notice("--where '`QV:SEADATANET` != 3'"):
        read(ODV.replace("40\t4", "40\t3"), values="Temp", z="Depth", crs=4326)
    with notice("Dropped"), notice('"QV:OURS" holds flags that the input does not explain'):
        read(ODV.replace("SEADATANET", "OURS"), values="Temp", crs=4326)


def test_erddap(read):
    with quiet():
        points = read(ERDDAP)
    assert rows(points) == [[-61.3, 41.5, 33.1]] and points.attributes["psal"] == {"units": "1e-3"}
    assert points.dropped == {"flagged as bad": 1, "without a value": 1}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (RDB, {"values": "alt_va"}, [[-81.5, 36.5, 2550]]),
        ("Gauges\n" + RDB.replace("\t", ","), {"values": "alt_va"}, [[-81.5, 36.5, 2550]]),
        ((M77T_NAMES + M77T_ROWS).replace("|", "\t"), {"values": "CORR_DEPTH"}, [[-30.4, 10.6, 4100]]),
        (M77T_ROWS.replace("|", "\t"), {"values": "CORR_DEPTH"}, [[-30.4, 10.6, 4100]]),
        ("x\ty\tv\tw\tnote\nm\tm\tK\n1\t2\n3\t4\t5\n6\t7\t\t8\n", {"values": "v"}, [[3, 4, 5]]),
        ("# Missing value: -99\nx,y,v\n1,2,-99\n3,4,5\n", {}, [[3, 4, 5]]),
    ],
)
def test_rows_without_their_value_are_counted(read, content, options, expected):
    with notice("Dropped . rows? without a value"):
        assert rows(read(content, crs=4326, **options)) == expected


def test_descriptions_of_several_words(read):
    assert read(GHCN, x="3", y="2", values="4").values["value"].tolist() == [10.1, 19.2, 34, 26.8]
    points = read("x y v site\n1 2 3 Vila Nova\n4 5 6 Porto Velho\n7 8 9 Serra\n", groups="site")
    assert list(points.groups) == ["Vila Nova", "Porto Velho", "Serra"]
    assert len(read("x y v site\n" + "1 2 3 Serra\n" * 20_000 + "4 5 6 Vila Nova\n")) == 20_001


@pytest.mark.parametrize(
    "content",
    [
        "# Columns: lat, lon, v\n54.5 7.25 3\n",
        "# Columns: lat, lon, v\n54.5,7.25,3\n",
        "# lat, lon, v\n54.5 7.25 3\n",
        "% LAT_GROUND LON_GROUND v\n54.5 7.25 3\n",
        "# lat lon v\n# degrees_north degrees_east K\n54.5 7.25 3\n",
        "# Column 1: latitude\n# Column 2: longitude\n# Column 3: v\n54.5 7.25 3\n",
        "//Y,X,v\n1\n54.5,7.25,3\n",
        "lat_deg,lat_min,lon_deg,lon_min,v\n54,30.0,7,15.0,3\n",
        "Lat deg,min,sec,N/S,Lon deg,min,sec,E/W,v\n54,29,60,N,7,15,0,E,3\n",
        "lat,lon,v\ndegrees,degs,K\n54.5,7.25,3\n",
        "Lat (degrees),Lon (degrees),v\n54.5,7.25,3\n",
        "lat_deg,lon_deg,lat_min,lon_min,v\n54,7,30,15,3\n",
        "Scale 1 2500\nSurvey of the bay\nlon lat v code day\n7.25 54.5 3 GS 2020/03/04\n",
        "v,lat,lon\n1,degrees_north,degrees_east\n3,54.5,7.25\n",
        "lat,type,lon,v\n54.5,S,7.25,3\n",
        "Lat (N/S),Lon (+E -W),v\n54.5,7.25,3\n",
        "time,well,lat,lon,v\n00:14:31,W1,54.5,7.25,3\n",
        'site,lon,lat,v\n"Ribeira\nde Cima",7.25,54.5,3\n',
        '"site\nname",lon,lat,v\nA,7.25,54.5,3\n',
        'lon,lat,v,"site\nname"\n7.25,54.5,3,A\n',
    ],
)
def test_names_are_found_and_clean_data_get_no_notice(read, content):
    with collect_notices() as notices:
        points = read(content, crs=4326)
    assert (rows(points), points.names, notices) == ([[7.25, 54.5, 3]], ["v"], [])


@pytest.mark.parametrize(
    "content",
    [
        "Lat (deg S),Long (deg W),v\n0.5,46.25,3\n",
        "Latitude (S),Longitude (W),v\n-0.5,-46.25,3\n",
        "lat_S,lon_W,v\n0.5,46.25,3\n",
        "lat,lon,v\ndegrees_south,degW,K\n0.5,46.25,3\n",
        "lat,a,lon,b,v\n0.5,S,46.25,W,3\n",
        "lat,lon,v,lat_hem,lon_hem\n0.5,-46.25,3,South,West\n",
        "lat_deg,lat_min,lon_deg,lon_min,v\n-0,30,-46,15,3\n",
        "LatD,LatM,NS,LonD,LonM,EW,v\n0,30,S,46,15,W,3\n",
    ],
)
def test_hemispheres(read, content):
    axes = {"x": "LonD", "y": "LatD"} if "LatD" in content else {}
    with quiet():
        assert rows(read(content, crs=4326, **axes)) == [[-46.25, -0.5, 3]]


def test_one_odd_cell_does_not_hide_the_minutes(read):
    with quiet():
        points = read("v,lon_min,lon_deg,lat_min,lat_deg\n3,15,7,30,54\n4,45,7,45,54\n5,15,7,75,54\n")
    assert rows(points) == [[7.25, 54.5, 3], [7.75, 54.75, 4]] and points.dropped == {"without coordinates": 1}


def test_minima_are_not_minutes(read):
    content = "lat,lat_min,lat_max,lon,v\n54,53,55,7,3\n"
    assert rows(read(content, values="v", crs=4326)) == [[7, 54, 3]]


def test_a_column_may_be_named_for_its_place(read):
    assert read("x,y,3\n1,2,7\n").values["3"].tolist() == [7]


def test_markers_are_trimmed_before_the_layout_is_judged(read):
    with quiet():
        assert rows(read("x,y,v\n1,2,bad\n1,3,bad\n3,4,5\n", nodata=" bad ")) == [[3, 4, 5]]


@pytest.mark.parametrize("marker", ["1e20", "1.00000002e20", "9.999e20", "-1e22", "1e30", "1e31", "1.70141e38"])
def test_huge_markers_are_dropped(read, marker):
    with notice("Dropped 1 row without a value"):
        assert rows(read(f"1 2 3\n4 5 {marker}\n")) == [[1, 2, 3]]


def test_huge_values_are_kept_in_every_block(read, monkeypatch):
    content = "0 0 5e19\n0 1 1e20\n1 0 -1e22\n1 1 3e20\n2 0 1e31\n2 1 1e20\n"
    for block in (2**20, 9):
        monkeypatch.setattr("tiledinterp.readers.text._BLOCK", block)
        with notice("Dropped 2 rows"):
            assert read(content).values["value"].tolist() == [5e19, 1e20, 3e20, 1e20]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("half", [500, 0.25, 2]), ("limit", [500, 0.5, 2]), ("zero", [500, 0, 2]), ("drop", [2])],
)
def test_censored_assays(read, rule, expected):
    with quiet():
        points = read("au;x;y\n>500;1;2\n< 0,5;3;4\n2;5;6\n", censored=rule)
    assert points.values["au"].tolist() == expected
    assert points.dropped.get("below the detection limit", 0) == (rule == "drop")


@pytest.mark.parametrize(
    ("content", "described"),
    [
        ("x,y,au,cu\n1,2,<0.5,7\n3,4,1,8\n", ["cu"]),
        ("x,y,au\n1,2,<0.5\n3,4,1\n", []),
        ("x,y,id,cu\n1,2,10,7\n3,4,10b,8\n", ["cu"]),
        ("x,y,rock\n1,2,tuff\n3,4,lava\n", []),
    ],
)
def test_bare_info_describes_any_table_with_coordinates(here, content, described):
    (here / "t.csv").write_text(content)
    facts = run_json("info t.csv")
    assert (facts["points_used"], facts["bounds"], list(facts["values"])) == (2, [1, 3, 2, 4], described)
