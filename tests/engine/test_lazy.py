"""Lazy Datasets and their graphs."""

import gc
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_task_stream
from support import assert_same, notice, quiet, survey, wait_until

import tiledinterp as ti

GRID = ti.Grid((0, 100, 0, 100), 2)


def test_building_a_dataset_computes_nothing(monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    monkeypatch.setattr(ti.Shepard, "fit", refuse)
    with dask.config.set(scheduler=refuse):
        dataset = ti.interpolate(survey(), GRID, ti.Shepard(), chunks=(20, 30), dtype="float32")
    assert dataset.value.chunks == ((30, 21), (20, 20, 11))
    assert (dataset.value.dims, dataset.value.dtype, dataset.x.dtype) == (("y", "x"), "float32", "float64")


def test_the_graph_holds_the_points_once():
    points = survey(count=100_000)
    graph = dict(ti.interpolate(points, GRID, ti.Shepard(), chunks=13).value.data.dask)
    assert sum(len(cloudpickle.dumps(task)) for task in graph.values()) < 1.2 * 24 * len(points)


def test_a_sub_region_equals_that_part_of_the_whole():
    whole = ti.interpolate(survey(), GRID, ti.Shepard())
    part = ti.interpolate(survey(), ti.Grid((30, 62, 10, 44), 2), ti.Shepard())
    assert_same(part.value, whole.value.sel(x=part.x, y=part.y))


def test_notices_of_the_fit_reach_the_client(client):
    with notice("Decimated"):
        ti.interpolate(survey(), ti.Grid((0, 100, 0, 100), 10), ti.Shepard(), decimate="mean").compute()


def test_hints_about_degrees_and_distant_regions():
    with notice("look like longitude and latitude"):
        ti.interpolate(ti.Points([[-46.5, -23.2], [-46.1, -23.9]], [1, 2]))
    with notice("far from the data"):
        ti.interpolate(survey(), ti.Grid((5000, 5010, 0, 10), 1))


def test_the_accessor_keeps_units():
    stations = xr.Dataset(
        {"t": ("station", [4.0, 8], {"units": "K"}), "name": ("station", ["a", "b"])},
        {"lon": ("station", [0, 2]), "lat": ("station", [0, 0])},
    )
    grid = stations.tiledinterp.interpolate(ti.Grid((0, 2, 0, 0), 1), ti.Shepard(), x="lon", y="lat", crs=4326)
    np.testing.assert_allclose(grid.t, [[4, 6, 8]])
    assert (list(grid), grid.t.units) == (["t"], "K")


@pytest.mark.parametrize("imports", ["xarray, tiledinterp", "tiledinterp, xarray"])
def test_the_accessor_exists_in_either_import_order(imports):
    subprocess.run([sys.executable, "-c", f"import {imports}; xarray.Dataset().tiledinterp.interpolate"], check=True)


@dataclass(frozen=True, kw_only=True)
class Logged(ti.Shepard):
    """Adds a line to a file at each fit."""

    log: str = ""

    def fit(self, points, grid=None):
        with Path(self.log).open("a") as file:
            file.write("fitted\n")
        return super().fit(points, grid)


def keys_on(client):
    return client.run_on_scheduler(lambda dask_scheduler: [str(key) for key in dask_scheduler.tasks])


@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
def test_a_cluster_fits_once_and_lets_go_with_the_dataset(client, tmp_path, data_path):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    expected = ti.Shepard().fit(survey()).fill(GRID.axes)[0]
    log = tmp_path / "fits"
    dataset = ti.interpolate(survey(), GRID, Logged(log=str(log)), chunks=20, data_path=data_path, scratch=tmp_path)
    for window in (np.s_[:5, :5], np.s_[-5:, -5:], np.s_[:, :]):
        assert_same(dataset.value[window].values, expected[window])
        wait_until(lambda: len(keys_on(client)) == 2)  # the fit, and the claim on it
    assert log.read_text() == "fitted\n"

    del dataset
    wait_until(lambda: gc.collect() is not None and not keys_on(client))


@pytest.mark.slow
def test_the_default_with_its_errors_is_the_same_on_a_cluster(client, tmp_path):
    points = survey(count=3000)
    with quiet():
        lazy = ti.interpolate(points, GRID, layers=["error"], chunks=20, data_path="partitioned", scratch=tmp_path)
        actual, expected = lazy.compute(), ti.interpolate(points, GRID, layers=["error"]).compute(scheduler="threads")
    for name in expected:
        assert_same(actual[name], expected[name])


def test_workers_that_are_threads_keep_the_fit_too(tmp_path):
    with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        dataset = ti.interpolate(survey(), GRID, Logged(log=str(tmp_path / "fits")))
        for _ in range(2):
            dataset.compute()
            wait_until(lambda: len(keys_on(client)) == 2)
        del dataset
        wait_until(lambda: gc.collect() is not None and not keys_on(client))
    assert (tmp_path / "fits").read_text() == "fitted\n"


def _mean_on(scheduler, data_path):
    dataset = ti.interpolate(survey(), GRID, ti.Shepard(), chunks=20, data_path=data_path)
    return float(dataset.value.mean().compute(scheduler=scheduler))


def test_no_fit_stays_behind_however_the_dataset_was_computed(client):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    cloudpickle.register_pickle_by_value(sys.modules["support"])
    expected = pytest.approx(_mean_on("threads", "broadcast"))
    assert float(ti.interpolate(survey(), GRID, ti.Shepard()).persist().value.mean()) == expected
    assert client.compute(ti.interpolate(survey(), GRID, ti.Shepard()).value.data).result().mean() == expected
    assert float(pickle.loads(pickle.dumps(ti.interpolate(survey(), GRID, ti.Shepard()))).value.mean()) == expected
    for scheduler, data_path in (("threads", "broadcast"), ("threads", "partitioned"), ("synchronous", "broadcast")):
        assert client.submit(_mean_on, scheduler, data_path).result() == expected

    def is_clear():
        gc.collect()
        client.run(gc.collect)
        return not keys_on(client)

    wait_until(is_clear)


def test_a_closed_client_leaves_no_fit_behind(cluster):
    dataset = ti.interpolate(survey(), GRID, ti.Shepard())
    with Client(cluster):
        dataset.compute()
    with Client(cluster) as other:
        wait_until(lambda: not keys_on(other))


def test_a_lazy_shuffle_runs_on_every_worker(client, tmp_path, monkeypatch):
    monkeypatch.setattr("tiledinterp.partition.capacity._MOST_IN_SHARD", 2000)
    dataset = ti.interpolate(survey(count=60_000), GRID, ti.Shepard(), data_path="partitioned", scratch=tmp_path)
    with get_task_stream(client) as stream:
        dataset.compute()
    shuffling = {task["worker"] for task in stream.data if "scatter" in str(task["key"])}
    assert shuffling == set(client.nthreads())
