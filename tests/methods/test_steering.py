"""Local fits that follow the strike, and that compress their values."""

import numpy as np
import pytest
from support import assert_same, at, nodes, plane, quiet, refused, survey

import tiledinterp as ti
from tiledinterp.fitting.specs import format_spec
from tiledinterp.fitting.traits import for_column

GRID = ti.Grid((-700, 700, -700, 700), 20)


def ring(coords):
    """A ridge that takes every strike."""
    return 100 / (1 + ((np.hypot(*coords.T) - 500) / 45) ** 2) - 20


def lines(apart=100):
    x, y = np.meshgrid(np.arange(-800.0, 801, 12), np.arange(-790.0, 801, apart))
    return np.column_stack([x.ravel(), y.ravel() + 5 * np.sin(x.ravel() / 90 + y.ravel())])


def rmse(method, coords=None, places=None, crs=None):
    points = ti.Points(lines() if coords is None else coords, ring(lines()), crs=crs)
    return np.std(method.fit(points).predict(nodes(GRID) if places is None else places) - ring(nodes(GRID)))


def in_degrees(coords, centre):
    return centre + coords / 111_195 / [np.cos(np.radians(centre[1])), 1]


def test_a_ridge_joins_up_between_lines():
    assert rmse(ti.LocalRBF(steering=8)) < 0.7 * rmse(ti.LocalRBF())


@pytest.mark.parametrize("centre", [(10, 60), (180, -20)])
def test_the_sphere_does_as_well_as_the_plane(centre):
    method = ti.LocalRBF(steering=8, steering_scale=150)
    on_sphere = rmse(method, in_degrees(lines(), centre), in_degrees(nodes(GRID), centre), crs=4326)
    assert on_sphere == pytest.approx(rmse(method), rel=0.15)


@pytest.mark.parametrize("anisotropy", [None, (30, 1.3)])
def test_the_layer_gives_the_strike_of_the_ridge(anisotropy):
    method = ti.LocalRBF(steering=8, anisotropy=anisotropy)
    result = ti.interpolate(ti.Points(lines(), ring(lines())), GRID, method, layers=["strike"], chunks=30).compute()
    x, y = nodes(GRID).T
    on_ridge = np.abs(np.hypot(x, y) - 500) < 30
    turn = (result.value_strike.values.ravel() - np.degrees(np.arctan2(y, x))) % 180 - 90
    assert np.median(np.abs(turn[on_ridge])) < 7
    assert 3 < np.median(result.value_strike_ratio.values.ravel()[on_ridge]) < 8 * 1.3


def test_it_passes_through_the_samples_and_keeps_a_plane():
    points = survey()
    method = ti.LocalRBF(steering=6, compression=1.5)
    assert_same(method.fit(points).predict(points.coords), points.values["value"], 1e-7)
    places = nodes(ti.Grid((0, 100, 0, 100), 5))
    assert_same(at(ti.LocalRBF(steering=6), points.coords, plane(points.coords), places), plane(places), 1e-7)
    assert_same(at(method, points.coords, np.full(len(points), 7.0), places), np.full(len(places), 7.0))


def test_the_surface_is_continuous():
    model = ti.LocalRBF(steering=8, compression=1).fit(ti.Points(lines(), ring(lines())))
    steps = [np.abs(np.diff(model.predict(np.linspace((-900, -300), (1500, 700), n)))).max() for n in (4001, 40001)]
    assert steps[1] < 0.12 * steps[0]


def test_compression_keeps_a_peak_from_ringing():
    coords = np.random.default_rng(0).uniform(-700, 700, (500, 2))
    coords[0] = 0
    values = 1000 * np.exp(-((coords / 30) ** 2).sum(axis=1))
    plain, compressed = (at(ti.LocalRBF(compression=k), coords, values, nodes(GRID)).min() for k in (None, 1.5))
    assert plain < 3 * compressed < 0


@pytest.mark.slow
def test_auto_steers_where_it_pays_and_records_it():
    points = ti.Points(lines(), {"ridge": ring(lines()), "noise": np.random.default_rng(0).normal(size=len(lines()))})
    with quiet():
        model = ti.Auto().fit(points, GRID)
    ridge, noise = (for_column(model.method, name) for name in points.names)
    assert ridge.steering and not noise.steering
    again = ti.interpolate(points, GRID, format_spec(model.method), chunks=25)
    assert_same(again.ridge, model.fill(GRID.axes)[0])


@pytest.mark.parametrize("count", [4, 40, 600])
def test_auto_keeps_the_steering_that_it_is_given(count):
    points = survey().take(np.linspace(0, len(survey()) - 1, min(count, len(survey()))).astype(int))
    with quiet():
        method = ti.Auto(steering=3, compression=0.5).fit(points).method
    assert (method.steering, method.compression) == (3, 0.5) and method.steering_scale > 0


@pytest.mark.slow
@pytest.mark.parametrize("method", [ti.Auto(steering=None), ti.Auto(anisotropy=(0, 1))])
def test_auto_can_be_told_not_to_steer(method):
    assert method.fit(ti.Points(lines(), ring(lines()))).method.steering is None


@pytest.mark.parametrize("kind", [ti.LocalRBF, ti.Auto])
def test_senseless_settings_are_refused(kind):
    with refused("steering"):
        kind(steering=0.5)
    with refused("no effect alone"):
        kind(steering=None, steering_scale=5)
    with refused("compression"):
        kind(compression=1000)
    with refused("needs 2-D"):
        kind(steering=3).fit(survey(3))
