"""What every registered method promises. A new method is tested here by being registered."""

import pickle
from dataclasses import FrozenInstanceError, fields

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, nodes, quiet, refused, survey

import tiledinterp as ti
from tiledinterp.fitting.specs import format_spec
from tiledinterp.methods import registry

VARIANTS = [
    "nearest:radius=6,min_neighbors=2",
    "average:radius=7",
    "shepard:neighbors=none",
    "shepard:neighbors=8,sectors=4,radius=30,anisotropy=30/2",
    "shepard:gradients=estimate",
    "kernel-shepard:kernel=polynomial",
    "kernel:kernel=cressman,bandwidth=9",
    "rbf:kernel=multiquadric,smoothing=0.01,anisotropy=60/1.5",
    "rbf:centers=40",
    "inverse:weights=bilinear,tension=0.35",
    "piecewise:kind=spline",
    "local-rbf:kernel=linear,smoothing=loocv,neighbors=20",
    "local-rbf:kernel=linear,steering=4,compression=1,anisotropy=20/1.5,neighbors=24",
]
REQUIRED = {}
pytestmark = pytest.mark.filterwarnings("ignore::tiledinterp.TiledInterpWarning")


@pytest.fixture(scope="module", params=[*(REQUIRED.get(name, name) for name in registry.METHODS), *VARIANTS])
def case(request):
    method = registry.parse_spec(request.param)
    with quiet():
        return (method, *problem(method, 2 if 2 in method.dimensions else 1))


def problem(method, ndim):
    points = survey(ndim, 600 if ndim > 1 else 16)
    grid = ti.Grid((-4, 104) * ndim, {1: 0.5, 2: 3, 3: 9}[ndim])
    return points, grid, ti.interpolate(points, grid, method, chunks=1000).value.values


def test_any_tiling_gives_the_same_grid(case):
    method, points, grid, whole = case

    @settings(max_examples=3)
    @given(st.tuples(*[st.integers(5, 30)] * grid.ndim))
    def check(chunks):
        assert_same(ti.interpolate(points, grid, method, chunks=chunks).value, whole)

    check()


def test_row_order_does_not_matter(case):
    method, points, grid, whole = case
    order = np.random.default_rng(1).permutation(len(points))
    assert_same(
        ti.interpolate(ti.Points(points.coords[order], points.values["value"][order]), grid, method).value, whole
    )


@pytest.mark.slow
def test_offsets_do_not_matter(case):
    method, points, grid, _ = case
    offset = np.array([500_000, 7_500_000])[: grid.ndim]
    coords = np.round(points.coords * 2**20) / 2**20  # so that adding the offset is exact
    near = ti.interpolate(ti.Points(coords, points.values), grid, method)
    moved = ti.Grid(np.add(grid.region, np.repeat(offset, 2)), grid.spacing)
    assert_same(ti.interpolate(ti.Points(coords + offset, points.values), moved, method).value, near.value, 1e-7)


@pytest.mark.slow
def test_schedulers_and_the_store_agree(case, client, tmp_path):
    method, points, grid, whole = case
    assert_same(ti.interpolate(points, grid, method, chunks=16).value, whole)
    with dask.config.set(scheduler="synchronous"):
        assert_same(ti.interpolate(points, grid, method, chunks=16).value, whole)
    ti.to_zarr(points, grid, method, tmp_path / "out.zarr", chunks=16)
    assert_same(xr.open_zarr(tmp_path / "out.zarr", chunks=None).value, whole)


def test_a_pickled_model_predicts_the_grid(case):
    method, points, grid, whole = case
    model = pickle.loads(pickle.dumps(method.fit(points, grid=grid)))
    assert_same(model.predict(nodes(grid)).reshape(grid.shape), whole)
    assert model.predict(np.empty((0, grid.ndim))).shape == (0,)
    assert np.isnan(model.predict(np.full((1, grid.ndim), np.nan))).all()


def test_the_resolved_spec_reproduces_the_grid(case):
    method, points, grid, whole = case
    spec = format_spec(method.fit(points, grid=grid).method)
    assert_same(ti.interpolate(points, grid, spec).value, whole)


def test_columns_with_gaps_equal_separate_runs(case):
    method, points, grid, whole = case
    full = points.values["value"]
    present = np.arange(len(full)) % 5 != 2
    resolved = method.fit(points, grid=grid).method
    columns = {"a": full, "gappy": np.where(present, full**2, np.nan), "b": -2 * full}
    together = ti.interpolate(ti.Points(points.coords, columns), grid, resolved).compute()
    alone = ti.interpolate(ti.Points(points.coords[present], full[present] ** 2), grid, resolved)
    assert_same(together.a, whole, 1e-7)
    assert_same(together.b, -2 * whole, 1e-7)
    assert_same(together.gappy, alone.value, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", registry.METHODS)
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_each_dimension_works_or_is_refused(name, ndim):
    method = registry.parse_spec(REQUIRED.get(name, name))
    if ndim in method.dimensions:
        points, grid, whole = problem(method, ndim)
        assert_same(ti.interpolate(points, grid, method, chunks=7 if ndim > 1 else 50).value, whole)
    else:
        with refused(f"these points are {ndim}-D.*such as"):
            problem(method, ndim)


@pytest.mark.parametrize("name", registry.METHODS)
def test_a_constant_stays_constant_even_from_one_point(name):
    method = registry.parse_spec(REQUIRED.get(name, name))
    ndim = 2 if 2 in method.dimensions else 1
    for coords in (np.full((1, ndim), 50.0), survey(ndim, 16).coords)[
        name in ("linear", "natural") :
    ]:  # these need three
        grid = ti.interpolate(ti.Points(coords, np.full(len(coords), 7.0)), ti.Grid((0, 100) * ndim, 10), method)
        values = grid.value.values
        assert np.isfinite(values).any()
        np.testing.assert_allclose(values[np.isfinite(values)], 7, rtol=1e-6)


@pytest.mark.parametrize("name", [n for n in registry.METHODS if 2 in registry.method_class(n).dimensions])
def test_longitude_conventions_agree(name):
    points = survey(count=200)
    east = points.coords / 10 + [175, 40]
    west = np.column_stack([(east[:, 0] + 180) % 360 - 180, east[:, 1]])
    grid = ti.Grid((175, -175, 40, 50), 0.5, crs=4326)
    first, second = (ti.interpolate(ti.Points(c, points.values, crs=4326), grid, name, chunks=8) for c in (east, west))
    assert_same(first.value, second.value, 1e-6)


@pytest.mark.parametrize("name", registry.METHODS)
def test_settings_are_frozen_keyword_only_and_documented(name):
    method = registry.parse_spec(REQUIRED.get(name, name))
    assert getattr(ti, type(method).__name__) is type(method)
    assert type(method).__name__ in ti.__all__
    assert all(field.kw_only for field in fields(method))
    assert all(registry.field_help(type(method)).values())
    with pytest.raises(FrozenInstanceError):
        method.anything = 1


@pytest.mark.parametrize("spec", ["local-rbf", "shepard:sectors=4", "multilevel-rbf"])
def test_there_are_no_seams_far_beyond_the_data(spec):
    grid = ti.Grid((-500, 700, -500, 700), 25)
    assert_same(*(ti.interpolate(survey(), grid, spec, chunks=chunks).value for chunks in (4, 100)))
