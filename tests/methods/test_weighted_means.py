"""The weighted means against their plain formulas, GDAL, and inputs that trip other gridders."""

import itertools
import subprocess

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import (
    SQUARE,
    assert_same,
    at,
    clustered,
    great_circle,
    hills,
    needs,
    nodes,
    notice,
    plane,
    refused,
    write_csv,
)

import tiledinterp as ti


def plain_mean(distances, values, weight, neighbors=None, radius=np.inf, least=1, row_weights=1):
    inside = distances <= radius
    if neighbors is not None and neighbors < distances.shape[1]:
        inside &= distances <= np.sort(distances, axis=1)[:, neighbors - 1, None]
    weights = np.where(inside, weight * row_weights, 0)
    total = weights.sum(axis=1)
    return weights @ values / np.where((inside.sum(axis=1) >= least) & (total > 0), total, np.nan)


def places(ndim, count=300):
    return np.random.default_rng(5).uniform(-20, 120, (count, ndim))


FORMULAS = [
    (ti.Average(neighbors=5), np.ones_like),
    (ti.Average(radius=12, min_neighbors=3), np.ones_like),
    (ti.Shepard(), lambda d: d**-2.0),
    (ti.Shepard(neighbors=None), lambda d: d**-2.0),
    (ti.Shepard(neighbors=None, smoothing=3), lambda d: 1 / (d**2 + 9)),
    (ti.Shepard(neighbors=None, power=3.3), lambda d: d**-3.3),
    (ti.Shepard(neighbors=None, radius=15, power=1), lambda d: 1 / d),
    (ti.Shepard(neighbors=40, radius=25, power=4, smoothing=2, min_neighbors=4), lambda d: (d**2 + 4) ** -2),
    (ti.KernelShepard(scale=9), lambda d: 1 / -np.expm1(-(d**2) / 162)),
    (ti.KernelShepard(kernel="laplacian", scale=9, power=3), lambda d: (-np.expm1(-d / 9)) ** -1.5),
    (ti.KernelShepard(kernel="cauchy", scale=9), lambda d: 1 + 81 / d**2),
    (ti.KernelShepard(kernel="linear"), lambda d: d**-2.0),
    (ti.KernelSmoother(bandwidth=5), lambda d: np.exp(-(d**2) / 50)),
    (ti.KernelSmoother(bandwidth=9, radius=9), lambda d: np.exp(-(d**2) / 162)),
    (ti.KernelSmoother(bandwidth=9, kernel="uniform", radius=20), lambda d: 1.0 * (d <= 9)),
    (ti.KernelSmoother(bandwidth=9, kernel="epanechnikov"), lambda d: 1 - d**2 / 81),
    (ti.KernelSmoother(bandwidth=9, kernel="quartic"), lambda d: (1 - d**2 / 81) ** 2),
    (ti.KernelSmoother(bandwidth=9, kernel="triangular"), lambda d: 1 - d / 9),
    (ti.KernelSmoother(bandwidth=9, kernel="cressman"), lambda d: (81 - d**2) / (81 + d**2)),
]


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize(("method", "weight"), FORMULAS)
def test_plain_formula(method, weight, ndim):
    coords = clustered(ndim)
    weights = np.random.default_rng(2).uniform(0.2, 5, len(coords))
    model = method.fit(ti.Points(coords, hills(coords), weights=weights))
    distances, used = cdist(places(ndim), coords), model.method
    limits = used.neighbors, used.radius or np.inf, used.min_neighbors
    assert_same(
        model.predict(places(ndim)), plain_mean(distances, hills(coords), weight(distances), *limits, weights), 1e-12
    )
    grid = ti.Grid((-10.1, 109.9) * ndim, {1: 0.25, 2: 2, 3: 10}[ndim])
    distances = cdist(nodes(grid), coords)
    assert_same(
        model.fill(grid.axes).ravel(), plain_mean(distances, hills(coords), weight(distances), *limits, weights), 1e-12
    )


@pytest.mark.parametrize("method", [ti.Shepard(), ti.Shepard(neighbors=None), ti.Shepard(neighbors=None, radius=2e6)])
def test_great_circles_over_the_whole_globe(method):
    random = np.random.default_rng(0)
    coords, values = random.uniform([0, -90], [360, 90], (300, 2)), random.normal(size=300)
    grid = ti.Grid((-180, 180, -90, 90), 10, crs=4326)
    distances = great_circle(nodes(grid), coords)
    expected = plain_mean(distances, values, distances**-2.0, method.neighbors, method.radius or np.inf)
    assert_same(ti.interpolate(ti.Points(coords, values, crs=4326), grid, method).value.values.ravel(), expected)


def test_depth_adds_to_the_distance_on_the_sphere():
    coords = np.column_stack([clustered(2) / 1e4 + [20, 60], clustered(2)[:, 0] * 7 % 300])
    targets = places(3) / [1e4, 1e4, 0.3] + [20, 60, 0]
    distances = np.hypot(great_circle(targets[:, :2], coords[:, :2]), targets[:, 2:] - coords[:, 2])
    assert_same(
        at(ti.Shepard(), coords, coords[:, 2], targets, crs=4326),
        plain_mean(distances, coords[:, 2], distances**-2.0, 12),
        1e-7,
    )


def test_anisotropy_shapes_search_and_weights():
    coords, angle = clustered(), np.radians(30)
    stretch = np.array([[np.cos(angle), np.sin(angle)], [-3 * np.sin(angle), 3 * np.cos(angle)]]).T
    distances = cdist(places(2) @ stretch, coords @ stretch)
    expected = plain_mean(distances, hills(coords), distances**-2.0, 12, 30)
    assert_same(at(ti.Shepard(anisotropy=(30, 3), radius=30), coords, hills(coords), places(2)), expected)


def test_anisotropy_on_the_sphere_matches_a_local_projection():
    coords, method = clustered(), ti.Shepard(anisotropy=(30, 3), neighbors=None)
    degrees = np.degrees(1 / 6_371_008.8) / np.array([0.5, 1])
    spherical = at(method, coords * degrees + [10, 60], hills(coords), places(2) * degrees + [10, 60], crs=4326)
    assert_same(spherical, at(method, coords, hills(coords), places(2)), 1e-4)


@pytest.mark.parametrize("sectors", [2, 3, 4, 8])
def test_sectors(sectors):
    coords = clustered()
    distances, steps = cdist(places(2), coords), coords - places(2)[:, None]
    sector = np.arctan2(steps[..., 1], steps[..., 0]) % (2 * np.pi) // (2 * np.pi / sectors)
    chosen = np.zeros(distances.shape, bool)
    for number in range(sectors):
        within = np.where(sector == number, distances, np.inf)
        chosen |= (sector == number) & (within <= np.sort(within, axis=1)[:, 2, None])
    expected = plain_mean(distances, hills(coords), chosen * distances**-2.0)
    assert_same(at(ti.Shepard(neighbors=3 * sectors, sectors=sectors), coords, hills(coords), places(2)), expected)


def test_sectors_keep_a_sample_on_the_node():
    lattice = np.array(list(itertools.product(range(6), repeat=2)), float)
    assert_same(at(ti.Shepard(neighbors=4, sectors=4), lattice, hills(lattice), lattice), hills(lattice))


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_polynomial_and_user_kernels(degree):
    coords = clustered()
    centre = (coords.min(axis=0) + coords.max(axis=0)) / 2

    def kernel(a, b):
        return ((a * b).sum(axis=-1) / 40**2 + 0.5) ** degree

    a, b = (places(2) - centre)[:, None], coords - centre
    expected = plain_mean(
        cdist(places(2), coords), hills(coords), 1 / (kernel(a, a) - 2 * kernel(a, b) + kernel(b, b)), 12
    )
    for method in (
        ti.KernelShepard(kernel="polynomial", scale=40, offset=0.5, degree=degree),
        ti.KernelShepard(kernel=kernel),
    ):
        assert_same(at(method, coords, hills(coords), places(2)), expected)


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "cauchy", "polynomial"])
def test_feature_distances_do_not_cancel(kernel):
    expected = 10 / (1 + 3 ** (1 if kernel == "laplacian" else 2))
    assert at(ti.KernelShepard(kernel=kernel, scale=1e9), [0, 4], [0, 10], [1, 0]) == pytest.approx([expected, 0])


LINES = np.array([(x, y) for y in (0, 100, 200) for x in range(0, 201, 5)], float)


@pytest.mark.parametrize("coords", [clustered(1), clustered(2), clustered(3), LINES], ids=["1d", "2d", "3d", "lines"])
@pytest.mark.parametrize("gradients", ["given", "estimate"])
def test_gradients_reproduce_a_plane(coords, gradients):
    ndim = coords.shape[1]
    method = ti.Shepard(gradients=gradients, anisotropy=(20, 2) if ndim > 1 else None)
    slopes = np.tile([2, 3, 4][:ndim], (len(coords), 1))
    assert_same(at(method, coords, plane(coords), places(ndim), gradients=slopes), plane(places(ndim)))


@pytest.mark.parametrize("gradients", ["given", "estimate"])
def test_gradients_on_the_sphere_are_per_metre(gradients):
    coords = clustered()
    utm = ti.Points(
        coords + np.array([300_000, 6e6]), plane(coords), gradients=np.tile([2, 3], (len(coords), 1)), crs=32633
    )
    targets = ti.Points(places(2) + np.array([300_000, 6e6]), plane(places(2)), crs=32633).to_crs(4326)
    assert_same(ti.Shepard(gradients=gradients).fit(utm.to_crs(4326)).predict(targets.coords), plane(places(2)), 1e-5)


@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6), st.integers(-9, 9)), min_size=1, max_size=80),
    st.integers(1, 9),
    st.sampled_from([1.0, 0.1, 0.3]),
    st.sampled_from([0, 7_500_000]),
)
def test_ties_and_duplicates_on_lattices_survive_rounding(rows, count, scale, offset):
    table = np.array(rows, float)
    targets = nodes(ti.Grid((0, 6, 0, 6), 0.5))
    distances = cdist(targets, table[:, :2])
    moved = table[:, :2] * scale + offset, table[:, 2], targets * scale + offset
    expected = plain_mean(distances, table[:, 2], np.ones_like(distances), count, 5)
    assert_same(at(ti.Average(neighbors=count, radius=5 * scale), *moved), expected)
    nearest = [min(map(tuple, table[row == row.min()]))[2] for row in distances]
    np.testing.assert_array_equal(at(ti.Nearest(), *moved), nearest)


@pytest.mark.filterwarnings("ignore:.*stray")
def test_scattered_queries_in_dense_data_with_a_far_outlier():
    from scipy.spatial import cKDTree

    coords = np.vstack([np.random.default_rng(0).uniform(0, 100, (50_000, 2)), [[1e7, 1e7]]])
    distances, rows = cKDTree(coords).query(places(2, 40), 12)
    expected = (hills(coords)[rows] / distances**2).sum(axis=1) / (distances**-2).sum(axis=1)
    assert_same(at(ti.Shepard(), coords, hills(coords), places(2, 40)), expected, 1e-7)


@pytest.mark.parametrize(
    ("method", "coords", "values", "targets", "expected"),
    [
        (ti.Shepard(), [(0, 7), (10, 7), (20, 7)], [1, 2, 3], [(5, 7)], [30 / 19]),
        (ti.Shepard(), np.int32([(0, 0), (60000, 0)]), [1, 2], [(10000, 0)], [27 / 26]),
        (ti.Shepard(), [(0, 0), (2, 0)], np.uint8([200, 255]), [(0, 0), (1, 0), (2, 0)], [200, 227.5, 255]),
        (ti.Shepard(neighbors=4), [(0, 0), (10, 0)], [0, 100], [(2, 0)], [100 / 17]),
        (ti.Shepard(neighbors=2), [(9, 0), (8, 0), (1, 0), (-2, 0)], [100, 100, 10, 40], [(0, 0)], [16]),
        (ti.Shepard(neighbors=2), SQUARE, [1, 2, 3, 4], [(5, 5)], [2.5]),
        (ti.Shepard(), [(0, 0), (0, 0), (3, 0)], [1, 5, 90], [(0, 0)], [3]),
        (ti.Shepard(neighbors=None), [(0, 0)] * 5 + [(3, 0)], [1, 2, 3, 4, 5, 90], [(0, 0)], [3]),
        (ti.Shepard(power=900), [(0, 0), (1e6, 0)], [1, 2], [(1e-6, 0), (4e5, 0), (5e5, 0)], [1, 1, 1.5]),
        (ti.KernelSmoother(bandwidth=1), [(0, 0), (2, 0)], [0, 10], [(0, 0), (50, 0)], [1.192029, np.nan]),
        (ti.KernelSmoother(bandwidth=1, radius=99), [(0, 0), (2, 0)], [0, 10], [(70, 0)], [10]),
    ],
)
def test_worked_examples(method, coords, values, targets, expected):
    for order in (slice(None), slice(None, None, -1)):
        np.testing.assert_allclose(at(method, coords[order], values[order], targets), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "gap", [np.ma.masked_equal([4, -9999, 8], -9999), [4, np.nan, 8], [4, np.inf, 8], [4, None, 8]]
)
def test_missing_values_are_dropped_and_reported(gap):
    with notice("Dropped 1 row without a value"):
        assert at(ti.Shepard(), [(0, 0), (1, 0), (2, 0)], gap, [(1, 0)]) == pytest.approx([6])


def test_antimeridian_and_poles():
    across = at(ti.Shepard(), [(179, 0), (-179, 0)], [10, 20], [(180, 0), (-180, 0), (179.5, 0)], crs=4326)
    assert across == pytest.approx([15, 15, 11])
    assert at(ti.Shepard(), [(359, 0), (1, 0)], [10, 20], [(0, 0)], crs=4326) == pytest.approx([15])
    ring = [(0, 80), (90, 80), (180, 80), (270, 80)]
    assert at(ti.Shepard(neighbors=1), ring, [1, 2, 3, 4], [(0, 90), (123, 90)], crs=4326) == pytest.approx([2.5, 2.5])


@needs("gdal_grid")
def test_shepard_agrees_with_gdal_grid(here):
    points = ti.Points(clustered(), hills(clustered()))
    write_csv("p.csv", points)
    source = '<SrcDataSource>p.csv</SrcDataSource><GeometryField encoding="PointFromColumns" x="x" y="y" z="value"/>'
    (here / "p.vrt").write_text(f'<OGRVRTDataSource><OGRVRTLayer name="p">{source}</OGRVRTLayer></OGRVRTDataSource>')
    algorithm = "invdistnn:power=2:radius=9:max_points=12:min_points=1:nodata=nan"
    subprocess.run(
        f"gdal_grid -q -a {algorithm} -txe 0 100 -tye 0 100 -outsize 50 50 -ot Float64 p.vrt p.tif".split(), check=True
    )
    with rasterio.open("p.tif") as raster:
        theirs = raster.read(1)[:: 1 if raster.transform.e > 0 else -1]
    assert_same(ti.interpolate(points, ti.Grid((0, 100, 0, 100), 2, "cell"), ti.Shepard(radius=9)).value, theirs, 1e-13)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("shepherd", 'Did you mean "shepard"'),
        ("shepard:neighbours=3", 'Did you mean "neighbors"'),
        ("shepard:power=-1", "power is -1"),
        ("shepard:power", "field=value"),
        ("shepard:neighbors=2.5", "whole number"),
        ("shepard:radius=nan", "finite"),
        ("shepard:sectors=5", "multiple of sectors"),
        ("shepard:min_neighbors=20", "exceeds"),
        ("shepard:anisotropy=30", "angle, ratio"),
        ("shepard:gradients=given", "needs a finite gradient"),
        ("kernel:kernel=box", "Choose from"),
        ("kernel-shepard:degree=3", "polynomial"),
    ],
)
def test_bad_settings_are_explained(spec, message):
    with refused(message):
        ti.interpolate(ti.Points(SQUARE, [1, 2, 3, 4]), method=spec).compute()


@pytest.mark.parametrize("anisotropy", [None, (30, 8)])
@pytest.mark.parametrize("spacing", [(0.5, 0.7), (0.1, 30)])
def test_the_sum_over_all_samples_is_exact_on_large_tiles(anisotropy, spacing):
    random, origin = np.random.default_rng(0), np.array([5e5, 7.5e6])
    coords = np.vstack([random.uniform(-50, 150, (1500, 2)), [[10, 0]]]) + origin
    values, weights = random.random((2, len(coords))), random.uniform(0.5, 2, len(coords))
    axes = [start + np.arange(0, 100, step) for start, step in zip(origin, spacing, strict=True)]
    model = ti.Shepard(neighbors=None, anisotropy=anisotropy).fit(
        ti.Points(coords, dict(zip("ab", values, strict=True)), weights)
    )

    steps = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 1, 2)[::5] - coords
    angle, ratio = anisotropy or (0, 1)
    turned = (steps @ [1, 1j]) * np.exp(-1j * np.radians(angle))
    shares = weights / (turned.real**2 + (ratio * turned.imag) ** 2 + 1e-40)
    expected = values @ shares.T / shares.sum(axis=1)
    np.testing.assert_allclose(model.fill(axes).reshape(2, -1)[:, ::5], expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("count", [40, 1200])
def test_shepard_over_all_samples_takes_huge_values_on_its_nodes(count):
    random, grid = np.random.default_rng(0), ti.Grid((0, 70, 0, 70), 1)
    coords, values = random.integers(0, 71, (count, 2)), random.uniform(1, 2, count)
    plain, huge = (
        ti.interpolate(ti.Points(coords, values * unit), grid, ti.Shepard(neighbors=None)).value for unit in (1, 1e280)
    )
    np.testing.assert_allclose(huge / 1e280, plain, rtol=1e-12)
