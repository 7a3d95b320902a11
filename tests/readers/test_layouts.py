"""Model output, swaths, ragged arrays and wide tables."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import notice, refused, run

import tiledinterp as ti
from tiledinterp.readers import dataset

pytestmark = pytest.mark.usefixtures("here")

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
LON, LAT = np.meshgrid(np.arange(4.0), np.arange(3.0) + 50)


def test_a_staggered_model_with_a_moving_nest():
    def field(values, across="we", **attributes):
        return ("Time", "sn", across), np.broadcast_to(values, (3, 3, 4 if across == "we" else 5)), attributes

    stagger = np.arange(5.0) - 0.5
    xr.Dataset(
        {
            "T2": field(10.0 * np.arange(3)[:, None, None]),
            "U": field(stagger, "we_stag"),
            "XLONG": field(LON + 0.1 * np.arange(3)[:, None, None], **EAST),
            "XLAT": field(LAT, **NORTH),
            "XLONG_U": field(stagger, "we_stag", **EAST),
            "XLAT_U": field(LAT[:, :1], "we_stag", **NORTH),
            "Times": ("Time", np.array([f"2020-01-01_0{hour}:00:00" for hour in range(3)], "S19")),
        }
    ).to_netcdf("wrf.nc")
    result = ti.interpolate(ti.read_points("wrf.nc", values="T2"), method="nearest").T2
    assert result.mean(["x", "y"]).values.tolist() == [0, 10, 20]
    assert result.Times.dt.hour.values.tolist() == [0, 1, 2]
    winds = ti.read_points("wrf.nc", values="U")
    np.testing.assert_array_equal(winds.coords[:, 0], winds.values["U"])


def test_the_scan_lines_of_a_swath_are_no_steps(monkeypatch):
    monkeypatch.setattr(dataset, "BATCH_ROWS", 3)
    dims = ("time", "pixel")
    variables = {"v": (dims, LON * LAT), "lon": (dims, LON, EAST), "lat": (dims, LAT, NORTH)}
    points = ti.read_points(xr.Dataset(variables, {"time": pd.date_range("2020", periods=3)}))
    assert points.by == {} and points.values["v"].tolist() == (LON * LAT).ravel().tolist()


@pytest.mark.parametrize("is_tree", [False, True])
def test_groups(is_tree):
    dims, controls = ("line", "pixel"), ("line", "control_point")

    def beam(count):
        along = np.arange(float(count))
        return xr.Dataset(
            {"h": ("t", along), "lon": ("t", along + count, EAST), "lat": ("t", along, NORTH)}, {"t": along}
        )

    groups = {
        "navigation": xr.Dataset({"longitude": (controls, LON, EAST), "latitude": (controls, LAT, NORTH)}),
        "geophysical/inner": xr.Dataset({"chlor": (dims, LON + LAT)}),
        "left": beam(5),
        "right": beam(7),
    }
    tree = xr.DataTree.from_dict(groups)
    tree.to_netcdf("a.nc")
    source = tree if is_tree else "a.nc"
    swath = ti.read_points(source, values="/geophysical/inner/chlor")
    np.testing.assert_array_equal(swath.coords.sum(axis=1), swath.values["chlor"])
    assert ti.read_points(source, values="right/h").coords[:, 0].tolist() == list(range(7, 14))


def test_a_mesh_in_radians_without_units():
    mesh = xr.Dataset({"lonCell": ("n", [0, 3.0, 6]), "latCell": ("n", [-1.5, 0, 1]), "t": ("n", [1.0, 2, 3])})
    with notice("read in radians"):
        np.testing.assert_allclose(ti.read_points(mesh).coords, np.degrees([[0, -1.5], [3, 0], [6, 1]]))
    table = pd.DataFrame({"lon (rad)": [3.0], "lat (rad)": [1.0], "t": [1]})
    np.testing.assert_allclose(ti.read_points(table, crs=4326).coords, np.degrees([[3, 1]]))


CASTS = {"lon": ("cast", [10.0, 11, 12], EAST), "lat": ("cast", [50.0, 51, 52], NORTH)}


def ragged(**variables):
    """Each variable is its values and its row sizes."""
    dataset = xr.Dataset(CASTS)
    for name, (values, sizes) in variables.items():
        dataset[name] = f"{name}_obs", np.array(values, float)
        dataset[f"{name}_size"] = "cast", sizes, {"sample_dimension": f"{name}_obs"}
    dataset.to_netcdf("a.nc")
    return "a.nc"


def test_row_sizes_for_each_variable_and_reserved_space():
    path = ragged(z=([0, 10, 0, 0, 20, 40], [2, 1, 3]), t=([1, 2, 3, 4, 5, 6, 99], [2, 1, 3]), s=([7, 8, 9], [0, 0, 3]))
    assert ti.read_points(path, z="z", values="s").coords.tolist() == [[12, 52, 0], [12, 52, 20], [12, 52, 40]]
    both = ti.read_points(path, z="z", values=["s", "t"])
    assert both.coords[:, 0].tolist() == [10, 10, 11, 12, 12, 12]
    np.testing.assert_array_equal(list(both.values.values()), [[np.nan] * 3 + [7, 8, 9], [1, 2, 3, 4, 5, 6]])
    with refused("row sizes in a.nc add up to 2,000,000,002"):
        ti.read_points(ragged(t=([1, 2], [1, 1, 2 * 10**9])))


def test_a_sample_without_a_station_has_no_place():
    index = ("obs", [2, np.nan, 0, 7], {"instance_dimension": "cast"})
    with notice("2 rows without coordinates"):
        points = ti.read_points(xr.Dataset(CASTS | {"index": index, "v": ("obs", [1.0, 2, 3, 4])}))
    assert (points.coords[:, 0].tolist(), points.values["v"].tolist()) == ([12, 10], [1, 3])


def test_explained_codes_are_a_class():
    codes = {"flag_values": [10, 20, 50], "flag_meanings": "water crop forest"}
    xr.Dataset(CASTS | {"cover": ("cast", np.int8([10, 50, 10]), codes)}).to_netcdf("a.nc")
    run("grid a.nc --method shepard -o b.nc")
    cover = xr.open_dataset("b.nc").cover
    assert set(np.unique(cover)) == {10, 50}
    assert (cover.kind, cover.flag_values.tolist(), cover.flag_meanings) == ("class", [10, 20, 50], "water crop forest")
    blended = ti.interpolate("a.nc", method="shepard", kinds={"cover": "number"}).cover
    assert len(np.unique(blended)) > 2 and "flag_values" not in blended.attrs


def test_codes_beside_a_quantity_are_gaps():
    codes = {"flag_values": np.uint8([251, 254]), "flag_meanings": "pole_hole land", "scale_factor": 0.01}
    xr.Dataset(CASTS | {"ice": ("cast", np.uint8([35, 254, 80]), codes)}).to_netcdf("a.nc")
    with notice("1 row among the flag_values of ice"):
        assert ti.read_points("a.nc").values["ice"] == pytest.approx([0.35, 0.8])


def test_cells_that_were_never_written_are_refused_at_once():
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, attributes in (("lon", EAST), ("lat", NORTH)):
            file.createDimension(name, 10**6)
            file.createVariable(name, "f4", name, "zlib").setncatts(attributes)
        file.createVariable("v", "f4", ("lat", "lon"), "zlib")
    with refused("declares 1,000,000,000,000 cells"):
        ti.read_points("a.nc")


@pytest.mark.parametrize(
    ("names", "dates"),
    [
        (["Rain1991", "Rain1990", "Rain1992"], ["1991", "1990", "1992"]),
        (["1990", "1991", "1992"], ["1990", "1991", "1992"]),
        (["X2020.01.31", "X2020.02.01", "X2020.02.02"], ["2020-01-31", "2020-02-01", "2020-02-02"]),
        (["p_2020_1", "p_2020_2", "p_2020_12"], ["2020-01", "2020-02", "2020-12"]),
        (["Jan-2020 (mm)", "Feb-2020 (mm)", "Mar-2020 (mm)"], ["2020-01", "2020-02", "2020-03"]),
        (["13/01/2020", "14/01/2020", "01/02/2020"], ["2020-01-13", "2020-01-14", "2020-02-01"]),
    ],
)
@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
def test_columns_that_are_named_by_dates(names, dates, data_path):
    values = np.array([[1, 2, 3], [4, np.nan, 6], [7, 8, 9]])
    stations = pd.DataFrame({"ID": [7, 8, 9], "x": [0, 5, 9], "y": [0, 1, 0]} | dict(zip(names, values.T, strict=True)))
    stations.to_csv("a.csv", index=False)
    grid = ti.Grid((0, 9, 0, 0), 9)
    rain = ti.interpolate(ti.scan_points("a.csv", wide="rain"), grid, "nearest", data_path=data_path).rain
    assert rain.dims == ("time", "y", "x")
    np.testing.assert_array_equal(rain.sel(time=pd.to_datetime(dates)).values[:, 0], values[[0, 2]].T)


def test_wide_picks_one_series_or_says_why_not():
    table = pd.DataFrame([[0, 0, 1, 2, 3, 4]], columns=["x", "y", "rainJan", "rainFeb", "temp1990", "temp1991"])
    rain = ti.read_points(table, wide="Rain")
    assert (rain.values["Rain"].tolist(), rain.by["time"].tolist()) == ([1, 2], ["Jan", "Feb"])
    with refused("several series, such as rainJan, temp1990"):
        ti.read_points(table, wide="snow")
    with refused("named by dates"):
        ti.read_points(table[["x", "y"]], wide="snow")
    with refused("Leave --value out"):
        ti.read_points(table.assign(v=1), wide="temp", values="v")


def test_wide_months_take_their_year_and_seasons_stay_seasons():
    table = pd.DataFrame([[0, 0, 1990, 1, 2], [0, 0, 1991, 3, 4]] * 2, columns=["x", "y", "Year", "Jan", "Feb"])
    rain = ti.interpolate(ti.read_points(table, wide="rain"), method="nearest").rain
    assert rain.sel(time=pd.to_datetime(["1990-02", "1991-01"])).values.ravel().tolist() == [2, 3]
    table.columns = ["x", "y", "2010-11", "2011-12", "2012-13"]
    assert ti.interpolate(ti.read_points(table[:2], wide="snow"), method="nearest").time.values[1] == "2011-12"


def test_times_in_months_are_those_of_the_calendar():
    time = ("time", [0, 1.5, 13], {"units": "months since 1955-01-01"})
    xr.Dataset(CASTS | {"v": (("time", "cast"), np.ones((3, 3)))}, {"time": time}).to_netcdf("a.nc")
    days = ti.interpolate("a.nc", method="nearest").time.dt.strftime("%F").values.tolist()
    assert days == ["1955-01-01", "1955-02-15", "1956-02-01"]
