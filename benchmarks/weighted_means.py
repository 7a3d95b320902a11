"""Shepard and the kernel smoother beside KD-tree recipes, fast-barnes, GDAL and GMT."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import tiledinterp as ti
from benchmarks import inputs
from benchmarks.harness import CORES, OURS, Result, compare, time_command, time_function


def _inverse_distance(query: object, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    parts = []
    for part in np.array_split(inputs.nodes(grid), 64):  # pieces that stay in cache are NumPy's best case
        squared, rows = query(part)
        weights = 1 / np.maximum(squared, 1e-300)
        parts.append(np.einsum("ij,ij->i", weights, values[rows]) / weights.sum(axis=1))
    return np.concatenate(parts).reshape(grid.shape)


def _pykdtree(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    from pykdtree.kdtree import KDTree

    return _inverse_distance(partial(KDTree(coords).query, k=12, sqr_dists=True), values, grid)


def _ckdtree(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    from scipy.spatial import cKDTree

    tree = cKDTree(coords, balanced_tree=False, compact_nodes=False)

    def query(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, rows = tree.query(part, 12, workers=CORES)
        return distances**2, rows

    return _inverse_distance(query, values, grid)


def _pyinterp(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    import pyinterp

    tree = pyinterp.RTree3D()
    tree.packing(np.pad(coords, ((0, 0), (0, 1))), values)
    targets = np.pad(inputs.nodes(grid), ((0, 0), (0, 1)))
    return pyinterp.inverse_distance_weighting(tree, targets, k=12, p=2, num_threads=CORES)[0].reshape(grid.shape)


def _barnes(coords: np.ndarray, values: np.ndarray, grid: ti.Grid) -> np.ndarray:
    vars(np).setdefault("NaN", np.nan)  # fast-barnes predates NumPy 2
    from fastbarnes.interpolation import barnes

    return barnes(
        coords,
        values.copy(),
        4 * grid.spacing[0],
        np.array([axis[0] for axis in grid.axes]),
        grid.spacing[0],
        grid.size,
    )


def _twelve_neighbours(problem: partial) -> None:
    peers = {"pykdtree + NumPy": _pykdtree, "cKDTree + NumPy": _ckdtree, "pyinterp": _pyinterp}
    ours = time_function(partial(inputs.ours, "shepard"), problem)
    compare(ours, {name: partial(time_function, peer, problem) for name, peer in peers.items()}, 1e-9)


def _write_table(scratch: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    coords, values, _ = inputs.uniform(count, 2)
    np.savetxt(scratch / "points.csv", np.column_stack([coords, values]), "%.12f", ",", header="x,y,value", comments="")
    geometry = '<GeometryField encoding="PointFromColumns" x="x" y="y" z="value"/>'
    layer = f'<OGRVRTLayer name="points"><SrcDataSource>{scratch}/points.csv</SrcDataSource>{geometry}</OGRVRTLayer>'
    (scratch / "points.vrt").write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    return coords, values


def _gdal_grid(scratch: Path, algorithm: str, size: int, **environment: str) -> Result:
    import rasterio

    flags = f"-q -a {algorithm} -txe 0 1 -tye 0 1 -outsize {size} {size} -ot Float64".split()
    result = time_command(
        ["gdal_grid", *flags, scratch / "points.vrt", scratch / "gdal.tif"], GDAL_NUM_THREADS="ALL_CPUS", **environment
    )
    with rasterio.open(scratch / "gdal.tif") as raster:
        return replace(result, values=raster.read(1)[:: 1 if raster.transform.e > 0 else -1])


def shepard(scratch: Path) -> None:
    """12 neighbours, 1M uniform points → 2000²."""
    _twelve_neighbours(partial(inputs.uniform, 10**6, 2000))


def shepard_osborne(scratch: Path) -> None:
    """12 neighbours, Osborne's 991k points → 20 m."""
    _twelve_neighbours(partial(inputs.osborne, 20))


def shepard_all(scratch: Path) -> None:
    """Every one of 10k uniform points → 1000²."""
    _write_table(scratch, 10**4)
    ours = time_function(partial(inputs.ours, "shepard:neighbors=none"), partial(inputs.uniform, 10**4, 1000))
    gdal = partial(_gdal_grid, scratch, "invdist:power=2", 1000)
    compare(
        ours,
        {"gdal_grid, float64": partial(gdal, GDAL_USE_AVX="NO", GDAL_USE_SSE="NO"), "gdal_grid, float32 AVX": gdal},
    )


def smoother(scratch: Path) -> None:
    """Gaussian kernel of 4 cells, 1M uniform points → 2000². fast-barnes approximates, on one thread."""
    problem = partial(inputs.uniform, 10**6, 2000)
    ours = time_function(partial(inputs.ours, "kernel:bandwidth=0.002"), problem)
    compare(ours, {"fast-barnes": partial(time_function, _barnes, problem)})


def command(scratch: Path) -> None:
    """The whole command, from a CSV of 1M points to 2000² on disk. GMT weights differently."""
    import xarray

    _write_table(scratch, 10**6)
    flags = "--method shepard:radius=0.003 --region 0/1/0/1 --spacing 0.0005 --registration cell --overwrite"
    ours = [*OURS, "grid", scratch / "points.csv", "-o", scratch / "ours.zarr", *flags.split()]
    first = time_command(ours, NUMBA_CACHE_DIR=str(scratch / "empty-cache"))
    print(f"  {'first run, with compilation':<30}{first.seconds:8.2f} s {first.peak / 1e6:7.0f} MB")
    result = replace(time_command(ours, repeats=5), values=xarray.open_zarr(scratch / "ours.zarr").value.values)
    gmt = [
        "gmt",
        "nearneighbor",
        scratch / "points.csv",
        *f"-h1 -R0/1/0/1 -I0.0005 -rp -S0.003 -N4+m1 -G{scratch}/gmt.nc".split(),
    ]
    gdal = partial(_gdal_grid, scratch, "invdistnn:power=2:radius=0.003:max_points=12", 2000)
    compare(result, {"gdal_grid invdistnn": gdal, "gmt nearneighbor": partial(time_command, gmt)}, 1e-9)


BENCHMARKS = {function.__name__: function for function in (shepard, shepard_osborne, shepard_all, smoother, command)}
