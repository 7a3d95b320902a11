"""Choosing rows, and the notices that advise it."""

import re
import shlex

import laspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, notice, quiet, refused, run, run_json

import tiledinterp as ti

pytestmark = pytest.mark.usefixtures("here")

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": np.arange(40.0),
        "y": RANDOM.uniform(0, 40, 40).round(2),
        "v": RANDOM.normal(size=40).round(3),
        "a": RANDOM.choice([0, 1, 2, 3, np.nan], 40),
        "b": RANDOM.integers(0, 4, 40),
        "rock": RANDOM.choice(["clay", "o'shale", "sand"], 40),
        "day": pd.date_range("2019-12-20", periods=40),
    }
)


def chosen(source, where, **options):
    with quiet():
        try:
            return ti.read_points(source, values="v", where=where, **options).coords[:, 0].tolist()
        except ti.InputError as error:
            if "no valid points" not in str(error):
                raise
    return []


NUMBERS = st.sampled_from(["0", "1", "2", "2.5", "-1", "3e0"])
COMPARISONS = st.one_of(
    st.builds(
        "{} {} {}".format,
        st.sampled_from("abv"),
        st.sampled_from(["==", "!=", "<", "<=", ">", ">="]),
        NUMBERS | st.sampled_from("ab"),
    ),
    st.builds("{} < {} <= {}".format, NUMBERS, st.sampled_from("ab"), NUMBERS),
    st.builds("{} {} [{}, {}]".format, st.sampled_from("ab"), st.sampled_from(["in", "not in"]), NUMBERS, NUMBERS),
    st.sampled_from(["rock == 'clay'", "rock not in ['sand', 'clay']", "rock > 'o'", "day >= '2020-01-05'"]),
)
CONDITIONS = st.recursive(
    COMPARISONS,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds("not ({})".format, inner)
        | st.builds("({})".format, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(CONDITIONS)
def test_rows_are_those_that_pandas_picks(where):
    assert chosen(TABLE, where) == TABLE.query(where, engine="python").x.tolist()


WORDS = [*"()[],&<>=!'\"`-.", "a", "rock", "day", "x", "and", "or", "not", "in", "1", "1e999", "2020-13-45", "'é'", " "]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(WORDS) | COMPARISONS | st.text(max_size=2), min_size=1, max_size=7), st.booleans())
def test_any_text_picks_rows_or_is_refused(words, spaced):
    try:
        rows = chosen(TABLE, (" " if spaced else "").join(words))
    except ti.InputError as error:
        assert "where" in str(error)
    else:
        assert set(rows) <= set(TABLE.x)


def write_las(path):
    cloud = laspy.create(point_format=6)
    cloud.header.scales = [0.001] * 3
    cloud.add_extra_dims([laspy.ExtraBytesParams(name, "f8") for name in "vab"])
    for name in "xyvab":
        cloud[name] = TABLE[name].to_numpy()
    cloud.write(path)


def write_geopackage(path):
    import geopandas

    geopandas.GeoDataFrame(TABLE[["v", "a", "b"]], geometry=geopandas.points_from_xy(TABLE.x, TABLE.y)).to_file(path)


WRITERS = {
    "a.csv": lambda path: TABLE.to_csv(path, index=False),
    "b.csv": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=","),
    "a.parquet": TABLE.to_parquet,
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "a.nc": TABLE.to_xarray().to_netcdf,
    "a.las": write_las,
    "a.gpkg": write_geopackage,
}


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("path", WRITERS)
def test_every_reader_and_both_data_paths(path):
    WRITERS[path](path)
    where = "(a >= 1 or b == 0) and not v > 1"
    wanted = TABLE.query(where)
    grid = ti.Grid((0, 40, 0, 40), 4)
    expected = ti.interpolate(ti.Points(wanted[["x", "y"]], wanted.v), grid, "shepard").value
    for data_path in ("broadcast", "partitioned"):
        with notice(f"Dropped {40 - len(wanted)} rows ruled out by --where"):
            stream = ti.scan_points(path, values="v", where=where)
            assert_same(ti.interpolate(stream, grid, "shepard", data_path=data_path).v.values, expected.values)


@pytest.mark.parametrize("path", ["a.csv", "a.parquet", "a.xlsx", "a.nc"])
@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("day == 2019", TABLE.day.dt.year == 2019),
        ("day > 2020-01-03 and day <= '9 Jan 2020'", TABLE.day.between("2020-01-04", "2020-01-09")),
        ("ROCK = 'o''shale'", TABLE.rock == "o'shale"),
        ('"rock" <> "clay" AND `b` & 2 == 0', (TABLE.rock != "clay") & (TABLE.b < 2)),
        ("a == ''", TABLE.a.isna()),
        ("b in ('1', 3,)", TABLE.b.isin([1, 3])),
    ],
)
def test_dates_texts_and_bits(path, where, rows):
    WRITERS[path](path)
    assert chosen(path, where) == TABLE.x[rows].tolist()


def test_a_column_may_be_tested_and_label_the_rows_too():
    TABLE.to_csv("a.csv", index=False)
    assert chosen("a.csv", "b >= 2 and a < 2", by="b", groups="a") == TABLE.query("b >= 2 and a < 2").x.tolist()


def test_single_precision_equals_the_number_as_written():
    table = pd.DataFrame({"x": [0, 1, 2], "y": 0, "v": 1, "q": np.float32([0.1, 0.7, 0.75])})
    assert (chosen(table, "q == 0.1"), chosen(table, "q >= 0.7")) == ([0], [1, 2])


def test_steps_that_are_ruled_out_are_left_out_in_any_calendar():
    days = xr.date_range("2000-02-28", periods=5, calendar="360_day", use_cftime=True)
    stations = xr.Dataset(
        {"v": (("time", "n"), np.ones((5, 2)))}, {"time": days, "x": ("n", [0, 1]), "y": ("n", [0, 1])}
    )
    with quiet():
        result = stations.tiledinterp.interpolate(method="nearest", where="time >= '2000-02-30'")
    assert result.time.values.tolist() == days[2:].tolist()


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("__import__('os').system('true')", "where a comparison"),
        ("a > 1 && b < 2", 'Join comparisons with "and"'),
        ("rock == clay", "in quotes, as in 'clay'"),
        ("rock > 3", 'holds "clay"'),
        ("b == 'clay'", "holds numbers"),
        ("day > 1.5", "a year, or with a date"),
        ("rock > '2020-01-31'", "holds no dates"),
        ("1 < 2", "two constants"),
        ("(" * 500 + "a", "levels deep"),
        ("a >", "ends where"),
        ("a > 99", "ruled out by --where. Check the condition"),
    ],
)
def test_refusals(where, message):
    with refused(message):
        ti.read_points(TABLE, values="v", where=where)


def test_job_files_and_other_commands_take_it(here):
    TABLE.to_csv("a.csv", index=False)
    (here / "job.toml").write_text('version = 1\ninputs = "a.csv"\noutput = "a.zarr"\nvalues = "v"\nwhere = "b < 2"\n')
    count = int((TABLE.b < 2).sum())
    assert run_json("run job.toml --dry-run")["points_used"] == count
    assert run_json("info a.csv --value v --where 'b < 2'")["points_used"] == count


GHRSST = {
    "flag_values": list(range(6)),
    "flag_meanings": "no_data bad_data worst_quality low_quality acceptable_quality best",
}


@pytest.mark.parametrize(
    ("name", "good", "bad", "attributes"),
    [
        ("quality_level", 5, 2, GHRSST),
        ("quality_level", 4, 1, None),
        ("qa_value", 0.9, 0.3, None),
        ("V_FLAG_W", 2, 4, None),
        ("QC flag", 0, 1, None),
        ("v_quality", "good", "suspect", None),
        ("flag", "", "X", None),
        ("qc_field", 0, 2, {"flag_masks": [3, 3, 3], "flag_values": [0, 1, 2], "flag_meanings": "success dark hot"}),
        ("qc_bits", 0, 4, {"flag_masks": [1, 4], "flag_meanings": "good_light sensor_failure"}),
    ],
)
def test_the_advised_condition_drops_the_flagged_rows(name, good, bad, attributes):
    table = TABLE[["x", "y", "v"]].assign(**{name: np.where(TABLE.x % 7 == 3, bad, good)})
    dataset = table.to_xarray()
    dataset[name].attrs = attributes or {}
    path = "a.nc" if attributes else "a.csv"
    dataset.to_netcdf(path) if attributes else table.to_csv(path, index=False)

    (advice,) = re.findall(r"pass (--where .*) \(where", " ".join(run(f"info {path} --value v").stderr.split()))
    assert chosen(path, shlex.split(advice)[1]) == TABLE.x[TABLE.x % 7 != 3].tolist()
    assert "--where " not in run(f"info {path} --value v {advice}").stderr.replace("by --where", "")


def test_flags_that_mark_nothing_gridded_give_no_notice():
    table = TABLE[["x", "y", "v"]].assign(qc=1, quality=TABLE.y, other=1.0, other_qc=TABLE.b, V_FLAG_W=2)
    assert len(ti.read_points(table, values="v")) == 40


def test_a_word_among_numeric_flags_stops_nothing(here):
    (here / "a.csv").write_text("x,y,v,qc\n" + "0,0,1,1\n" * 20_000 + "1,1,2,checked\n1,2,2,4\n")
    with notice('--where "qc == 1"'):
        assert len(ti.read_points("a.csv", values="v")) == 20_002
