"""Leases between processes whose hosts have other names and other clocks."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr
from support import assert_same, needs, needs_root, on_host, run, survey, wait_until, write_csv

import tiledinterp as ti
from tiledinterp.folders import LocalFolder
from tiledinterp.store import leases

FLAGS = "survey.csv -o out.zarr --method shepard --region 0/100/0/100 --spacing 2"
HOLD_THE_FIT = """
from tiledinterp.cli import main
from tiledinterp.engine import writing
from tiledinterp.store import leases

leases._RENEW = 0.2
writing.describe = lambda *_: print("fitting", flush=True) or leases.sleep(600)
main()
"""


@pytest.fixture(autouse=True)
def quick(here, monkeypatch):
    monkeypatch.setattr(leases, "_RENEW", 0.2)
    monkeypatch.setattr(leases, "_LAPSE", 3.0)
    write_csv("survey.csv", survey())


@contextmanager
def fitting_far_away(offset):
    """A run that is in the middle of its fit, on a host whose clock is `offset` seconds off."""
    command = on_host("far", "faketime", "-f", offset, sys.executable, "-c", HOLD_THE_FIT, "grid", *FLAGS.split())
    environment = os.environ | {"FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, start_new_session=True) as process:
        try:
            assert process.stdout.readline() == b"fitting\n"
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
@needs_root
@needs("faketime")
@pytest.mark.parametrize("offset", ["-150", "+3600"])
def test_a_living_run_is_named_and_a_killed_one_lapses_whatever_their_clocks(offset):
    with fitting_far_away(offset):
        time.sleep(leases._LAPSE)
        refusal = run(f"grid {FLAGS} --overwrite --max-distance 5", code=2).stderr
        assert "Another run is writing" in refusal and "of root on far" in refusal
    run(f"grid {FLAGS}")
    assert_same(xr.open_zarr("out.zarr").value, ti.interpolate(survey(), ti.Grid((0, 100, 0, 100), 2), "shepard").value)
    assert not list(Path("out.zarr").glob("_tiledinterp/*/work")) + list(Path("out.zarr").glob("_tiledinterp/runs/*"))


@contextmanager
def held_elsewhere(path, every):
    """A lease as version 0.2 wrote it, by a clock that is a day behind."""
    ended = threading.Event()

    def renew():
        while True:
            holder = {"host": "far pid:[1]", "pid": 7, "started": id(ended), "renewed": time.time() - 86400}
            LocalFolder(path.parent).write(path.name, json.dumps(holder).encode())
            if ended.wait(every):
                return

    (thread := threading.Thread(target=renew)).start()
    wait_until(path.exists)
    try:
        yield
    finally:
        ended.set()
        thread.join()


def test_the_lease_of_an_earlier_release_is_heeded(here):
    with held_elsewhere(here / "runs/old", every=0.1):
        assert leases.living_holder(LocalFolder(here), "runs") == "process 7 on far"


def test_a_holder_whose_clock_is_set_back_keeps_its_lease(here):
    def write(ticks, renewed):
        holder = {"host": "far", "pid": 8, "started": 1, "ticks": ticks, "renewed": renewed}
        LocalFolder(here).write("runs/far", json.dumps(holder).encode())

    write(ticks=100, renewed=5000)
    assert leases.look_at_leases(LocalFolder(here), "runs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(leases, "_LAPSE", 0)
        write(ticks=250, renewed=5000)
        assert leases.look_at_leases(LocalFolder(here), "runs")
        assert not leases.look_at_leases(LocalFolder(here), "runs")


def test_a_run_that_waits_for_its_turn_asks_less_and_less_often(here, monkeypatch):
    pauses = []
    clock = type("Clock", (), {"monotonic": lambda: sum(pauses), "time": time.time})
    with leases.lease(LocalFolder(here), "fitting"):
        monkeypatch.setattr(leases, "time", clock)
        monkeypatch.setattr(leases, "sleep", pauses.append)
        with leases.turn(LocalFolder(here), "fitting", "fit", is_needless=lambda: sum(pauses) > 600):
            pass
    assert pauses[0] < 0.5 and len(pauses) < 100


def test_a_run_that_was_taken_for_dead_stops_writing():
    def take_the_lease(done, total):
        for path in Path("out.zarr/_tiledinterp/runs").iterdir() if done else ():
            path.unlink()

    with pytest.raises(OSError, match="lost its lease"):
        ti.to_zarr(survey(), ti.Grid((0, 100, 0, 100), 1), "shepard", "out.zarr", chunks=2, progress=take_the_lease)
    assert xr.open_zarr("out.zarr").attrs["complete"] == 0
