"""Masks and barriers from polygons that lie anywhere on the globe."""

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from support import nodes, quiet

import tiledinterp as ti

pytestmark = pytest.mark.usefixtures("here")

LANDS = [
    shapely.Polygon([(-20, 5), (3, 5), (-2, 15), (4, 30), (-20, 30)]),
    shapely.Polygon([(3, 5), (25, 5), (25, 30), (4, 30), (-2, 15)]),
    shapely.box(170, -40, 180, -20),  # one land, cut at the antimeridian
    shapely.box(-180, -40, -168, -20),
    shapely.box(-180, -90, 180, -70),
    shapely.box(30, 66, 180, 75),
    shapely.box(-180, 66, -170, 70),
    shapely.box(95, -5, 105, 5),
    shapely.Point(9, 46.2).buffer(0.2),
]
LAND = shapely.union_all(LANDS)


@pytest.fixture
def world():
    geopandas.GeoSeries(LANDS, crs=4326).to_file("world.geojson")
    return "world.geojson"


def is_land(lon, lat):
    return shapely.intersects_xy(LAND, (lon + 180) % 360 - 180, lat)


@pytest.mark.parametrize("west", [-180, 0, -10, 175, -95])
def test_no_land_has_a_value_wherever_the_seam_lies(world, west):
    lon, lat = np.random.default_rng(0).uniform([west, -65], [west + 360, 80], (300, 2)).T
    sea = ~is_land(lon, lat)
    points = ti.Points(np.column_stack([lon, lat])[sea], lat[sea], crs=4326)
    grid = ti.Grid((west + 0.4, west + 357.4, -79.7, 79.3), 3, crs=4326)
    with quiet():
        result = ti.interpolate(points, grid, "shepard", barriers=world).value.values
    np.testing.assert_array_equal(np.isnan(result).ravel(), is_land(*nodes(grid).T))


GRIDS = [
    ti.Grid((47e4, 53e4, 508e4, 515e4), 1000, crs=32632),
    ti.Grid((-3e6, 3e6, -3e6, 3e6), 6e4, crs=3031),
    ti.Grid((-3e6, 3e6, -2.99e6, 3.01e6), 7.5e4, crs=3413),
    ti.Grid((0, 2e6, 5e6, 8.5e6), 5e4, crs=32760),
    ti.Grid((160.1, 200.1, -50.1, -10.1), 0.5, crs=4326),
]


def land_at_nodes(grid):
    return is_land(*pyproj.Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(*nodes(grid).T))


@pytest.mark.parametrize("grid", GRIDS)
def test_a_world_file_masks_any_grid(world, grid):
    points = ti.Points(nodes(grid)[::97], np.ones(len(nodes(grid)[::97])), crs=grid.crs)
    with quiet():
        result = ti.interpolate(points, grid, "nearest", chunks=13, mask=world).value.values
    land = land_at_nodes(grid)
    assert 0 < land.mean() < 1
    np.testing.assert_array_equal(~np.isnan(result).ravel(), land)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_world_file_is_a_barrier_on_any_grid(world, grid):
    land = land_at_nodes(grid)
    places = nodes(grid)[~land][::53]
    with quiet():
        result = ti.interpolate(ti.Points(places, np.ones(len(places)), crs=grid.crs), grid, "nearest", barriers=world)
        assert np.mean(np.isnan(result.value.values).ravel() != land) < 0.002
