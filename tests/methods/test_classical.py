"""The classical interpolants and regridding against SciPy and NumPy."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from scipy import interpolate, signal
from support import SQUARE, assert_same, at, clustered, hills, nodes, notice, plane, refused, run, run_json

import tiledinterp as ti

RANDOM = np.random.default_rng(0)
X = RANDOM.permutation(np.arange(12) + RANDOM.uniform(0, 0.3, 12))
SORTED, BETWEEN = np.sort(X), np.linspace(-1, 13, 200)


@pytest.mark.parametrize("ndim", [2, 3])
def test_linear_equals_scipy_even_at_utm_offsets(ndim):
    coords, targets, offset = clustered(ndim), RANDOM.uniform(-10, 110, (500, ndim)), [5e5, 7.5e6, 0][:ndim]
    expected = interpolate.griddata(coords, hills(coords), targets)
    assert_same(at(ti.Linear(), coords + offset, hills(coords), targets + offset), expected, 1e-7)


def test_linear_keeps_nodes_on_the_hull_and_refuses_a_line():
    corners = SQUARE * 0.03 + 7_500_000.1
    grid = ti.Grid((7_500_000.1, 7_500_000.4) * 2, 0.1)
    assert ti.interpolate(ti.Points(corners, plane(SQUARE)), grid, ti.Linear()).value.notnull().all()
    with refused("collinear.*shepard"):
        at(ti.Linear(), [(0, 7), (10, 7), (20, 7)], [1, 2, 3], [(5, 7)])


@pytest.mark.parametrize(
    ("method", "peer"),
    [
        *(
            (ti.Piecewise(kind=k), interpolate.interp1d(X, np.sin(X), k, bounds_error=False))
            for k in ("nearest", "previous", "next", "linear")
        ),
        (ti.Linear(), lambda x: np.interp(x, SORTED, np.sin(SORTED), np.nan, np.nan)),
        (ti.Piecewise(kind="spline"), interpolate.interp1d(X, np.sin(X), "cubic", bounds_error=False)),
        (ti.Piecewise(kind="pchip"), interpolate.PchipInterpolator(SORTED, np.sin(SORTED), extrapolate=False)),
        (ti.Polynomial(), np.polynomial.Chebyshev.fit(X, np.sin(X), 11)),
        (ti.Rational(), interpolate.FloaterHormannInterpolator(SORTED, np.sin(SORTED))),
    ],
)
def test_profiles_from_unsorted_input(method, peer):
    assert_same(at(method, X, np.sin(X), BETWEEN), peer(BETWEEN))


def test_steps_are_not_shifted_by_rounding():
    for kind in ("previous", "next"):
        grid = ti.interpolate(
            ti.Points([0, 0.3, 0.6, 0.7], [1, 2, 3, 4]), ti.Grid((0, 0.7), 0.1), ti.Piecewise(kind=kind)
        )
        assert list(grid.value.values[[0, 3, 6, 7]]) == [1, 2, 3, 4]


@pytest.mark.parametrize("count", [9, 10])
def test_trigonometric_equals_fourier_resampling(count):
    values = RANDOM.normal(size=count)
    targets = 3 + np.arange(4 * count) / 4
    for method in (ti.Trigonometric(), ti.Trigonometric(period=count)):
        assert_same(at(method, 3 + np.arange(count), values, targets + 2 * count), signal.resample(values, 4 * count))
    with notice("Merged 1"):
        assert_same(
            at(ti.Trigonometric(period=count), 3 + np.arange(count + 1), [*values, values[0]], targets),
            signal.resample(values, 4 * count),
        )


def test_polynomial_warns_on_even_nodes_but_not_on_chebyshev_nodes():
    with notice("unstable"):
        ti.Polynomial().fit(ti.Points(np.linspace(-1, 1, 25), np.ones(25)))
    x = np.cos(np.linspace(0, np.pi, 200))
    assert_same(at(ti.Polynomial(), x, 1 / (1 + 25 * x**2), BETWEEN / 13), 1 / (1 + 25 * (BETWEEN / 13) ** 2))


@pytest.fixture
def source():
    x, y = np.cumsum(np.random.default_rng(1).uniform(0.5, 1.5, 130)), np.arange(120.0)[::-1]
    return xr.DataArray(
        np.random.default_rng(2).normal(size=(120, 130)), {"y": y, "x": x}, name="h", attrs={"units": "m"}
    )


@pytest.mark.parametrize("method", ["nearest", "linear", "spline", "pchip"])
def test_regrid_equals_scipy_in_any_tiling(source, method):
    grid, ascending = ti.Grid((-3.1, 136.9, 0.3, 126.3), 3.5), source.sortby("y")
    if method == "spline":
        along = interpolate.CubicSpline(ascending.x, ascending.values, axis=1, extrapolate=False)(grid.axes[0])
        expected = interpolate.make_interp_spline(ascending.y, along, check_finite=False)(
            grid.axes[1], extrapolate=False
        )
    else:
        peer = interpolate.RegularGridInterpolator(
            (ascending.y, ascending.x), ascending.values, method, bounds_error=False
        )
        expected = peer(nodes(grid)[:, ::-1]).reshape(grid.shape)
    for array, chunks in ((source, None), (source.T.chunk(32), 9)):
        result = ti.regrid(array, grid, method, chunks)
        assert_same(result, expected)
        assert (result.name, result.units, result.dims) == ("h", "m", ("y", "x"))


@pytest.mark.parametrize("method", ["nearest", "linear", "spline", "pchip"])
def test_regrid_keeps_holes_small_and_seamless(source, method):
    holed = source.assign_coords(x=np.arange(130.0)).where(RANDOM.random(source.shape) > 0.003)
    whole, tiled = (ti.regrid(holed, ti.Grid((0, 129, 0, 119), 0.5), method, chunks).values for chunks in (None, 70))
    assert_same(tiled, whole)
    assert_same(whole[::2, ::2], holed[::-1])
    assert np.isnan(whole).sum() <= 9 * holed.isnull().sum()


def test_regrid_reads_only_what_a_tile_needs():
    reads = []

    def block(block_id=None):
        reads.append(block_id)
        return np.ones((100, 100))

    values = dask.array.map_blocks(block, chunks=((100,) * 20,) * 2, meta=np.empty((0, 0)))
    result = ti.regrid(
        xr.DataArray(values, {"y": np.arange(2000), "x": np.arange(2000)}), ti.Grid((0, 1990) * 2, 2), chunks=40
    )
    assert not reads
    assert result[:40, 280:320].values.min() == 1
    assert sorted(reads) == [(0, 5), (0, 6)]


def test_regrid_wraps_longitudes_and_keeps_other_dimensions():
    lon = np.arange(0, 360, 2.0)
    values = np.arange(3)[:, None, None] + np.sin(np.radians(lon)) * np.ones((4, 1))
    world = xr.DataArray(values, {"time": [7, 8, 9], "lat": [0, 1, 2, 3], "lon": lon})
    result = ti.regrid(world, ti.Grid((-180, 180, 0, 3), 1), "spline", chunks=100)
    assert_same(result.sel(time=8, y=2), 1 + np.sin(np.radians(result.x)), 1e-8)


def test_the_regrid_command(here, source):
    source.to_dataset().to_zarr("in.zarr", zarr_format=2)
    run("regrid in.zarr -o out.zarr --spacing 2 --region 2/100/0/50 --method pchip --tile 16")
    assert_same(xr.open_zarr("out.zarr").h, ti.regrid(source, ti.Grid((2, 100, 0, 50), 2), "pchip"))
    assert run_json("info out.zarr")["complete"]
    assert "--overwrite" in run("regrid in.zarr -o out.zarr --spacing 4", code=2).stderr
    assert "also the source" in run("regrid out.zarr -o out.zarr --spacing 4 --overwrite", code=2).stderr
