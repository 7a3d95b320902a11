"""Calendars, and dates that people write in few digits."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from support import needs, notice, refused, run

import tiledinterp as ti

pytestmark = pytest.mark.usefixtures("here")


def labels(texts, name="when", **options):
    table = pd.DataFrame({"x": [0, 1] * len(texts), "y": 0, "v": 1.0, name: np.repeat(texts, 2)})
    steps = ti.interpolate(ti.read_points(table, values="v", by=name, **options), method="nearest")[name].values
    return [np.datetime_as_string(step, "auto") if steps.dtype.kind == "M" else step for step in steps]


@pytest.mark.parametrize(
    ("texts", "options", "expected"),
    [
        (["Jan-61", "Jan-90", "Feb-26", "Mar-27"], {}, ["1927-03-01", "1961-01-01", "1990-01-01", "2026-02-01"]),
        (["31/01/61", "01/02/05 12:00"], {}, ["1961-01-31", "2005-02-01T12:00"]),
        (["5 Jan 61", "06-JAN-05"], {}, ["1961-01-05", "2005-01-06"]),
        (["95-01-05", "01-02-03"], {}, ["1995-01-05", "2001-02-03"]),
        (["20-01-05", "20-01-06"], {"date_order": "ymd"}, ["2020-01-05", "2020-01-06"]),
    ],
)
def test_years_of_two_digits_follow_a_fixed_rule(texts, options, expected):
    with notice("read as 1927 to 2026"):
        assert labels(texts, **options) == expected


def test_the_user_may_choose_the_century_and_is_asked_where_the_year_is():
    assert labels(["Jan-61", "Jan-40"], last_year=2050) == ["1961-01-01", "2040-01-01"]
    with refused("year may be first or last"):
        labels(["20-01-05", "20-01-06"])
    with notice("is 2005-01-20.*--date-order ymd"):
        labels(["20-01-05"])


@pytest.mark.slow
@needs("faketime")
def test_the_date_of_the_run_does_not_matter(here):
    (here / "a.csv").write_text("x,y,v,month\n0,0,1,Jan-61\n1,1,2,Jan-61\n0,0,1,Jan-90\n1,1,2,Jan-90\n")
    command = [sys.executable, "-m", "tiledinterp", "grid", "a.csv", "--by=month", "--method=nearest", "-oa.zarr"]
    subprocess.run(["faketime", "2045-01-01", *command], check=True, capture_output=True)
    assert xr.open_zarr("a.zarr").month.dt.year.values.tolist() == [1961, 1990]


def test_seasons_and_the_end_of_a_day():
    assert labels(["2018-19", "2009-10", "1999-00"]) == ["1999-00", "2009-10", "2018-19"]
    assert labels(["2009-10", "2009-11"]) == ["2009-10-01", "2009-11-01"]
    hours = ["2020-12-31 23:00", "2020-12-31 24:00", "2021-01-01T24:00:00Z", "28/02/2021 24:00"]
    assert labels(hours) == ["2020-12-31T23:00", "2021-01-01", "2021-01-02", "2021-03-01"]
    assert labels(["2020123123", "2020123124"], "time") == ["2020-12-31T23:00", "2021-01-01"]


@pytest.mark.parametrize(
    ("calendar", "year"), [("noleap", 2000), ("360_day", 2000), ("julian", 1900), ("standard", 850)]
)
def test_a_calendar_is_kept_in_every_output(calendar, year):
    time = ("time", [57.5, 58, 59, 60], {"units": f"days since {year:04}-01-01", "calendar": calendar})
    places = {"x": ("station", [0.0, 4, 2]), "y": ("station", [0.0, 0, 3])}
    xr.Dataset({"v": (("time", "station"), np.arange(12.0).reshape(4, 3))}, places | {"time": time}).to_netcdf("a.nc")
    cftimes = {"decode_times": xr.coders.CFDatetimeCoder(use_cftime=True)}
    stations = xr.open_dataset("a.nc", **cftimes).load()

    for output in ("b.zarr --data-path partitioned", "b.nc", "b.tif"):
        run(f"grid a.nc --method nearest --spacing 1 -o {output}")
    lazy = stations.tiledinterp.interpolate(ti.Grid((0, 4, 0, 3), 1), "nearest")
    for result in (lazy, xr.open_zarr("b.zarr", **cftimes), xr.open_dataset("b.nc", **cftimes)):
        assert result.time.dt.calendar == calendar
        assert (result.v.isel(x=0, y=0) - stations.v.isel(station=0, drop=True)).values.tolist() == [0] * 4
    day = stations.time.values[2].isoformat()[:10]
    with rasterio.open("b.tif") as raster:
        assert raster.descriptions[2] == f"v {day}"
    run(f"plot b.zarr --step {day}")
