"""Files of one input that differ in their units, CRS, time or line labels."""

import io

import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from support import assert_same, notice, quiet, refused, run, run_json

import tiledinterp as ti

pytestmark = pytest.mark.usefixtures("here")
both_paths = pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])

US_FOOT = 1200 / 3937
PLACES = np.random.default_rng(0).uniform([5, 50], [9, 53], (30, 2))


def write(path, values, places=PLACES, coords=None, **attributes):
    """Write `values` (..., cell), whose leading dimensions are the `coords` that are lists."""
    dims = [name for name, labels in (coords or {}).items() if np.ndim(labels[1] if type(labels) is tuple else labels)]
    lon, lat = (
        ("cell", axis, {"units": f"degrees_{way}"}) for axis, way in zip(places.T, ("east", "north"), strict=True)
    )
    xr.Dataset({"t": ((*dims, "cell"), values, attributes)}, {"lon": lon, "lat": lat} | (coords or {})).to_netcdf(path)


def gridded(arguments):
    run(f"grid {arguments} --method shepard -o out.zarr --overwrite")
    return xr.open_zarr("out.zarr").load()


@both_paths
@pytest.mark.parametrize(
    ("first", "second", "convert"),
    [
        ("degC", "K", lambda t: t + 273.15),
        ("deg C", "Fahrenheit", lambda t: 1.8 * t + 32),
        ("m", "ft", lambda t: t / 0.3048),
        ("mb", "Pa", lambda t: 100 * t),
        ("m s-1", "km/h", lambda t: 3.6 * t),
    ],
)
def test_values_take_the_unit_of_the_first_file(data_path, first, second, convert):
    values = PLACES.sum(axis=1)
    write("whole.nc", values)
    write("a.nc", values[:10], PLACES[:10], units=first)
    write("b.nc", convert(values[10:]), PLACES[10:], units=second)
    result = gridded(f"a.nc b.nc --data-path {data_path}").t
    assert result.units == first
    assert_same(result.values, gridded("whole.nc").t.values)


def test_units_are_converted_with_a_notice_or_refused():
    units = {"c": "degC", "celsius": "degrees_Celsius", "k": "K", "m": "m", "odd": "furlongs of fog", "plain": ""}
    for number, (name, unit) in enumerate(units.items()):
        write(f"{name}.nc", np.ones(30), PLACES + number, units=unit)
    assert len(ti.read_points(["c.nc", "celsius.nc", "plain.nc"])) == 90
    with notice('"t" is converted from K to degC'):
        ti.read_points(["c.nc", "k.nc"])
    with notice("not both understood"):
        ti.read_points(["c.nc", "odd.nc"])
    with refused("do not convert"):
        ti.read_points(["c.nc", "m.nc"])
    with refused("put one first that states it"):
        ti.read_points(["plain.nc", "c.nc", "k.nc"])


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        ("psu", "1", ""),
        ("ppt", "1e-3", ""),
        ("m", "Meters (MLLW)", ""),
        ("mm", "kg m-2", ""),
        ("K", "degC", "SST anomaly"),
    ],
)
def test_units_that_mean_the_same_leave_the_numbers_alone(first, second, name):
    write("a.nc", np.full(30, 35.0), units=first)
    write("b.nc", np.full(30, 35.0), PLACES + 1, units=second, long_name=name)
    assert set(ti.read_points("?.nc").values["t"]) == {35}


def test_names_that_differ_in_their_unit_are_one_column(here):
    (here / "a.csv").write_text("x,y,Depth (m)\n0,0,1\n")
    (here / "b.csv").write_text("x,y,DEPTH [ft]\n1,1,100\n")
    with notice("converted from ft to m"):
        assert ti.read_points("?.csv").values["Depth (m)"] == pytest.approx([1, 30.48])


def test_z_and_weights_follow_the_unit_in_a_row_or_a_name(here):
    (here / "a.csv").write_text("x,y,depth,v,w\nm,m,m,m,\n0,0,10,1,4\n1,1,20,2,4\n")
    (here / "b.csv").write_text("x,y,depth (ft),v,w\nkm,km,,cm,\n2,2,100,300,1\n3,3,200,400,1\n")
    with notice("is converted"):
        points = ti.read_points(["a.csv", "b.csv"], z="depth", values="v", weights="w")
    assert points.coords[2] == pytest.approx([2000, 2000, 30.48])
    assert (points.values["v"][2], points.weights[2]) == pytest.approx((3, 1e4))


def write_tile(path, crs, east, height):
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.add_crs(pyproj.CRS(crs))
    cloud.header.offsets, cloud.header.scales = [5e5, 4.9e6, 0], [0.01, 0.01, 0.0001]
    cloud.x, cloud.y, cloud.z = 5e5 + east + PLACES[:, 0], 4.9e6 + PLACES[:, 1], np.full(30, height)
    cloud.write(path)


@both_paths
def test_heights_take_the_vertical_unit_of_the_crs(data_path):
    write_tile("ft.las", "EPSG:26910+6360", 0, 100 / US_FOOT)
    write_tile("m.las", "EPSG:26910+5703", 10, 100)
    for inputs, height, unit in [
        ("ft.las --to-crs EPSG:26910+5703", 100, "m"),
        ("ft.las --to-crs EPSG:26910+6357", -100, "m"),  # depths
        ("ft.las --to-crs EPSG:32610", 100 / US_FOOT, "US_survey_foot"),
        ("m.las ft.las", 100, "m"),
        ("ft.las m.las --to-crs EPSG:26910+5703", 100, "m"),
    ]:
        result = gridded(f"{inputs} --data-path {data_path}").z
        assert (result.units, result.min().item(), result.max().item()) == (
            unit,
            *[pytest.approx(height, abs=1e-3)] * 2,
        )
    volume = gridded(f"ft.las --z z --value intensity --spacing 1 --to-crs EPSG:26910+5703 --data-path {data_path}")
    assert (volume.z.units, volume.z.mean().item()) == ("m", pytest.approx(100, abs=1))


def test_heights_that_cannot_be_converted_give_a_notice():
    points = ti.Points([[5e5, 4.9e6]], {"z": [3.0]}, crs="EPSG:26910+5703")
    with notice("not shifted from North American Vertical Datum 1988 to EGM96"):
        assert points.to_crs("EPSG:26910+5773").values["z"].tolist() == [3]
    with notice('does not give the unit of "z"'):
        ti.Points([[6e6, 2e6]], {"z": [3.0]}, crs=2227).to_crs("EPSG:26910+5703")


def write_zones():
    import geopandas

    whole = geopandas.GeoDataFrame({"v": PLACES[:, 1]}, geometry=geopandas.points_from_xy(*PLACES.T), crs=4258)
    whole.to_file("whole.gpkg")
    whole[:12].to_crs(25831).to_file("a.gpkg")
    whole[12:].to_crs(25832).to_file("b.gpkg")


@both_paths
def test_each_file_is_reprojected(data_path):
    write_zones()
    for crs, flag in ((25831, ""), (3035, "--to-crs 3035")):
        result = gridded(f"a.gpkg b.gpkg {flag} --data-path {data_path}")
        assert ti.Grid.like(result).crs.to_epsg() == crs
        assert_same(result.v.values, gridded(f"whole.gpkg --to-crs {crs}").v.values)


def test_files_in_two_systems_are_one_job_on_both_paths():
    write_zones()
    assert "are reprojected to EPSG:25831" in run("grid a.gpkg b.gpkg -o a.zarr --method nearest").stderr
    assert run_json("grid a.gpkg b.gpkg -o a.zarr --method nearest --data-path partitioned")["tiles_computed"] == 0
    pd.DataFrame({"x": [1], "y": [2], "v": [3]}).to_csv("c.csv", index=False)
    with refused("c.csv declares no CRS"):
        ti.read_points(["a.gpkg", "c.csv"])


@both_paths
@pytest.mark.parametrize("is_scalar", [False, True])
def test_files_with_one_time_each_are_steps(data_path, is_scalar):
    days = pd.date_range("2021-03-01", periods=3)
    for number, day in enumerate(days):
        values = np.full(30, 10.0 * number)
        write(f"day{number}.nc", values if is_scalar else [values], coords={"time": day if is_scalar else [day]})
    result = gridded(f"day2.nc day0.nc day1.nc --data-path {data_path}").t
    assert result.time.values.tolist() == days.values.astype("M8[ns]").tolist()
    assert_same(result.mean(["x", "y"]).values, [0, 10, 20])
    assert_same(gridded("day*.nc --by none").t.mean().values, 10)
    assert gridded("day0.nc").t.dims == ("y", "x")


def test_a_day_joins_a_month_and_tiles_of_one_day_stay_a_map():
    days = pd.date_range("2021-03-01", periods=3)
    write("a.nc", np.ones((1, 30)), coords={"time": days[:1]})
    write("b.nc", np.ones((2, 30)), coords={"time": days[1:]})
    write("c.nc", np.ones((1, 30)), PLACES + 9, coords={"time": days[:1]})
    write("d.nc", np.ones((1, 30)), PLACES + 9, coords={"time": days[1:2]})
    assert gridded("a.nc b.nc").sizes["time"] == gridded("b.nc a.nc").sizes["time"] == 3
    assert ti.read_points(["a.nc", "c.nc"]).by == {}
    with notice("cover different areas.*--by none"):
        ti.read_points(["a.nc", "d.nc"])


@pytest.mark.parametrize("layout", ["a dimension of its own", "an unlisted scalar", "text"])
def test_a_files_time_need_not_be_a_coordinate_of_its_values(layout):
    for day in (1, 2):
        write("plain.nc", np.full(30, day))
        stamp = {"units": "days since 2020-01-01"}
        with xr.open_dataset("plain.nc") as plain:
            {
                "a dimension of its own": plain.assign_coords(time=("time", [day], stamp)),
                "an unlisted scalar": plain.assign(time=((), day, stamp)),
                "text": plain.expand_dims("Time").assign(xtime=("Time", np.array([f"2020-01-0{day}_00:00:00  "], "S"))),
            }[layout].to_netcdf(f"day{day}.nc")
    assert gridded("day?.nc").t.mean(["x", "y"]).values == pytest.approx([1, 2])


def test_files_that_repeat_their_places_without_a_time_are_pointed_out():
    write("a.nc", np.zeros(30))
    write("b.nc", np.ones(30))
    with notice("hold the same places.*--by file"):
        ti.read_points("?.nc")
    assert len(ti.read_points("?.nc", by="none")) == 60


def test_casts_in_files_of_their_own_make_one_map():
    for number, day in enumerate(pd.date_range("2021-03-01", periods=3)):
        write(f"cast{number}.nc", [[1.0]], PLACES[[number]], coords={"time": [day]})
    assert ti.read_points("cast*.nc").by == {}


def test_levels_take_one_unit_and_calendars_must_agree():
    write("a.nc", np.ones((2, 30)), coords={"level": ("level", [850.0, 500], {"units": "hPa"})})
    write("b.nc", np.ones((2, 30)), coords={"level": ("level", [5e4, 3e4], {"units": "Pa"})})
    assert gridded("a.nc b.nc").level.values.tolist() == [300, 500, 850]
    for calendar in ("noleap", "360_day"):
        time = ("time", [0, 1], {"units": "days since 2000-01-01", "calendar": calendar})
        write(f"{calendar}.nc", np.ones((2, 30)), coords={"time": time})
    with refused("different calendars"):
        ti.read_points(["noleap.nc", "360_day.nc"])


def survey(offset, *, northward):
    along, line = (part.ravel() for part in np.meshgrid(np.arange(0, 1001.0, 20), np.arange(1, 6)))
    x, y = (200 * line - 90, along) if northward else (along, 200 * line - 100)
    return pd.DataFrame({"x": x, "y": y, "line": line, "g": 0.01 * x + 0.02 * y + offset})


def offsets(arguments):
    return pd.read_csv(io.StringIO(run(f"offsets {arguments} --value g").stdout)).set_index("group").offset


@both_paths
def test_lines_of_one_number_in_two_surveys_are_two_groups(data_path):
    survey(0, northward=False).to_csv("a.csv", index=False)
    survey(20, northward=True).to_csv("b.csv", index=False)
    expected = {f"{file}.csv: {line}": shift for file, shift in (("a", -10), ("b", 10)) for line in range(1, 6)}
    assert offsets("a.csv b.csv").to_dict() == pytest.approx(expected, abs=0.01)
    assert len(ti.group_offsets(ti.read_points("?.csv", values="g", groups="line"))) == 10
    level = gridded(f"a.csv b.csv --value g --level --data-path {data_path}").g
    assert float(abs(level - 0.01 * level.x - 0.02 * level.y - 10).max()) < 3


@pytest.mark.parametrize("cut", ["by rows", "at random", "by area"])
def test_one_survey_in_several_files_keeps_its_lines(cut):
    ties = survey(20, northward=True)
    whole = pd.concat([survey(0, northward=False), ties.assign(line=ties.line + 10)], ignore_index=True)
    whole.to_csv("whole.csv", index=False)
    random = np.random.default_rng(0).integers(0, 3, len(whole))
    for number, part in whole.groupby(
        {"by rows": whole.index // 70, "at random": random, "by area": whole.x // 400}[cut]
    ):
        part.to_csv(f"part{number}.csv", index=False)
    pd.testing.assert_series_equal(offsets("part*.csv"), offsets("whole.csv"), atol=1e-6)


def test_files_are_the_groups_if_nothing_else_is():
    for name, offset in (("a", 0), ("b", 20)):
        survey(offset, northward=name == "b").drop(columns="line").to_csv(f"{name}.csv", index=False)
    assert "--group file says so" in run("offsets a.csv b.csv --value g").stderr
    assert offsets("a.csv b.csv").to_dict() == pytest.approx({"a.csv": -10, "b.csv": 10}, abs=0.01)
    assert set(ti.read_points("?.csv", groups="file").groups) == {"a.csv", "b.csv"}
    assert gridded("a.csv b.csv --by file").file.values.tolist() == ["a.csv", "b.csv"]
    with quiet():
        assert ti.read_points("?.csv", where="file == 'b.csv'").values["g"].min() > 20
