"""Jobs take turns, share the workers, and outlive every process that runs them."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import pytest
from service.serving import ENDLESS, LONG, SMALL, Caller, assert_is_the_commands
from support import free_port, needs, run, wait_until

from benchmarks.service_process import ServiceProcess

pytestmark = pytest.mark.slow


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE or not process.is_running()
    except psutil.NoSuchProcess:
        return True


def assert_resumed(caller, job, output):
    caller.ended(job)
    summary = caller.summary(job)
    assert summary["tiles_computed"] < summary["tiles_total"]
    assert_is_the_commands(caller.service.root, output, LONG)


def test_a_small_job_passes_the_long_ones_of_another_user(ada, ben):
    long = [ada.submit(f"ada/{number}.zarr", ENDLESS) for number in range(3)]
    ada.until(long[0], lambda status: "tiles are done" in status["message"])
    ben.made("ben/small.zarr")
    assert [ada.status(job)["status"] for job in long] == ["running", "running", "accepted"]
    assert ada.status(long[0])["progress"] < 50 and "2 jobs of your own" in ada.status(long[2])["message"]
    assert ben.get("queue").json()["users"] == [{"user": "ada", "running": 2, "waiting": 1}]
    for job in long[::-1]:
        ada.cancel(job)


def test_two_jobs_for_one_output_take_turns(service, ada):
    first, second = ada.submit("turns.tif", LONG), ada.submit("turns.tif", overwrite=True)
    ada.until(second, lambda status: first in status["message"])
    assert ada.ended(first)["finished"] <= ada.ended(second)["started"]
    assert_is_the_commands(service.root, "turns.tif", SMALL)


@pytest.mark.parametrize("output", ["twin.csv", "twin.tif", "twin.zarr"])
def test_a_job_that_is_sent_twice_succeeds_twice(service, ada, output):
    for job in [ada.submit(output, LONG, tile=48) for _ in range(2)]:
        ada.ended(job)
    assert not list(service.root.glob("twin.*.partial.zarr"))


def test_a_cancelled_job_stops_and_the_same_job_resumes(service, ada):
    job = ada.submit("cancelled.zarr", LONG)
    ada.midway(job)
    assert ada.ask("GET", f"jobs/{job}/results").json()["type"].endswith("result-not-ready")
    assert ada.cancel(job)["status"] == "dismissed"
    assert_resumed(ada, ada.submit("cancelled.zarr", LONG), "cancelled.zarr")
    assert ada.status(job)["status"] == "dismissed"


@pytest.mark.parametrize("victim", ["driver", "own_cluster"])
def test_a_job_resumes_when_a_process_of_the_service_is_killed(service, ada, victim):
    job = ada.submit(f"{victim}.nc", LONG)
    ada.midway(job)
    for process in service.children(victim):
        process.kill()
    assert_resumed(ada, job, f"{victim}.nc")


def test_a_job_outlives_its_workers(service, ada):
    job = ada.submit("workers.zarr", LONG)
    ada.midway(job)
    workers = service.workers()
    assert len(workers) == 2
    for worker in workers:
        worker.kill()
    ada.ended(job)
    assert_is_the_commands(service.root, "workers.zarr", LONG)


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_jobs_resume_when_the_service_is_started_again(root, stop):
    with ServiceProcess(root, "--workers", 2) as service:
        ada = Caller(service, "ada")
        done, running = ada.made("done.tif"), ada.submit("a.tif", LONG)
        waiting = ada.submit("a.tif", LONG, overwrite=True)
        ada.cancel(cancelled := ada.submit("a.tif", overwrite=True))
        ada.midway(running)
        family = service.process.children(recursive=True)
        getattr(service.process, stop)()
        service.process.wait(30)
        wait_until(lambda: all(map(is_gone, family)), seconds=30)
        service.start()
        ada.ended(waiting)
        assert_resumed(ada, running, "a.tif")
        assert ada.status(cancelled)["status"] == "dismissed" and ada.get(f"jobs/{done}/files/done.tif").content


@pytest.mark.parametrize("named_by", ["address", "file"])
def test_a_job_waits_for_a_standing_scheduler_and_outlives_it(root, named_by):
    address, file = f"tcp://127.0.0.1:{free_port()}", root.with_name("scheduler.json")

    def start_cluster(stack):
        dask = [sys.executable, "-m", "dask"]
        common = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        commands = [
            ["scheduler", "--host", address, "--scheduler-file", file],
            ["worker", address, "--host", "127.0.0.1", "--no-nanny"],
        ]
        processes = [stack.enter_context(subprocess.Popen([*dask, *one, *common])) for one in commands]
        for process in processes:
            stack.callback(process.kill)

    with ServiceProcess(root, "--scheduler", file if named_by == "file" else address) as service:
        ada = Caller(service, "ada")
        job = ada.submit("a.zarr", LONG)
        with ExitStack() as stack:
            start_cluster(stack)
            ada.midway(job)
        file.unlink()
        with ExitStack() as stack:
            start_cluster(stack)
            assert_resumed(ada, job, "a.zarr")
        assert not service.children("own_cluster")


@needs("openssl")
def test_https(root, here):
    subject = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = f"openssl req -x509 -newkey rsa:2048 -nodes -days 1 {subject} -keyout key.pem -out cert.pem"
    subprocess.run(command.split(), check=True, capture_output=True)
    assert "PEM" in run(f"serve --root {root} --tls-cert key.pem", code=2).stderr
    with ServiceProcess(root, "--workers", 1, "--tls-cert", "cert.pem", "--tls-key", "key.pem") as service:
        ada = Caller(service, "ada")
        assert ada.get("jobs", verify="cert.pem").json()["links"][0]["href"].startswith("https://")
        assert "--ca-file" in run(f"jobs {ada.flags}", code=2).stderr
        assert "no jobs" in run(f"jobs {ada.flags} --ca-file cert.pem").stderr


def test_a_job_table_of_format_1_opens_whole_and_a_later_format_is_refused(root):
    (root / ".tiledinterp").mkdir()
    path = root / ".tiledinterp/service.sqlite"
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((Path(__file__).parents[1] / "promises/job-table-1.sql").read_text())
    shutil.copy(root / "survey.csv", root / "made.csv")
    with ServiceProcess(root, "--workers", 1) as service:
        ada = Caller(service, "ada")
        ada.headers = {"Authorization": "Bearer token-for-this-test"}
        waiting, running, done = (job["jobID"] for job in ada.get("jobs").json()["jobs"])
        assert ada.summary(done)["points_used"] == 155
        assert "belongs to ada" in Caller(service, "ben").refusal(403, "made.csv", overwrite=True)
        for job in (running, waiting):
            assert_is_the_commands(root, ada.ended(job)["output"], SMALL)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")
    assert "Upgrade" in run(f"serve --root {root} --port 0", code=2).stderr
