"""Dask DataFrames whose rows are on the workers."""

import dask.dataframe
import pandas as pd
import pytest
from support import assert_same, survey

import tiledinterp as ti

GRID = ti.Grid((0, 100, 0, 100), 10)


@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
def test_a_persisted_frame_is_gridded_lazily(client, tmp_path, data_path):
    points = survey()
    table = pd.DataFrame({"x": points.coords[:, 0], "y": points.coords[:, 1], "value": points.values["value"]})
    frame = dask.dataframe.from_pandas(table, 3).persist()
    expected = ti.interpolate(points, GRID, "shepard").value.values
    for scheduler in (client, "threads"):
        lazy = ti.interpolate(ti.scan_points(frame), GRID, "shepard", data_path=data_path, scratch=tmp_path)
        assert_same(lazy.value.compute(scheduler=scheduler), expected)
