"""Triangulation by tile, against Qhull, exact fractions and the definition of Sibson's weights."""

from fractions import Fraction

import numpy as np
import pytest
import shapely
import startinpy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from support import quiet

import tiledinterp as ti
from tiledinterp.grid import node_coords
from tiledinterp.methods.triangles.mesh import GHOST, Mesh

TILED = "linear:triangulation=tiles"
GRID = ti.Grid((-3, 105, -3, 105), 1.5)


def survey(kind, seed=0):
    random = np.random.default_rng(seed)
    scattered = random.uniform(0, 100, (3000, 2))
    lattice = np.mgrid[0:101:2, 0:101:2].reshape(2, -1).T.astype(float)
    return {
        "scattered": scattered,
        "lake": scattered[np.hypot(*(scattered - 55).T) > 38],
        "islands": np.concatenate([scattered[:1500] / 20, 90 + scattered[1500:] / 10, [[3, 97]]]),
        "lines": np.column_stack([scattered[:, 0], 20 * (np.arange(3000) % 6) + random.normal(0, 0.05, 3000)]),
        "stray": np.vstack([scattered * 0.8, [[9e3, 7e3]]]),
        "lattice": lattice,
        "lattice with holes": lattice[random.random(len(lattice)) < 0.4],
        "turned lattice": 50 + (lattice - 50) @ np.array([[0.6, 0.8], [-0.8, 0.6]]) * 0.7,
    }[kind]


def rough(coords):
    return np.random.default_rng(1).normal(size=len(coords))


def gridded(points, method, grid=GRID, **options):
    with quiet():
        return ti.interpolate(points, grid, method, **options).value.values


@pytest.mark.parametrize("kind", ["scattered", "lake", "islands", "lines", "stray"])
@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
def test_tiles_equal_scipy(kind, data_path):
    coords = survey(kind)
    expected = LinearNDInterpolator(coords, rough(coords))(node_coords(GRID.axes)).reshape(GRID.shape)
    found = gridded(ti.Points(coords, rough(coords)), TILED, chunks=16, data_path=data_path)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("region", [(10, 11, 50, 51), (150, 230, 20, 88), (-170, 170, -80, 80)])
def test_on_the_sphere_tiles_equal_the_whole(region):
    coords = survey("lake") / 100 * np.diff(region)[::2] + region[::2]
    points, grid = ti.Points(coords, rough(coords), crs=4326), ti.Grid(region, size=50, crs=4326)
    np.testing.assert_allclose(gridded(points, TILED, grid, chunks=9), gridded(points, "linear", grid), atol=1e-7)


@pytest.mark.parametrize("kind", ["lattice", "lattice with holes", "turned lattice", "lake"])
@pytest.mark.parametrize("method", [TILED, "natural"])
def test_tilings_row_orders_and_data_paths_agree_where_samples_share_circles(kind, method):
    coords, values = survey(kind), rough(survey(kind))
    expected = gridded(ti.Points(coords, values), method)
    found = gridded(ti.Points(coords[::-1], values[::-1]), method, chunks=7, data_path="partitioned")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["lattice", "turned lattice", "lines"])
@pytest.mark.parametrize("method", [ti.Linear(triangulation="tiles"), ti.Natural()])
@pytest.mark.parametrize("offset", [0, [512_345.6, 7_012_345.7]])
def test_samples_are_honoured_even_on_the_hull(kind, method, offset):
    coords = survey(kind) / 10 + offset
    found = method.fit(ti.Points(coords, rough(coords))).predict(coords)
    np.testing.assert_allclose(found, rough(coords), rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", [ti.Linear(triangulation="tiles"), ti.Natural()])
def test_between_samples_on_a_slanting_edge_only_those_two_count(method):
    coords = survey("turned lattice")
    values = rough(coords)
    found = method.fit(ti.Points(coords, values)).predict((coords[:50] + coords[1:51]) / 2)
    np.testing.assert_allclose(found, (values[:50] + values[1:51]) / 2, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["scattered", "lake", "lines"])
def test_natural_equals_startinpy(kind):
    coords, mesh = survey(kind), startinpy.DT()
    mesh.snap_tolerance = 1e-9
    mesh.insert(np.column_stack([coords, rough(coords)]))
    expected = mesh.interpolate({"method": "NNI"}, node_coords(GRID.axes)).reshape(GRID.shape)
    np.testing.assert_allclose(gridded(ti.Points(coords, rough(coords)), "natural", chunks=16), expected, atol=1e-6)


def test_natural_weighs_by_the_areas_taken_from_voronoi_cells():
    coords = np.mgrid[0:7, 0:7].reshape(2, -1).T.astype(float)
    places = np.array([[3.5, 3.5], [3, 2.5], [2.2, 3.9]])

    def cells(sites):
        return shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(sites), ordered=True))

    areas = [shapely.area(shapely.intersection(cells(coords), cells([*coords, place])[-1])) for place in places]
    expected = [np.average(rough(coords), weights=own) for own in areas]
    np.testing.assert_allclose(ti.Natural().fit(ti.Points(coords, rough(coords))).predict(places), expected)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), max_size=30), st.sampled_from([1, 0.1, 1 / 3]))
def test_a_mesh_is_exactly_delaunay_in_any_order(cells, spacing):
    hull, places = np.array([[0.0, 0], [6, 0], [0, 6]]) * spacing, np.reshape(cells, (-1, 2)) * float(spacing)

    def triangles(places):
        mesh = Mesh.of_hull(hull, hull).with_samples(places, places)
        return [mesh.places[rows] for rows in mesh.corners[: mesh.counts[1]] if GHOST not in rows]

    for triangle in triangles(places):
        for place in places:
            a, b, c = ([Fraction(u) - Fraction(v) for u, v in zip(own, place, strict=True)] for own in triangle)
            turns = [(p, q[0] * r[1] - q[1] * r[0]) for p, q, r in ((a, b, c), (b, c, a), (c, a, b))]
            assert sum(area for _, area in turns) > 0
            assert sum((p[0] ** 2 + p[1] ** 2) * area for p, area in turns) <= 0
    one, other = ({frozenset(map(tuple, own)) for own in triangles(order)} for order in (places, places[::-1]))
    assert one == other


def test_only_large_surveys_change_to_tiles():
    coords = np.random.default_rng(0).random((250_001, 2))
    assert ti.Linear().fit(ti.Points(coords, coords[:, 0])).method.triangulation == "tiles"
    assert ti.Linear().fit(ti.Points(coords[:99], coords[:99, 0])).method.triangulation is None


@pytest.mark.parametrize("method", [ti.Linear(triangulation="tiles"), ti.Natural()])
@pytest.mark.parametrize("coords", [[[0, 0]], [[0, 0], [1, 1]], [[0, 0], [1, 1], [2, 2], [5, 5]]])
def test_samples_that_enclose_nothing_are_refused(method, coords):
    with pytest.raises(ti.InputError, match="cannot be triangulated"):
        method.fit(ti.Points(coords, np.arange(len(coords))))


@pytest.mark.parametrize("method", [TILED, "natural"])
def test_a_sample_at_the_antipode_of_the_centre_does_not_show_at_the_centre(method):
    coords = np.mgrid[-180:180:10, -90:91:10].reshape(2, -1).T * 1.0
    points = ti.Points([*coords, [179, 5]], np.cos(np.radians([*coords[:, 0], 179])), crs=4326)
    lon = (points.extent.lower[0] + points.extent.upper[0]) / 2
    points = ti.Points([*points.coords, [lon - 180, 0]], [*points.values["value"], 99], crs=4326)
    assert np.abs(gridded(points, method, ti.Grid((lon - 4, lon + 4, -4, 4), 1, crs=4326))).max() <= 1
