"""A dense lidar survey, from LAZ to GeoTIFF as whole commands, beside PDAL."""

import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import OURS, Result, Unavailable, compare, time_command

_RETURNS, _SIDE, _NOISE = 8_000_000, 1000, 0.04
_PER_SWEEP = 2828
_WEST, _SOUTH = 500_000, 5_000_000
_RASTER = {"resolution": 1, "origin_x": _WEST, "origin_y": _SOUTH, "width": _SIDE, "height": _SIDE}
_WRITER = {"type": "writers.gdal", "data_type": "float32", **_RASTER}
_PEERS = {
    "cell:statistic=mean": [_WRITER | {"output_type": "mean", "binmode": True}],
    "auto": [_WRITER | {"output_type": "idw"}],
    "linear": [
        {"type": "filters.delaunay"},
        {"type": "filters.faceraster", **_RASTER},
        {"type": "writers.raster", "data_type": "float32"},
    ],
}


def terrain(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Smooth hills, at metres from the survey's corner."""
    return 300 + 25 * np.sin(east / 170) * np.cos(north / 130) + 3 * np.sin((east + 2 * north) / 45)


def write_survey(path: Path) -> None:
    """Ground returns in scan order: the mirror sweeps to and fro while the aircraft flies north."""
    import laspy
    import pyproj

    random, sweeps = np.random.default_rng(0), np.arange(_RETURNS) / _PER_SWEEP
    east = np.clip(_SIDE * np.abs(sweeps % 2 - 1) + random.normal(0, 0.1, _RETURNS), 0.01, _SIDE - 0.01)
    north = np.clip(_SIDE * sweeps / sweeps[-1] + random.normal(0, 0.1, _RETURNS), 0.01, _SIDE - 0.01)
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = np.full(3, 0.001), np.array([_WEST, _SOUTH, 0])
    header.add_crs(pyproj.CRS(32633))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = _WEST + east, _SOUTH + north, terrain(east, north) + random.normal(0, _NOISE, _RETURNS)
    cloud.classification, cloud.gps_time = np.full(_RETURNS, 2, np.uint8), sweeps / 100
    cloud.intensity = random.integers(0, 256, _RETURNS)
    cloud.write(path)


def _with_grid(name: str, result: Result, path: Path) -> Result:
    import rasterio

    with rasterio.open(path) as raster:
        values = raster.read(1, masked=True).astype(float).filled(np.nan)[::-1]
    centres = np.arange(_SIDE) + 0.5
    error = np.sqrt(np.nanmean((values - terrain(centres, centres[:, None])) ** 2))
    print(f"  {name} misses the terrain by {100 * error:.2f} cm")
    return replace(result, values=values)


def _pdal(scratch: Path, stages: list[dict]) -> Result:
    if (program := shutil.which("pdal")) is None:
        raise Unavailable("pdal is not installed")
    pipeline = [str(scratch / "survey.laz"), *stages[:-1], stages[-1] | {"filename": str(scratch / "pdal.tif")}]
    (scratch / "pipeline.json").write_text(json.dumps(pipeline))
    projections = Path(program).parents[1] / "share" / "proj"
    result = time_command([program, "pipeline", scratch / "pipeline.json"], repeats=2, PROJ_DATA=str(projections))
    return _with_grid("PDAL", result, scratch / "pdal.tif")


def lidar(scratch: Path) -> None:
    """8M ground returns on 1 km², from LAZ to a float32 GeoTIFF at 1 m."""
    write_survey(scratch / "survey.laz")
    command = [*OURS, "grid", scratch / "survey.laz", "-o", scratch / "ours.tif", "--overwrite", "--dtype=float32"]
    command += [f"--region={_WEST}/{_WEST + _SIDE}/{_SOUTH}/{_SOUTH + _SIDE}", "--spacing=1", "--registration=cell"]
    for method in (*_PEERS, "natural"):
        ours = _with_grid(method, time_command([*command, "--method", method], repeats=3), scratch / "ours.tif")
        compare(ours, {"PDAL": partial(_pdal, scratch, _PEERS[method])} if method in _PEERS else {})


BENCHMARKS = {"lidar": lidar}
