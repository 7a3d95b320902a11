"""Statistics of the samples in each cell, against pandas."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, nodes, refused, survey

import tiledinterp as ti


@pytest.mark.parametrize("path", ["broadcast", "partitioned"])
@pytest.mark.parametrize("statistic", ["min", "max", "mean", "median", "std", "sum", "count"])
def test_each_statistic_matches_pandas(statistic, path):
    points, grid = survey(count=3000), ti.Grid((10, 90, 10, 90), 4, "cell")
    column, row = np.floor((points.coords - 10) / 4).astype(int).T
    table = pd.Series(points.values["value"]).groupby([row, column]).agg(statistic).unstack()
    expected = table.reindex(index=range(20), columns=range(20))
    expected = expected.fillna(0) if statistic == "count" else expected
    method = ti.Cell(statistic=statistic)
    assert_same(ti.interpolate(points, grid, method, chunks=7, data_path=path).value, expected)
    assert_same(method.fit(points, grid).predict(nodes(grid) + 1.9).reshape(20, 20), expected)


def test_cells_across_the_antimeridian_and_in_three_dimensions():
    points = ti.Points([(179.9, 0), (-179.9, 0.1), (181, 0)], [1, 2, 7], crs=4326)
    assert list(ti.interpolate(points, ti.Grid((179, -179, 0, 0), 1, crs=4326), "cell:statistic=sum").value[0, 1:]) == [
        3,
        7,
    ]
    points, grid = survey(3), ti.Grid((-10, 110) * 3, 10)
    counted = ti.interpolate(points, grid, "cell:statistic=count", chunks=5, layers=["count"])
    assert_same(counted.value, counted["count"])


def test_the_mean_of_classes_is_the_commonest():
    points, grid = ti.Points([0, 0.1, 0.2, 1], [11, 81, 81, 11]), ti.Grid((0, 1), 1)
    assert list(ti.interpolate(points, grid, "cell", kinds={"value": "class"}).value) == [81, 11]
    with refused("has no sum"):
        ti.interpolate(points, grid, "cell:statistic=sum", kinds={"value": "class"}).compute()
