"""What a release stores: an invented survey, job files, their stores whole and half done, and the grids."""

import contextlib
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import shapely
import xarray as xr
from promises.grids import FAULT, elevation, rise, scatter

ORIGIN, SCALE = np.array([500_000, 7_400_000]), 6  # which place the survey in a UTM zone
COMMON = 'version = 1\ninputs = ["points.csv"]\ncrs = "EPSG:32723"\nspacing = 25\ntile = 16\n'
MONTHLY = COMMON.replace("points.csv", "monthly.csv") + 'values = ["height"]\nby = ["month"]\n'
JOBS = {
    "auto": COMMON + 'layers = ["error", "count"]\n',
    "rbf": COMMON + 'method = "rbf:smoothing=10"\n',
    "shepard": COMMON + 'method = "shepard"\ndata_path = "partitioned"\nzarr_format = 2\n',
    "covariate": COMMON + 'covariates = { elevation = "elevation.nc" }\nbounds = "-30/none"\nlayers = ["error"]\n',
    "barriers": COMMON + 'barriers = "fault.geojson"\n',
    "steps": MONTHLY,
}


def write_inputs():
    coords, heights = scatter()
    noise = np.sin(np.arange(len(heights)) ** 2)
    table = np.column_stack([ORIGIN + SCALE * coords, heights + 15 * rise(*coords.T) + noise])
    np.savetxt("points.csv", table, "%.3f", ",", header="x,y,height", comments="")

    rows = [
        f"2026-{month:02}-01,{x:.3f},{y:.3f},{month * height:.3f}\n"
        for month in (1, 2, 3)
        for x, y, height in table[month::2]
    ]
    Path("monthly.csv").write_text("month,x,y,height\n" + "".join(rows))

    raster = elevation()
    raster.assign_coords(x=ORIGIN[0] + SCALE * raster.x, y=ORIGIN[1] + SCALE * raster.y).to_netcdf("elevation.nc")
    fault = shapely.to_geojson(shapely.transform(FAULT, lambda places: ORIGIN + SCALE * places))
    system = '"crs": {"type": "name", "properties": {"name": "EPSG:32723"}}'
    features = f'"features": [{{"type": "Feature", "properties": {{}}, "geometry": {fault}}}]'
    Path("fault.geojson").write_text(f'{{"type": "FeatureCollection", {system}, {features}}}')


def command(line):
    subprocess.run([sys.executable, "-m", "tiledinterp", *line.split()], check=True)


def write_archive(path):
    path = path.absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        for job, settings in JOBS.items():
            for state, flags in (("whole", ""), ("half", "--shard 0/2")):
                Path(f"{state}-{job}.toml").write_text(f'{settings}output = "{state}-{job}.zarr"\n')
                command(f"run {state}-{job}.toml {flags}")
        for suffix in ("nc", "tif"):
            command(f"export whole-auto.zarr -o whole-auto.{suffix}")
        np.savez("expected.npz", **{job: xr.open_zarr(f"whole-{job}.zarr").height.values for job in JOBS})
        with tarfile.open(path, "w:xz") as archive:
            for member in sorted(Path().iterdir()):
                archive.add(
                    member, filter=lambda info: info.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)
                )
