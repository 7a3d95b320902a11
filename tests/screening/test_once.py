"""Single maps and series are screened by the same rules, and each column of a step is searched once."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, hills, quiet

import tiledinterp as ti
from tiledinterp.screening.outliers import search

GRID = ti.Grid((-10, 110, -10, 110), 6)
COORDS = np.random.default_rng(0).uniform(0, 100, (120, 2))
LEVEL = hills(COORDS) - hills(COORDS).min() + 1
RAIN = np.maximum(hills(COORDS) - 10, 0) ** 1.5


def repeated(values, days, spike):
    """The same rows on each of some `days`, with one `spike` on the first. Without days there is no `by`."""
    count = max(days, 1)
    spoilt = np.tile(values, count)
    spoilt[7] = spike
    by = {"day": np.repeat(np.arange(count), len(values))} if days else None
    return ti.Points(np.tile(COORDS, (count, 1)), spoilt, by=by)


@pytest.mark.slow
@pytest.mark.parametrize("days", [0, 1, 3])
@pytest.mark.parametrize("has_covariate", [False, True])
@pytest.mark.parametrize(("values", "spike", "is_floored"), [(LEVEL, 5000, False), (RAIN, -9999, True)])
def test_one_outlier_does_not_decide_the_floor(values, spike, is_floored, has_covariate, days, here):
    x, y = GRID.axes
    covariates = {"noise": xr.DataArray(np.sin(x * y[:, None]), {"y": y, "x": x})} if has_covariate else None
    with quiet():
        report = ti.to_zarr(repeated(values, days, spike), GRID, None, "a.zarr", covariates=covariates)
    assert ("floor=0" in report.method) == is_floored


def test_a_column_that_is_missing_on_some_days_is_not_taken_for_an_amount(here):
    level = np.concatenate([LEVEL, LEVEL, np.full(120, np.nan)])
    points = ti.Points(
        np.tile(COORDS, (3, 1)), {"level": level, "other": -np.tile(LEVEL, 3)}, by={"day": np.repeat([1, 2, 3], 120)}
    )
    with quiet():
        assert "floor" not in ti.to_zarr(points, GRID, None, "a.zarr").method


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([15, 60, 260]), st.booleans(), st.sampled_from([0, 3000]))
def test_a_single_date_gives_the_map_of_the_same_rows_without_one(seed, count, is_amount, spike):
    coords = np.random.default_rng(seed).uniform(0, 100, (count, 2))
    values = np.maximum(hills(coords), 0) ** 2 if is_amount else hills(coords) + 60
    values[0] += spike
    with quiet():
        plain = ti.interpolate(ti.Points(coords, values), GRID).value.values
        dated = ti.interpolate(ti.Points(coords, values, by={"day": ["2020-01-01"] * count}), GRID).value.values
    assert_same(dated[0], plain)


@pytest.mark.parametrize("days", [0, 20])
def test_the_choice_the_fit_and_the_error_layer_share_one_search(days, monkeypatch):
    searched, original = [], search._search
    monkeypatch.setattr(search, "_search", lambda *given: searched.append(given) or original(*given))
    with quiet():
        ti.interpolate(repeated(LEVEL, days, 5000), GRID, layers=["error"]).compute()
    assert len(searched) in (
        range(days, days + 17) if days else [1]
    )  # a few steps are searched to choose the settings too
