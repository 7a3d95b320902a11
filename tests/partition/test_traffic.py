"""How much the partitioned path reads and writes."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same, hills, run_json

import tiledinterp as ti
from tiledinterp.partition.shuffle import Shard
from tiledinterp.partition.spill import Files
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.occupancy import share_left

pytestmark = pytest.mark.filterwarnings("ignore::tiledinterp.TiledInterpWarning")


@pytest.fixture
def traffic(monkeypatch):
    """Counts of what is asked of the working files."""
    counts = Counter()
    read, write, load = Files.read, Files.write, Shard.load

    def counted_read(files, runs):
        for name, start, stop in runs:
            counts.update({"rows read": stop - start, "shuffle reads": "passing" in str(name)})
        return read(files, runs)

    def counted_write(files, name, table):
        counts.update({"passing bytes" if "passing" in str(name) else "bytes": table.nbytes})
        return write(files, name, table)

    def counted_load(shard, *arguments):
        counts.update({"shuffle reads": len(shard.runs)})
        return load(shard, *arguments)

    monkeypatch.setattr(Files, "read", counted_read)
    monkeypatch.setattr(Files, "write", counted_write)
    monkeypatch.setattr(Shard, "load", counted_load)
    return counts


def noisy(count):
    random = np.random.default_rng(0)
    coords = random.uniform(0, 100, (count, 2))
    return ti.Points(coords, hills(coords) + random.normal(0, 0.01, count))


@pytest.mark.slow
def test_the_requests_of_the_shuffle_grow_about_linearly(traffic, monkeypatch, here):
    monkeypatch.setattr("tiledinterp.partition.capacity._MOST_IN_SHARD", 500)
    grid, reads = ti.Grid((40, 60, 40, 60), 2), []
    for count in (30_000, 120_000):
        traffic.clear()
        ti.to_zarr(noisy(count), grid, "shepard", f"{count}.zarr", data_path="partitioned")
        assert_same(xr.open_zarr(f"{count}.zarr").value, ti.interpolate(noisy(count), grid, "shepard").value)
        reads.append(traffic["shuffle reads"])
    assert reads[1] < 8 * reads[0]  # one pass would take 16 times as many


def test_sorted_rows_are_shuffled_in_one_pass(traffic, monkeypatch, here):
    monkeypatch.setattr("tiledinterp.partition.capacity._MOST_IN_SHARD", 500)
    points = noisy(40_000)
    along_lines = points.take(np.argsort(points.coords[:, 0]))
    ti.to_zarr(along_lines, ti.Grid((40, 60, 40, 60), 2), "shepard", "out.zarr", data_path="partitioned")
    assert traffic["bytes"] and not traffic["passing bytes"]


@pytest.mark.slow
def test_local_fits_read_each_point_a_few_times(traffic, here):
    """Once from the shuffle, twice for outliers, once for twins, in tiles with their margins, and for probes."""
    count, grid = 400_000, ti.Grid((0, 100, 0, 100), size=700)
    ti.to_zarr(noisy(count), grid, "local-rbf:kernel=linear,outliers=keep", "out.zarr", data_path="partitioned")
    assert traffic["rows read"] < 12 * count


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--spacing 0.3",
        "--spacing 2",
        "--spacing 2 --method shepard --max-distance 3 --layer distance",
        "--spacing 2 --method shepard:gradients=estimate --mask hull",
        "--spacing 1 --method local-rbf:anisotropy=30/2 --decimate mean",
        "--spacing 1 --method cell",
        "--spacing 1 --method cell:statistic=median",
        "--spacing 1 --method local-rbf --decimate median",
        "--spacing 0.3 --covariate height=height.nc",
    ],
)
def test_the_dry_run_knows_the_working_files(traffic, here, flags):
    points = noisy(30_000)
    x, y = points.coords.T
    pd.DataFrame({"x": x, "y": y, "value": points.values["value"] + np.sin(y / 3) * np.cos(x / 4)}).to_parquet(
        "in.parquet"
    )
    axis = np.linspace(-5, 105, 56)
    xr.DataArray(np.outer(np.sin(axis / 3), np.cos(axis / 4)), {"y": axis, "x": axis}, name="height").to_netcdf(
        "height.nc"
    )
    command = f"grid in.parquet -o out.zarr --data-path partitioned {flags}"
    estimate = run_json(f"{command} --dry-run")["scratch_bytes"]
    run_json(command)
    assert estimate == pytest.approx(traffic["bytes"], rel=0.25)


@pytest.mark.parametrize("spacing", [0.1, 0.3, 0.6])
def test_the_share_of_points_that_cells_would_keep(spacing):
    points, grid = noisy(200_000), ti.Grid((0, 120, 0, 120), spacing)
    assert share_left(LoadedPoints.of(points), grid) == pytest.approx(
        len(ti.decimate(points, grid)) / len(points), abs=0.04
    )
