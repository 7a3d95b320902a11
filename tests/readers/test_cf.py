"""What CF datasets say about their coordinates and their values."""

import dask
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from support import notice, quiet

import tiledinterp as ti
from tiledinterp.readers import dataset

LON, LAT = [10.1, 10.2, 10.3, 10.4], [50.5, 50.7, 50.6, 50.8]
DEGREES = {"lon": (LON, {"units": "degrees_east"}), "lat": (LAT, {"units": "degrees_north"})}
KILOMETRES = {
    "east": ([500, 501, 502, 503], {"standard_name": "projection_x_coordinate", "units": "km"}),
    "north": ([5600, 5602, 5601, 5603], {"standard_name": "projection_y_coordinate", "units": "km"}),
}
UTM_32 = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500.0,  # in the unit of x
    "false_northing": 0.0,
}


def write(**variables):
    """Each variable is its stored values and its attributes, or only the attributes of a scalar."""
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("obs", 4)
        for name, given in variables.items():
            if isinstance(given, dict):
                file.createVariable(name, "i4").setncatts(given)
                continue
            values = np.asarray(given[0])
            file.createVariable(name, values.dtype, "obs")[:] = values
            file[name].setncatts(given[1])
    return "a.nc"


def measured(**attributes):
    return [1.0, 2.0, 3.0, 4.0], attributes


@pytest.fixture(autouse=True)
def _in_a_folder(here):
    pass


@pytest.mark.parametrize("units", ["degrees_east", "degree_east", "degree_E", "degrees_E", "degreeE", "degreesE"])
def test_spellings_of_degrees(units):
    north = units.replace("east", "north").replace("E", "N")
    points = ti.read_points(write(b=(LAT, {"units": north}), a=(LON, {"units": units}), v=measured()))
    assert (points.coords[0].tolist(), points.crs.to_epsg()) == ([10.1, 50.5], 4326)


def test_axes_radians_and_several_longitudes():
    by_axis = write(b=(LAT, {"axis": "Y"}), a=(LON, {"axis": "X"}), v=measured(), crs={"epsg_code": "EPSG:4258"})
    points = ti.read_points(by_axis)
    assert (points.coords[0].tolist(), points.crs.to_epsg()) == ([10.1, 50.5], 4258)

    others = {
        "clon": (np.radians(LON) * 2, {"standard_name": "longitude", "units": "radian"}),
        "clat": (np.radians(LAT), {"standard_name": "latitude", "units": "radian"}),
    }
    write(**others, **DEGREES, v=measured())
    assert ti.read_points("a.nc").coords[0].tolist() == [10.1, 50.5]
    points = ti.read_points("a.nc", x="clon", y="clat")
    assert points.coords[0] == pytest.approx([20.2, 50.5]) and points.crs.is_geographic


@pytest.mark.parametrize("mapping", [UTM_32, {"crs_wkt": pyproj.CRS(32632).to_wkt()}])
def test_kilometres(mapping):
    points = ti.read_points(write(**KILOMETRES, v=measured(grid_mapping="crs"), crs=mapping))
    assert points.coords[1].tolist() == [501_000, 5_602_000]
    assert points.to_crs(32632).coords[1] == pytest.approx([501_000, 5_602_000], abs=1e-3)
    assert ti.read_points("a.nc", crs="+proj=utm +zone=32 +units=km").coords[1].tolist() == [501, 5602]


def test_without_a_crs_units_stay():
    assert ti.read_points(write(**KILOMETRES, v=measured())).coords[1].tolist() == [501, 5602]


def test_a_section_has_no_crs():
    write(**KILOMETRES, depth=measured(), v=measured(grid_mapping="crs"), crs=UTM_32)
    points = ti.read_points("a.nc", x="east", y="depth", values="v")
    assert (points.coords[1].tolist(), points.crs) == ([501, 2], None)


def test_the_extended_form_gives_each_pair_its_crs():
    mappings = {"etrs": {"crs_wkt": pyproj.CRS(4258).to_wkt()}, "utm": UTM_32}
    write(**KILOMETRES, **DEGREES, **mappings, v=measured(grid_mapping="etrs: lat lon utm: east north"))
    points = ti.read_points("a.nc", x="lon", y="lat")
    assert (points.coords[0].tolist(), points.crs.to_epsg()) == ([10.1, 50.5], 4258)
    assert ti.read_points("a.nc", x="east", y="north").to_crs(4326).coords[0, 0] == pytest.approx(9)


@pytest.mark.parametrize("with_wkt", [False, True])
def test_rotated_poles(with_wkt):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_longitude": -170.0,
        "grid_north_pole_latitude": 40.0,
    }
    if with_wkt:
        pole["crs_wkt"] = pyproj.CRS.from_cf(pole).to_wkt()
    rotated = {
        "rlon": ([0.0, 1, 2, 3], {"standard_name": "grid_longitude", "units": "degrees"}),
        "rlat": ([0.0, 2, 1, 3], {"standard_name": "grid_latitude", "units": "degrees"}),
    }
    write(**rotated, **DEGREES, pole=pole, v=measured(grid_mapping="pole", coordinates="lon lat"))
    assert ti.read_points("a.nc").to_crs(4326).coords[0].tolist() == [10.1, 50.5]
    assert ti.read_points("a.nc", x="rlon", y="rlat").to_crs(4326).coords[0] == pytest.approx([10, 50])


@pytest.mark.parametrize("mapping", [{"crs_wkt": "PROJCS[cut"}, {"grid_mapping_name": "unheard_of"}])
def test_a_broken_mapping_is_overridden(mapping):
    write(**KILOMETRES, v=measured(grid_mapping="crs"), crs=mapping)
    with notice("not understood.*--crs"):
        assert ti.read_points("a.nc").crs is None
    assert ti.read_points("a.nc", crs=32632).coords[0].tolist() == [500_000, 5_600_000]


@pytest.mark.parametrize(
    ("stored", "attributes", "kept"),
    [
        ([1.0, 2, 3, 4], {"valid_range": [2.0, 3.0]}, [2, 3]),
        ([0.1, 0.1, 3, 4], {"valid_range": np.float32([0.1, 0.1])}, [0.1, 0.1]),
        ([1.0, 2, 3, 4], {"valid_min": "2"}, [2, 3, 4]),
        (np.float32([0.05, 0.1, 0.2, 0.3]), {"valid_max": 0.1}, [0.05, 0.1]),
        (np.int16([1, 2, 3, 4]), {"valid_range": np.int16([2, 3]), "scale_factor": 0.1, "add_offset": 5.0}, [5.2, 5.3]),
        (np.int16([1, 2, 3, 4]), {"valid_max": np.int16(3), "scale_factor": -2.0}, [-2, -4, -6]),
        (np.int16([1, 2, 3, 4]), {"valid_range": [5.2, 5.3], "scale_factor": 0.1, "add_offset": 5.0}, [5.2, 5.3]),
        (np.int8([1, -56, -6, -5]), {"valid_range": np.int8([0, -6]), "_Unsigned": "true"}, [1, 200, 250]),
    ],
)
def test_valid_ranges(stored, attributes, kept):
    with notice("outside the valid range of v"):
        points = ti.read_points(write(**DEGREES, v=(stored, attributes)))
    assert points.values["v"] == pytest.approx(kept)
    assert points.dropped == {"outside the valid range of v": 4 - len(kept)}


def test_longitudes_may_be_a_turn_off_their_range():
    lon = [350.0, 351, 352, -999], {"units": "degrees_east", "valid_range": [-180.0, 180.0]}
    with notice("1 row outside the valid range of lon"):
        assert len(ti.read_points(write(lon=lon, lat=DEGREES["lat"], v=measured()))) == 3


@pytest.mark.parametrize(
    ("flags", "attributes"),
    [
        ([1, 4, 2, 3], {"flag_values": [1, 2, 3, 4, 9], "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL MISSING"}),
        ([0, 1, 2, 1], {"flag_values": "0b, 1b, 2b", "flag_meanings": "good_data bad_data not_bad"}),
        ([0, 2, 1, 3], {"flag_masks": [1, 2], "flag_meanings": "over_land sensor_failure"}),
        ([1, 6, 3, 2], {"flag_masks": [3, 3], "flag_values": [1, 2], "flag_meanings": "good bad"}),
    ],
)
def test_ancillary_flags(flags, attributes):
    write(**DEGREES, v=measured(ancillary_variables="error state"), state=(flags, attributes))
    with notice("2 rows flagged as bad by state"):
        assert ti.read_points("a.nc").values["v"].tolist() == [1, 3]
    unflagged = xr.load_dataset("a.nc").drop_vars("state")
    assert len(ti.read_points(unflagged)) == 4


@pytest.mark.parametrize("attributes", [{}, {"flag_values": [1, 7], "flag_meanings": "good gradient"}])
def test_flags_that_cannot_be_interpreted(attributes):
    with notice('v_qc.*--where "v_qc (== 1|!= 7)"'):
        assert len(ti.read_points(write(**DEGREES, v=measured(), v_qc=([1, 1, 7, 1], attributes)))) == 4


def write_argo():
    with netCDF4.Dataset("argo.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("N_PROF", 3)
        file.createDimension("N_LEVELS", 3)
        for name, units, values in (("LONGITUDE", "degree_east", LON), ("LATITUDE", "degree_north", LAT)):
            file.createVariable(name, "f8", "N_PROF", fill_value=99999.0).units = units
            file[name][:] = values[:3]
        file.createVariable("POSITION_QC", "S1", "N_PROF", fill_value=b" ")[:] = np.array(list("184"), "S1")
        for name, flags in {"PRES": "11141 11 ", "TEMP": "13111 11 ", "PSAL": "14312 11 "}.items():
            values = np.ma.masked_array(np.arange(9.0), [flag == " " for flag in flags])
            file.createVariable(name, "f4", ("N_PROF", "N_LEVELS"), fill_value=99999.0)[:] = values.reshape(3, 3)
            variable = file.createVariable(f"{name}_QC", "S1", ("N_PROF", "N_LEVELS"), fill_value=b" ")
            variable[:] = np.array(list(flags), "S1").reshape(3, 3)


@pytest.mark.parametrize("batch_rows", [3, 1000])
def test_argo_flags_whatever_the_batches(monkeypatch, batch_rows):
    monkeypatch.setattr(dataset, "BATCH_ROWS", batch_rows)
    write_argo()
    with quiet():
        points = ti.read_points("argo.nc", z="pres", values="PSAL")
    assert points.values["PSAL"].tolist() == [0, 4]
    assert points.dropped == {
        "flagged as bad by PSAL_QC": 2,
        "flagged as bad by PRES_QC": 1,
        "flagged as bad by POSITION_QC": 3,
        "without coordinates": 1,
    }


def test_a_flag_spares_the_other_values_of_its_row():
    write_argo()
    with notice("Dropped"), notice("flagged as bad by PSAL_QC, and are left out"):
        points = ti.read_points("argo.nc", z="PRES", values=["TEMP", "PSAL"])
    np.testing.assert_array_equal([points.values["TEMP"], points.values["PSAL"]], [[0, 2, 4], [0, np.nan, 4]])


def test_flags_as_strings_as_erddap_serves_them():
    variables = {name: ("row", *given) for name, given in DEGREES.items()}
    variables |= {"psal": ("row", [1.0, 2, 3, 4]), "psal_qc": ("row", ["1", "4", "", "2"])}
    xr.Dataset(variables).to_netcdf("a.nc", format="NETCDF3_CLASSIC")
    with notice("1 row flagged"):
        assert ti.read_points("a.nc").values["psal"].tolist() == [1, 3, 4]


def test_depths_that_become_steps_are_pointed_out():
    casts = xr.Dataset(
        {"v": (("cast", "depth"), np.arange(6.0).reshape(3, 2))},
        {"x": ("cast", [0.0, 5, 2]), "y": ("cast", [0.0, 1, 4]), "depth": ("depth", [1.0, 2], {"positive": "down"})},
    )
    casts.to_netcdf("casts.nc")
    with notice("--z depth"):
        levels = ti.read_points("casts.nc")
    assert ti.read_points("casts.nc", z="depth").ndim == 3
    assert ti.read_points("casts.nc", by="depth").by["depth"].tolist() == levels.by["depth"].tolist()


@pytest.mark.slow
def test_many_netcdf_files_are_read_on_many_threads(here):
    table = np.random.default_rng(0).random((40, 3, 50))
    for number, (x, y, value) in enumerate(table):
        xr.Dataset({"value": ("n", value)}, {"x": ("n", x), "y": ("n", y)}).to_netcdf(f"{number}.nc")
    grid, points = ti.Grid((0, 1, 0, 1), 0.1), ti.Points(np.concatenate(table[:, :2], axis=1).T, table[:, 2].ravel())
    with dask.config.set(num_workers=8):
        found = ti.interpolate("*.nc", grid, "shepard", data_path="partitioned").value.values
    np.testing.assert_allclose(found, ti.interpolate(points, grid, "shepard").value)
