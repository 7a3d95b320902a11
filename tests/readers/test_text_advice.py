"""Following a message of the readers gives the right rows."""

import re

import pandas as pd
import pytest
from support import refused, run, run_json

import tiledinterp as ti

SOME = "x,y,v\n0,0,298\n1,0,412\n0,1,560\n1,1,1104\n"
SEABASS = "/begin_header\n/below_detection_limit=-888\n/fields=x,y,v\n/end_header\n1,2,3\n4,5,-888\n"
ADVICE = re.compile(r"""pass (--\w+ (?:"[^"]*"|'[^']*'|[^\s,]*[^\s,.]))""")


def outcome(flags):
    facts = run_json(f"info t.txt --value v {flags}")
    return facts["points_used"], facts["values"]["v"]["range"], facts["notices"]


@pytest.mark.parametrize(
    ("content", "code", "count", "span"),
    [
        (SOME + "2,2,-0999.0\n3,3,-0999.9\n", 0, 4, [298, 1104]),
        (SOME + "2,2,-9999999.99999\n", 0, 4, [298, 1104]),
        (SOME + "2,2,-9999\n3,3,99999\n", 0, 4, [298, 1104]),
        (SOME + "2,2,1.23456e25\n", 0, 4, [298, 1104]),
        (SOME + "2,2,n.d.\n", 2, 4, [298, 1104]),
        (SOME + '2,2,12"\n', 2, 4, [298, 1104]),
        (SOME + "2,2,<0.5\n", 2, 5, [0.25, 1104]),
        ("x;y;v\n1;2;1,5\n1;3;2,5\n1;4;3.5\n", 2, 2, [1.5, 2.5]),
        (SEABASS, 0, 2, [0, 3]),
    ],
)
def test_flags_that_are_spelt_out(here, content, code, count, span):
    (here / "t.txt").write_text(content)
    flags = ADVICE.findall(" ".join(run("info t.txt --value v", code).output.split()))
    assert flags
    *found, notices = outcome(" ".join(flags))
    assert found == [count, span]
    assert not any("pass --" in message for message in notices)


@pytest.mark.parametrize(
    ("content", "first", "advice", "then", "expected"),
    [
        ("x;y;v\n1;2;1.234\n", {}, "--decimal ','", {"decimal": ","}, [1, 2, 1234]),
        ("x:y:v\n1.5:2.5:3.5\n", {}, "--delimiter", {"delimiter": ":"}, [1.5, 2.5, 3.5]),
        ("sep=a\nx;y;v\n1;2;3\n", {}, "t.txt, line 1: .a.*--delimiter", {"delimiter": ";"}, [1, 2, 3]),
        ("x,y,v\n1,2,3\n", {"delimiter": ";"}, "--delimiter", {"delimiter": ","}, [1, 2, 3]),
        ("x,y,v\n1,2,3\n", {"encoding": "utf-16"}, "--encoding", {"encoding": "utf-8"}, [1, 2, 3]),
        ("x,y,v\n23:30S,46:30W,1\n", {}, "--x and --y", {"x": "y", "y": "x"}, [-46.5, -23.5, 1]),
        ("a,b,v\n1,2,3\n", {}, "--x and --y", {"x": "a", "y": "b"}, [1, 2, 3]),
        ("x,y,u,v\n1,2,3,4\n", {}, "--value", {"values": "v"}, [1, 2, 4]),
        ("x,b,v\n1,2,3\n", {"x": "x", "values": "v", "crs": 32633}, "--y", {"y": "b"}, [1, 2, 3]),
        ("lon,lat,v\n1,2,3\n", {"crs": 32633}, "--crs, such as EPSG:4326", {"crs": "EPSG:4326"}, [1, 2, 3]),
    ],
)
def test_flags_that_need_a_choice(here, content, first, advice, then, expected):
    (here / "t.txt").write_text(content)
    with refused(advice):
        ti.read_points("t.txt", **first)
    points = ti.read_points("t.txt", **first | then)
    assert [*points.coords[0], *points.values["v"]] == expected


def test_censored_is_refused_where_it_does_not_apply(here):
    with refused("--censored .* does not apply"):
        ti.read_points(pd.DataFrame({"x": [1], "y": [2], "v": [3]}), censored="half")
    with refused("Choose from: half, limit, zero, drop"):
        ti.scan_points("t.txt", censored="some")
