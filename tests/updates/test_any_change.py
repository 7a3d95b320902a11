"""After any sequence of additions and removals, an updated store equals a fresh run with its recorded spec."""

import tempfile

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import assert_same, clustered, hills, quiet

import tiledinterp as ti
from tiledinterp.engine.updates import narrowing

SPECS = [
    "auto",
    "local-rbf:neighbors=12",
    "local-rbf:kernel=linear,neighbors=10,blending=biweight,blocks=1.5,anisotropy=30/2",
    "local-rbf:kernel=cubic,smoothing=1,neighbors=16,steering=3,compression=1",
    "local-rbf:kernel=linear,neighbors=12,outliers=keep,strays=apart",
    "local-rbf:kernel=linear,neighbors=12,outliers=drop",
    "shepard",
    "shepard:neighbors=8,sectors=4",
    "shepard:gradients=estimate",
    "nearest",
    "kernel",
    "kernel-shepard:kernel=polynomial",
    "cell:statistic=count",
    "linear",
    "inverse:weights=bilinear,smoothing=0.3",
]
OPTIONS = [
    {},
    {},
    {"max_distance": 4},
    {"clip": True},
    {"mask": "hull"},
    {"decimate": "median"},
    {"layers": ["distance", "count"]},
]
# The scale, the origin and the CRS of the coordinates. The last lies across the antimeridian, near the pole.
FRAMES = [(1, (0, 0), None), (30, (5e5, 7e6), 32632), (0.1, (175, 70), 4326)]
changes = st.tuples(
    st.sampled_from(["add", "add", "remove", "alter", "spike"]),
    st.tuples(st.floats(-15, 115), st.floats(-15, 115)),
    st.sampled_from([1, 4, 12]),
)


def changed(coords, values, change, random):
    kind, centre, size = change
    near = np.abs(coords - centre).max(axis=1) < size
    if kind == "remove":
        return coords[~near], values[~near]
    if kind == "alter":
        return coords, values + near
    added = centre + random.uniform(-size, size, (1 if kind == "spike" else 10 * size, 2))
    return np.vstack([coords, added]), np.append(values, hills(added) + 900 * (kind == "spike"))


def check(spec, options, frame, data_path, seed, sequence):
    random, (scale, origin, crs) = np.random.default_rng(seed), frame
    coords = np.vstack([clustered(count=1500, seed=seed), random.uniform(0, 100, (1500 * (seed % 3), 2))])
    values = hills(coords) + random.normal(0, 0.3, len(coords))
    grid = ti.Grid(np.repeat(origin, 2) + scale * np.array([-10, 110, -10, 110]), 2.5 * scale, crs=crs)
    if "max_distance" in options:
        options = {"max_distance": 4 * scale * (1e5 if crs == 4326 else 1)}
    with quiet(), tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(narrowing, "FEWEST_POINTS", 0)
        job = {"store": f"{folder}/a.zarr", "chunks": 10, "data_path": data_path, "update": True, **options}
        recorded = ti.to_zarr(ti.Points(origin + scale * coords, values, crs=crs), grid, spec, **job).method
        for change in sequence:
            coords, values = changed(coords, values, change, random)
            points = ti.Points(origin + scale * coords, values, crs=crs).take(random.permutation(len(values)))
            report = ti.to_zarr(points, grid, spec, **job)
            stored, fresh = xr.open_zarr(job["store"]).load(), ti.interpolate(points, grid, recorded, **options).load()
            assert report.complete and report.method == stored.method == recorded
            for name in fresh:
                assert_same(stored[name], fresh[name], 1e-7)
                assert report.value_range[name] == (stored[name].min(), stored[name].max())


@pytest.mark.parametrize("spec", SPECS)
@settings(max_examples=3, phases=[Phase.generate])
@given(
    options=st.sampled_from(OPTIONS),
    frame=st.sampled_from(FRAMES),
    data_path=st.sampled_from(["broadcast", "broadcast", "partitioned"]),
    seed=st.integers(0, 99),
    sequence=st.lists(changes, min_size=2, max_size=3),
)
def test_an_updated_store_is_the_fresh_grid(spec, options, frame, data_path, seed, sequence):
    check(spec, options, frame, "broadcast" if spec.startswith(("linear", "inverse")) else data_path, seed, sequence)
