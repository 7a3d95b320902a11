"""Block decimation, against pandas."""

import numpy as np
import pandas as pd
import pytest
from support import survey

import tiledinterp as ti


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_decimation_matches_pandas(statistic):
    points = survey()
    table = pd.DataFrame({"x": points.coords[:, 0], "y": points.coords[:, 1], "v": points.values["value"]})
    expected = table.groupby([np.round(table.y / 10).values, np.round(table.x / 10).values]).agg(statistic)
    fewer = ti.decimate(points, ti.Grid((20, 80, 20, 80), 10), statistic)
    np.testing.assert_allclose(np.column_stack([fewer.coords, fewer.values["value"]]), expected)


def test_decimation_respects_weights_and_gaps():
    points = ti.Points([0.1, 0.2, 0.3], {"a": [1, 2, 9], "b": [np.nan, 4, 6]}, weights=[1, 1, 6])
    mean, median = (ti.decimate(points, ti.Grid((0, 1), 1), statistic) for statistic in ("mean", "median"))
    assert (mean.values["a"], mean.values["b"], mean.weights) == pytest.approx((57 / 8, 40 / 7, 8))
    assert (median.values["a"], median.values["b"]) == (9, 6)
