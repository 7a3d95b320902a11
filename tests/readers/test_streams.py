"""What is known of points that have not been read yet."""

from pathlib import Path

import dask.dataframe
import pandas as pd
import pytest
from support import notice

import tiledinterp as ti

TABLE = pd.DataFrame({"lon": [10.0, 10.5, 11, 10.2], "lat": [50.0, 51, 50.4, 50.8], "v": [1.0, 2, 3, 5]})


@pytest.mark.parametrize("crs", [None, 32632])
def test_a_grid_covers_a_stream(here, crs):
    TABLE[:2].to_csv("a.csv", index=False)
    TABLE[2:].to_csv("b.csv", index=False)
    expected = ti.Grid.covering(ti.read_points(TABLE, crs=4326), crs=crs)
    for source in ("*.csv", dask.dataframe.from_pandas(TABLE, 2)):
        assert ti.Grid.covering(ti.scan_points(source, crs=4326), crs=crs) == expected


def test_names_are_checked_once(here):
    Path("a.csv").write_text("Easting (ft),Northing (ft),v\n2100000,1200000,1\n2100100,1200100,2\n")
    with notice("--crs EPSG:2255") as caught:
        ti.read_points("a.csv", crs=26995)
    assert len(caught) == 1
    assert len(ti.read_points("a.csv", crs="EPSG:2255")) == 2
    with notice("pass --x lon --y lat"):
        ti.read_points(TABLE, x="lat", y="lon", crs=4326)
