"""Long series: who fits which steps, and work that steps with gaps share."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, clustered, hills, notice, quiet, refused

import tiledinterp as ti
from tiledinterp.engine import step_rows
from tiledinterp.engine.series_tasks import shard_of_series
from tiledinterp.methods.patches.stations import StationPatches
from tiledinterp.methods.radial import stations as radial
from tiledinterp.methods.weighted.stations import StationMeans
from tiledinterp.series.stack import Stack
from tiledinterp.store.tiling import Tiling

GRID = ti.Grid((0, 100, 0, 100), 2.5)
PATHS = ["broadcast", "partitioned"]


@dataclass(frozen=True, kw_only=True)
class Logged(ti.Method):
    """Each step's values are its number, which every fit writes down."""

    log: str

    def surface(self, points, grid):
        step = points.values["value"][0]
        with Path(self.log).open("a") as log:
            log.write(f"{step:.0f}\n")
        return Level(step)

    def fits(self):
        return sorted(map(int, Path(self.log).read_text().split()))


@dataclass
class Level(ti.Surface):
    value: float

    def at(self, coords):
        return np.full((1, len(coords)), self.value)


def numbered(steps):
    day = np.repeat(np.arange(steps), 3)
    return ti.Points(np.tile([[0, 0], [90, 10], [40, 80]], (steps, 1)), day * 1.0, by={"day": day})


def network(coords, steps=40, missing=0.15, seed=0, **extras):
    random = np.random.default_rng(seed)
    day, station = np.nonzero(random.random((steps, len(coords))) > missing)
    values = hills(coords[station] + 5 * day[:, None]) + random.normal(0, 1, len(day))
    weights = extras.pop("weights", None)
    return ti.Points(coords[station], values, weights and 0.5 + station % 3, by={"day": day}, **extras)


def assert_steps_stand_alone(points, method, grid=GRID, **options):
    with quiet():
        series = ti.interpolate(points, grid, method, **options).value.values
        for day in (0, 7, len(series) - 1):
            own = points.take(points.by["day"] == str(day))
            alone = ti.Points(own.coords, own.values, own.weights, crs=own.crs)
            assert_same(series[day], ti.interpolate(alone, grid, method).value.values)


@pytest.fixture
def calls(monkeypatch):
    """Watch a method of a class, to be sure that the shared way was taken."""
    seen = []

    def watch(kind, name):
        plain = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *arguments: seen.append(name) or plain(*arguments))
        return seen

    return watch


@pytest.mark.parametrize("path", PATHS)
def test_one_step_of_a_lazy_series_fits_only_its_chunk(tmp_path, path):
    method = Logged(log=str(tmp_path / "log"))
    dataset = ti.interpolate(numbered(640), GRID, method, chunks=16, data_path=path)
    assert (dataset.value.sel(day=300) == 300).all()
    assert method.fits() == [0, *range(256, 320)]


@pytest.mark.parametrize("tile", [8, 41], ids=["many tiles", "many chunks"])
@pytest.mark.parametrize("path", PATHS)
def test_workers_fit_each_step_once(client, tmp_path, path, tile):
    method = Logged(log=str(tmp_path / "log"))
    ti.to_zarr(numbered(30), GRID, method, tmp_path / "a.zarr", chunks=tile, data_path=path)
    assert method.fits() == list(range(30))
    assert (xarray.open_zarr(tmp_path / "a.zarr").value == xarray.DataArray(range(30), dims="day")).all()


def test_shards_fit_only_their_own_steps(tmp_path):
    method = Logged(log=str(tmp_path / "log"))
    reports = [ti.to_zarr(numbered(40), GRID, method, tmp_path / "a.zarr", 16, shard=(i, 3)) for i in range(3)]
    assert method.fits() == list(range(40))
    assert [report.complete for report in reports] == [False, False, True]


def test_the_shards_of_a_series_that_an_earlier_release_began_keep_their_tiles(tmp_path, monkeypatch):
    job = numbered(40), GRID, "nearest", tmp_path / "a.zarr", 16
    with monkeypatch.context() as patch:
        patch.setattr("tiledinterp.engine.checkpoint.Checkpoint.deals_whole_chunks", lambda self: False)
        ti.to_zarr(*job, shard=(0, 2))
    (fit,) = tmp_path.glob("a.zarr/_tiledinterp/*/fit.json")
    fit.write_text(json.dumps({key: one for key, one in json.loads(fit.read_text()).items() if key != "shards"}))
    assert ti.to_zarr(*job, shard=(1, 2)).complete


@given(st.integers(1, 300), st.integers(1, 41), st.integers(1, 40))
def test_the_shards_of_a_series_take_each_tile_once(steps, tile, shards):
    tiling = Tiling.of(GRID, tile, Stack(("day",), (np.arange(steps),)))
    assert np.all(sum(shard_of_series(tiling, index, shards) for index in range(shards)) == 1)


def test_the_run_that_ends_a_job_reports_the_steps_that_failed_in_others(tmp_path):
    points = numbered(12).take(np.delete(np.arange(36), [3, 33]))
    job = points, GRID, "linear", tmp_path / "a.zarr"
    with notice("For day 1: There is no result"):
        ti.to_zarr(*job, shard=(0, 2))
    with notice("For day 1: There is no result.*The like holds for day 11"):
        assert ti.to_zarr(*job, shard=(1, 2)).complete


def test_a_series_fails_only_if_every_step_does():
    line = np.column_stack([np.arange(5), np.arange(5)])
    points = ti.Points(
        [*line, *line, [0, 0], [90, 0], [0, 90]], np.ones(13), by={"day": np.repeat([1, 2, 3], [5, 5, 3])}
    )
    with quiet():
        assert ti.interpolate(points, GRID, "linear").value.count(["x", "y"]).values.astype(bool).tolist() == [0, 0, 1]
    with refused("cannot be triangulated"):
        ti.interpolate(points.take(slice(10)), GRID, "linear").compute()


@pytest.mark.parametrize("lazy", [True, False])
def test_steps_too_large_for_a_task_stay_on_storage(tmp_path, monkeypatch, lazy):
    monkeypatch.setattr(step_rows, "_HELD", 0)
    job = network(clustered(count=200), steps=6), GRID, "local-rbf"
    if lazy:
        found = ti.interpolate(*job, data_path="partitioned")
    else:
        found = xarray.open_zarr(ti.to_zarr(*job, tmp_path / "a.zarr", data_path="partitioned").output)
    assert_same(found.value, ti.interpolate(*job).value)


LATTICE = np.mgrid[0:101:10, 0:101:10].reshape(2, -1).T * 1.0  # with stations on nodes, and ties everywhere
STATIONS = {"clustered": clustered(count=300), "lattice": LATTICE, "twins": np.vstack([LATTICE, LATTICE[::3]])}


@pytest.mark.parametrize("stations", STATIONS)
@pytest.mark.parametrize(
    "method",
    [
        "shepard",
        "shepard:power=80,neighbors=3",
        "shepard:neighbors=200",
        "shepard:radius=14,min_neighbors=3,anisotropy=30/2",
        "average:radius=12",
        "kernel:kernel=quartic,bandwidth=15,neighbors=9",
    ],
)
def test_weighted_means_replace_each_missing_station(calls, stations, method):
    seen = calls(StationMeans, "evaluate")
    assert_steps_stand_alone(network(STATIONS[stations], steps=70, missing=0.4, weights=True), method, chunks=24)
    assert seen


def test_a_region_without_stations_widens_the_shared_search():
    points = network(STATIONS["clustered"])
    assert_steps_stand_alone(points.take((points.by["day"] != "7") | (points.coords[:, 0] > 45)), "shepard")


@pytest.mark.parametrize("crs", [None, 4326])
@pytest.mark.parametrize(
    "method",
    [
        "local-rbf:frame=0/80/0/80",
        "local-rbf:kernel=power,smoothing=3,blending=biweight,anisotropy=20/2,outliers=keep,floor=0,frame=0/80/0/80",
        "local-rbf:kernel=cubic,neighbors=20,frame=0/80/0/80",
        "shepard",
    ],
)
def test_steps_share_their_patches_and_keep_their_values(calls, method, crs):
    seen = calls(StationPatches, "at")
    points = network(np.vstack([0.8 * STATIONS["clustered"], [[4, 4]] * 2]).clip(0, 80), steps=16, crs=crs)
    assert_steps_stand_alone(points, method, ti.Grid((0, 80, 0, 80), 2, crs=crs), chunks=24)
    assert bool(seen) == (method != "shepard")


@pytest.mark.parametrize("method", ["rbf:kernel=linear", "rbf:smoothing=20", "rbf:kernel=gaussian,epsilon=0.2"])
def test_a_global_system_is_inverted_once_and_corrected_for_the_gaps(calls, method):
    seen = calls(radial._Network, "_corrector")
    assert_steps_stand_alone(network(np.random.default_rng(0).uniform(0, 100, (150, 2))), method)
    assert len(seen) == 39


def test_a_negative_value_in_any_step_rules_out_the_floor():
    points = network(STATIONS["clustered"][::4], steps=60)
    rain = np.maximum(points.values["value"] - 20, 0)
    rain[points.by["day"] == "33"] -= 4
    rain[[100, 500, 900, 1300, 1700]] = -999
    with quiet():
        dataset = ti.interpolate(ti.Points(points.coords, rain, by=points.by), GRID)
        assert dataset.value.sel(day=33).min() < -3


def test_a_step_that_an_option_refuses_fails_alone(tmp_path):
    points = numbered(40).take(np.delete(np.arange(120), 40))
    with notice("For day 13: There is no result.*hull"):
        assert ti.to_zarr(points, GRID, "shepard", tmp_path / "a.zarr", mask="hull").complete


def test_labels_may_be_a_pandas_array_of_text():
    labels = pandas.array(["a", "b"], dtype="string")
    assert ti.Points([0, 1], [2, 3], by={"day": labels}).by["day"].tolist() == ["a", "b"]
