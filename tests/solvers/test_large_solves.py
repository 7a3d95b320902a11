"""Fast sums against plain ones, and the iterative solve against the dense one."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from support import assert_same, at, clustered, hills, nodes, notice, quiet, refused, survey

import tiledinterp as ti
from tiledinterp.solvers.multipole.sums import Multipole, evaluate
from tiledinterp.solvers.radial_kernels import Radial

PLAIN = {
    "linear": np.negative,
    "power": lambda r: -(r**1.5),
    "thin_plate_spline": lambda r: xlogy(r * r, r),
    "cubic": lambda r: r**3,
}


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "ndim"), [*((kernel, 2) for kernel in PLAIN), ("cubic", 1), ("linear", 3)])
def test_fast_sums_equal_plain_ones_near_and_far(kernel, ndim):
    random, sources = np.random.default_rng(0), clustered(ndim, 20_000)
    coefficients = random.normal(size=len(sources))
    fast = (Multipole.over(Radial.named(kernel), 1.0, sources).charged(coefficients),)
    for targets in (sources[::50], random.uniform(-300, 400, (300, ndim))):
        assert_same(
            evaluate(fast, targets)[:, 0],
            PLAIN[kernel](cdist(targets, sources)) @ coefficients,
            1e-8 if ndim == 3 else 1e-10,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "ndim", "smoothing", "crs"),
    [
        *((kernel, 2, 0, None) for kernel in PLAIN),
        ("thin_plate_spline", 2, 0.5, None),
        ("linear", 3, 0.1, None),
        ("linear", 2, 0, 4326),
    ],
)
def test_iterating_matches_the_dense_solve(kernel, ndim, smoothing, crs):
    coords = clustered(ndim, 8300)
    weights, targets = np.random.default_rng(0).uniform(0.2, 5, len(coords)), clustered(ndim, 400, seed=1)
    values = {"a": hills(coords), "b": np.sin(coords[:, 0] / 3)}
    scale = 0.1 if crs else 1
    with quiet():
        dense, iterated = (
            at(
                ti.RBF(kernel=kernel, smoothing=smoothing, solver=solver),
                coords * scale,
                values,
                targets * scale,
                weights=weights,
                crs=crs,
            )
            for solver in ("dense", "iterative")
        )
    assert len(coords) > 4900
    for column in range(2):
        assert_same(iterated[:, column], dense[:, column], 1e-4 if kernel == "cubic" else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["thin_plate_spline", "cubic"])
def test_a_lattice_with_collinear_subsets(kernel):
    lines = np.array([(x, y) for y in (0, 100, 200) for x in np.arange(0, 200, 0.25)])
    coords = np.vstack([nodes(ti.Grid((0, 200, 220, 420), 2.5)), lines, [(77, 31)]])
    assert_same(at(ti.RBF(kernel=kernel), coords, hills(coords), coords), hills(coords), 1e-6)


@pytest.mark.slow
def test_the_grid_does_not_depend_on_tiles_row_order_or_resuming(tmp_path, monkeypatch):
    stages = []
    monkeypatch.setattr("tiledinterp.solvers.iterative.stage", stages.append)
    points, grid = survey(count=14_000), ti.Grid((-150, 150, -20, 120), 2)
    with quiet():
        whole = ti.interpolate(points, grid, "rbf").value.values
        for shard in range(2):
            ti.to_zarr(
                points.take(slice(None, None, -1)), grid, "rbf", tmp_path / "out.zarr", chunks=17, shard=(shard, 2)
            )
    assert_same(xr.open_zarr(tmp_path / "out.zarr").value, whole, 1e-12)
    assert sum("step 1," in text for text in stages) == 2


@pytest.mark.slow
def test_failure_is_said(monkeypatch):
    with refused("iterative solver takes"):
        ti.RBF(kernel="gaussian", solver="iterative").fit(survey())
    monkeypatch.setattr("tiledinterp.solvers.iterative.MAX_ITERATIONS", 3)
    with notice("did not converge"):
        ti.RBF(solver="iterative", tolerance=1e-9).fit(survey())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "spacing"), [("baja", 2000), ("osborne", 50)])
def test_real_surveys_converge(data, name, spacing):
    points = ti.read_points(data / f"holdout/{name}-train.csv.xz")
    fewer = ti.decimate(points, ti.Grid.covering(points, spacing))
    assert_same(ti.RBF().fit(fewer).predict(fewer.coords), fewer.values["value"], 1e-6)
