"""Shards, resuming, and real processes that die."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import assert_same, quiet, refused, run, run_json, survey, wait_until, write_csv

import tiledinterp as ti
from tiledinterp.folders import open_folder
from tiledinterp.store.grid_store import GridStore

GRID = ti.Grid((0, 100, 0, 100), 0.5)


JOB = 'version = 1\ninputs = "survey.csv"\noutput = "out.zarr"\nregion = [0, 100, 0, 100]\nspacing = 0.5\ntile = 12\n'


TILES = 17 * 17


@pytest.fixture
def job(here):
    write_csv("survey.csv", survey())

    def write(method="shepard", extra=""):
        Path("job.toml").write_text(f'{JOB}method = "{method}"\n{extra}')
        return ti.interpolate(survey(), GRID, method).value.values

    return write


def start(*arguments, **options):
    command = [sys.executable, "-m", "tiledinterp", "run", "job.toml", "--json", *arguments]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


def done():
    store = GridStore.open(open_folder("out.zarr"))
    return int(store.done().sum()) if store else 0


def assert_resumes(expected):
    before, facts = done(), run_json("info out.zarr")
    assert (facts["complete"], facts["tiles_done"]) == (False, before)
    assert xr.open_zarr("out.zarr").attrs["complete"] == 0
    assert run_json("run job.toml")["tiles_computed"] == TILES - before
    assert_same(xr.open_zarr("out.zarr").value, expected)
    assert xr.open_zarr("out.zarr").attrs["complete"] == 1


@pytest.mark.parametrize("extra", ["", 'data_path = "partitioned"\n'], ids=["broadcast", "partitioned"])
@pytest.mark.slow
def test_sigkill_at_random_moments(job, extra):
    expected, moments = job(extra=extra), random.Random(0)
    for moment in (lambda: Path("out.zarr").exists(), lambda: done() > 20, lambda: done() > 100):
        process = start()
        wait_until(moment, process)
        time.sleep(moments.uniform(0, 0.05))
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    assert_resumes(expected)


@pytest.mark.parametrize(("number", "cluster"), [(signal.SIGTERM, ""), (signal.SIGINT, "[cluster]\nworkers = 2\n")])
@pytest.mark.slow
def test_a_signal_stops_the_job_cleanly(job, number, cluster):
    expected, process = job(extra=cluster), start(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_until(lambda: done() > 5, process)
    os.killpg(process.pid, number)
    errors = process.communicate()[1]
    assert (
        process.returncode == 128 + number and "resume" in errors and "Traceback" not in errors and "\x1b" not in errors
    )
    job()
    assert_resumes(expected)


def test_a_dry_run_says_what_is_stored_and_what_would_be_refused(job):
    def files():
        return {path: path.read_bytes() for path in Path("out.zarr").rglob("*") if path.is_file()}

    job()
    assert run_json("run job.toml --dry-run")["tiles_stored"] == 0
    stored, before = run_json("run job.toml --shard 0/3")["tiles_computed"], files()
    assert f"{stored} tiles" in run("run job.toml --dry-run").stdout
    assert run_json("run job.toml --dry-run --overwrite --resume")["tiles_stored"] == stored
    assert run_json("run job.toml --dry-run --overwrite")["tiles_stored"] == 0

    job("nearest")
    assert "would be refused" in run("run job.toml --dry-run").stderr
    for flags in ("--overwrite", "--overwrite --resume"):
        assert run(f"run job.toml --dry-run {flags}").stderr == ""
    assert files() == before


@pytest.mark.parametrize("mine", ["out.zarr", "out.zarr/notes.txt"])
def test_a_dry_run_sees_that_the_output_is_not_ours(job, mine):
    job()
    Path(mine).parent.mkdir(exist_ok=True)
    Path(mine).write_text("mine")
    assert "would be refused" in run("run job.toml --dry-run --overwrite").stderr


def test_a_dry_run_sees_that_the_disk_is_too_small(job):
    command = "grid survey.csv --method shepard --spacing 0.000101 --tile 8000 -o out.zarr --dry-run"
    assert "free" in run(command).stderr
    assert not Path("out.zarr").exists()


def test_a_write_that_fails_as_on_a_full_disk(job):
    expected = job()
    run("run job.toml --shard 0/3")
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}  # Python would leave .pyc files that are cut off
    process = start(env=environment, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (600, 600)))
    errors = process.communicate()[1]
    assert process.returncode == 1 and "File too large" in errors and "Traceback" not in errors
    assert_resumes(expected)


@pytest.mark.parametrize(("killed", "method", "path"), [(1, "shepard", "partitioned"), (2, "rbf", "auto")])
@pytest.mark.slow
def test_workers_die_and_others_join_late(here, killed, method, path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client, quiet():
        victims = list(client.run(os.getpid).values())[:killed]

        def progress(count, total):
            if count >= 4 and victims:
                while victims:
                    os.kill(victims.pop(), signal.SIGKILL)
                cluster.scale(3)

        assert ti.to_zarr(survey(), GRID, method, "out.zarr", chunks=20, data_path=path, progress=progress).complete
    assert not victims
    assert_same(xr.open_zarr("out.zarr").value, ti.interpolate(survey(), GRID, method).value)


@pytest.mark.parametrize("method", ["rbf:kernel=multiquadric", "multilevel-rbf", "inverse:weights=bilinear"])
def test_a_resumed_job_reuses_the_saved_solve(job, method, monkeypatch):
    expected = job(method)
    run("run job.toml --shard 1/2")
    with np.load(next(Path("out.zarr").rglob("solve0.npz")), allow_pickle=False) as saved:
        assert all(saved[name].dtype != object for name in saved)
    monkeypatch.setattr(ti.Method, "fit", lambda *_: pytest.fail("solved again"))
    assert_resumes(expected)


@pytest.mark.slow
def test_shards_that_start_together_solve_once(job):
    expected = job("rbf")
    script = (
        "import tiledinterp as ti, time, tiledinterp.cli; fit = ti.RBF.fit;"
        "ti.RBF.fit = lambda *a: (open('solves', 'a').write('x'), time.sleep(1), fit(*a))[2]; tiledinterp.cli.main()"
    )
    shards = [
        subprocess.Popen(
            [sys.executable, "-c", script, "run", "job.toml", "--json", "--shard", f"{i}/3"], stdout=subprocess.PIPE
        )
        for i in (2, 0, 1)
    ]
    assert sum(json.loads(shard.communicate()[0])["tiles_computed"] for shard in shards) == TILES
    assert Path("solves").read_text() == "x"
    assert run_json("info out.zarr")["complete"]
    assert_same(xr.open_zarr("out.zarr").value, expected)


def test_two_runs_on_one_store(job):
    expected, runs = job(extra='data_path = "partitioned"\n'), [start(), start()]
    wait_until(lambda: done() > 0, runs[0])
    runs[0].send_signal(signal.SIGSTOP)
    with refused("Another run is writing"):
        ti.to_zarr(survey(), GRID, "nearest", "out.zarr", overwrite=True)
    runs[0].send_signal(signal.SIGCONT)
    assert all(json.loads(process.communicate()[0])["complete"] for process in runs)
    assert_same(xr.open_zarr("out.zarr").value, expected)


def test_a_changed_input_is_another_job(job):
    job()
    run("run job.toml --shard 0/2")
    Path("survey.csv").write_text(Path("survey.csv").read_text() + "1,1,1\n")
    assert "other inputs or settings" in run("run job.toml --shard 1/2", code=2).stderr


def test_a_job_that_cannot_be_fitted_leaves_nothing(here):
    with refused("gradient"):
        ti.to_zarr(survey(), GRID, "shepard:gradients=given", "out.zarr")
    assert not list(here.iterdir())


@pytest.mark.slow
def test_several_files_and_empty_tiles(here):
    Path("a.csv").write_text("x,y,v\n4,0,10\n")
    Path("b.csv").write_text("x,y,v\n6,0,30\n")
    flags = "-o out.zarr --method shepard:radius=3 --region 0/9999/0/99 --spacing 1 --tile 5"
    assert run_json(f"grid a.csv b.csv {flags}")["tiles_computed"] == 40_000
    assert run_json(f"grid b.csv a.csv {flags}")["tiles_computed"] == 0
    values = xr.open_zarr("out.zarr", chunks=None).v
    assert values[0, 5] == 20 and np.isnan(values[50, 5000])
    assert sum(path.is_file() for path in here.rglob("*")) < 30


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zero_is_not_missing(here, zarr_format):
    report = ti.to_zarr(
        ti.Points([0], [0]), ti.Grid((0, 3), 1), "nearest", "out.zarr", 2, zarr_format=zarr_format, shard=(0, 2)
    )
    stored = xr.open_zarr("out.zarr")
    np.testing.assert_array_equal(stored.value, [0, 0, np.nan, np.nan])
    assert not report.complete and not stored.attrs["complete"]


def spoil(path, how):
    content = path.read_bytes()
    middle = len(content) // 2
    flipped = content[:middle] + bytes([content[middle] ^ 16]) + content[middle + 1 :]
    if how == "lost":
        path.unlink()
    else:
        path.write_bytes({"zeroed": bytes(len(content)), "emptied": b"", "flipped": flipped}[how])


@pytest.mark.parametrize(
    ("how", "flags"), [("zeroed", ""), ("emptied", ""), ("flipped", ""), ("lost", ""), ("zeroed", "--overwrite")]
)
@pytest.mark.slow
def test_damaged_working_files_are_never_gridded(job, how, flags):
    expected = job("local-rbf:kernel=linear", 'data_path = "partitioned"\n')
    run("run job.toml --shard 0/2")
    for path in Path("out.zarr").glob("_tiledinterp/*/work/points/*/*"):
        spoil(path, how)
    notices = run_json(f"run job.toml {flags}")["notices"]
    assert any("damaged" in message for message in notices) == (not flags)
    assert_same(xr.open_zarr("out.zarr").value, expected)


@pytest.mark.parametrize("how", ["zeroed", "emptied", "flipped", "lost"])
def test_damaged_tiles_marks_and_solves_are_made_again(job, how):
    expected = job("rbf")
    run("run job.toml --shard 0/2")
    damaged = ["value/c/0/0", "x/c/0", "_tiledinterp/*/done/8-9", "_tiledinterp/*/work/solve0.npz"]
    for pattern in damaged + (["value/zarr.json", "_tiledinterp/*/fit.json"] if how != "flipped" else []):
        spoil(next(Path("out.zarr").glob(pattern)), how)
    assert run_json("run job.toml")["complete"]
    stored = xr.open_zarr("out.zarr")
    assert_same(stored.value, expected)
    assert_same(stored.x, GRID.axis(0))


def test_an_input_that_changes_after_the_scan_is_refused(job):
    job()

    def replace_the_input(count, total):
        write_csv("survey.csv", survey(seed=1))

    with refused("survey.csv has changed"):
        ti.to_zarr("survey.csv", GRID, "shepard", "out.zarr", data_path="partitioned", progress=replace_the_input)
    assert not Path("out.zarr").exists()


@pytest.mark.parametrize("requeued", [False, True])
def test_an_interrupted_overwrite_can_be_resumed_as_advised(job, requeued, monkeypatch):
    job("nearest")
    run("run job.toml")
    expected, process = job(extra="overwrite = true\n"), start()
    wait_until(lambda: len(list(Path("out.zarr").glob("_tiledinterp/*/done/*"))) > 5, process)
    process.terminate()
    assert "with --resume" in process.communicate()[1]
    before = done()
    if requeued:
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert run_json("run job.toml" + " --resume" * (not requeued))["tiles_computed"] == TILES - before
    assert_same(xr.open_zarr("out.zarr").value, expected)


def test_a_rerun_clears_up_after_a_kill_at_the_very_end(job):
    job("rbf")
    script = "import os, shutil, tiledinterp.cli; shutil.rmtree = lambda *a, **k: os._exit(9); tiledinterp.cli.main()"
    assert subprocess.run([sys.executable, "-c", script, "run", "job.toml"]).returncode == 9
    assert list(Path("out.zarr").rglob("work"))
    assert run_json("run job.toml")["tiles_computed"] == 0
    assert not [*Path("out.zarr").rglob("work"), *Path("out.zarr").rglob("done")]


def test_a_signal_ends_even_a_solve_that_cannot_be_interrupted(job):
    job("rbf")
    endless = "lambda *_: (open('solving', 'w').close(), hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1))"
    script = f"import hashlib, tiledinterp as ti, tiledinterp.cli; ti.RBF.fit = {endless}; tiledinterp.cli.main()"
    process = subprocess.Popen([sys.executable, "-c", script, "run", "job.toml"], stderr=subprocess.PIPE, text=True)
    wait_until(Path("solving").exists, process)
    process.terminate()
    assert "resume" in process.communicate(timeout=60)[1] and process.returncode == 143
    assert run_json("run job.toml")["complete"]


def test_a_stopped_run_leaves_the_rest_of_its_tasks_undone(here, monkeypatch):
    monkeypatch.setattr("tiledinterp.engine.tile_tasks.MOST_TASKS", 2)
    write_tile, failed = GridStore.write_tile, []

    def fail_once(store, where, values):
        if not failed:
            failed.append(where)
            raise OSError("No space left on device")
        write_tile(store, where, values)

    monkeypatch.setattr(GridStore, "write_tile", fail_once)
    with pytest.raises(OSError, match="No space"):
        ti.to_zarr(survey(), GRID, "shepard", "out.zarr", chunks=4)
    assert done() < 51 * 51 / 4


def test_a_long_task_hands_its_other_tiles_back(job, monkeypatch):
    monkeypatch.setattr("tiledinterp.engine.tile_tasks.MOST_TASKS", 20)
    monkeypatch.setattr("tiledinterp.engine.tile_tasks.TASK_SECONDS", 0)
    expected = job()
    assert run_json("run job.toml")["tiles_computed"] == TILES
    assert_same(xr.open_zarr("out.zarr").value, expected)


def test_a_job_that_cannot_fit_the_disk_is_told_at_once(here, caplog):
    vast = ti.Grid((0, 100, 0, 100), 1.25e-4)
    with refused(r"takes 5.1 TB.*free.*larger spacing"):
        ti.to_zarr(survey(), vast, "shepard", "out.zarr")
    assert not list(here.iterdir())

    def stop(count, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ti.to_zarr(survey(), vast, "shepard", "out.zarr", max_distance=0.01, progress=stop)
    assert "fits only if most of it is blank" in caplog.text
