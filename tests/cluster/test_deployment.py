"""The files in deploy/ and workflows/, on services that these tests start on loopback."""

import json
import os
import re
import runpy
import shutil
import string
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import typer
import xarray as xr
import yaml
from support import ROOT, assert_same, free_port, needs, notice, quiet, run, run_json, wait_until

import tiledinterp as ti
from tiledinterp import synthetic
from tiledinterp.cli import app
from tiledinterp.store.reading import open_grid


@pytest.fixture
def checkout(here, monkeypatch):
    """What a user has after `make demo`."""
    shutil.copytree(ROOT / "workflows", "workflows")
    Path("demo").mkdir()
    pd.DataFrame(synthetic.survey()).to_csv("demo/survey.csv", index=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return here


def terrain_error(store):
    dataset = open_grid(store)
    assert dataset.attrs["complete"]
    return float(
        np.sqrt(
            np.nanmean((dataset.height.values - synthetic.terrain(dataset.x.values, dataset.y.values[:, None])) ** 2)
        )
    )


@contextmanager
def service(*command):
    with Path("services.log").open("a") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(60)


def listening(process):
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    return {c.laddr.ip for member in family for c in member.net_connections() if c.status == "LISTEN"}


@pytest.mark.slow
def test_the_workflows(checkout):
    run("run workflows/jobs/survey.toml")
    assert terrain_error("demo/survey.zarr") < 1.5
    analyse = runpy.run_path("workflows/terrain_analysis.py")["analyse"]
    height = xr.open_zarr("demo/survey.zarr").height
    truth = height.copy(data=synthetic.terrain(height.x.values, height.y.values[:, None]))
    xr.testing.assert_allclose(analyse(height), analyse(truth), rtol=0.02)
    assert "volume" in subprocess.check_output(
        [sys.executable, "workflows/terrain_analysis.py", "demo/survey.zarr"], text=True
    )
    printed = subprocess.check_output([sys.executable, "workflows/levelling_check.py", "demo/survey.csv"], text=True)
    assert 0.5 < float(printed.split()[2]) < 10
    plain, steered = runpy.run_path("workflows/follow_strike.py")["compare"]("strike.png").values()
    assert steered < 0.7 * plain
    with notice("Levelled|--level"):
        errors = runpy.run_path("workflows/faults_and_lines.py")["compare"]("corrections.png")
    assert errors["--barriers"] < 0.1 * errors["without barriers"]
    assert errors["--level"] < 0.6 * errors["without levelling"]


@pytest.fixture
def slurm(checkout, tmp_path_factory, monkeypatch):
    if os.geteuid():
        pytest.skip("a one-node Slurm runs as root")
    folder = tmp_path_factory.mktemp("slurm")
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.sock",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "SlurmdParameters": "config_overrides",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": "debug Nodes=ALL Default=YES State=UP",
    }
    (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    subprocess.run(["mungekey", "-c", "-k", folder / "munge.key"], check=True)
    munge = [
        f"--{flag}={folder}/munge.{end}"
        for flag, end in (("key-file", "key"), ("socket", "sock"), ("pid-file", "pid"), ("seed-file", "seed"))
    ]
    with ExitStack() as stack:
        # --force, because pytest's folders are private and munged wants its socket reachable by all users.
        wait_until((folder / "munge.sock").exists, stack.enter_context(service("munged", "-F", "--force", *munge)))
        daemons = [stack.enter_context(service(*line.split())) for line in ("slurmctld -D", "slurmd -D -N localhost")]
        wait_until(lambda: "idle" in subprocess.run(["sinfo"], capture_output=True, text=True).stdout, daemons[1])
        assert set.union(*map(listening, daemons)) == {"127.0.0.1"}
        yield
        subprocess.run(["scancel", "--partition=debug"])
        wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]))


@needs("slurmctld")
@pytest.mark.slow
def test_the_slurm_scripts(slurm):
    def submit(*arguments):
        result = subprocess.run(["sbatch", "--wait", "--cpus-per-task=1", "--mem=2G", *arguments], timeout=300)
        assert result.returncode == 0, [path.read_text() for path in Path().glob("slurm-*.out")]

    submit("--array=0-2", ROOT / "deploy/slurm/array.sbatch", "workflows/jobs/survey.toml")
    assert terrain_error("demo/survey.zarr") < 1.5
    with Path("workflows/jobs/slurm.toml").open("a") as job:
        job.write('host = "127.0.0.1"\n')
    submit(ROOT / "deploy/slurm/dask.sbatch", "workflows/jobs/slurm.toml")
    assert terrain_error("demo/slurm.zarr") < 5
    assert "tls://127.0.0.1" in next(Path("demo/logs").glob("*.err")).read_text()


def queued_job(prologue, walltime="00:01:00"):
    Path("job.toml").write_text(
        'version = 1\ninputs = "demo/survey.csv"\noutput = "out.zarr"\nvalues = "height"\nspacing = 25\ntile = 16\n'
        'method = "shepard"\n[cluster]\nkind = "slurm"\nworkers = 1\nmemory = "1GB"\nhost = "127.0.0.1"\n'
        f'walltime = "{walltime}"\nprologue = {prologue}\n'
    )
    return subprocess.Popen(["tiledinterp", "run", "job.toml"], stderr=subprocess.PIPE, text=True)


@needs("slurmctld")
@pytest.mark.slow
def test_a_job_outlives_the_wall_time_of_its_workers(slurm):
    # Slurm counts wall time in minutes, so the first worker idles through its own.
    process = queued_job(["if mkdir first; then sleep 600; fi"])
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0 and "Waiting for the queue" in errors and "Submitting again" in errors
    assert any("TIME LIMIT" in path.read_text() for path in Path("tiledinterp-logs").glob("*.err"))
    assert terrain_error("out.zarr") < 6


@needs("slurmctld")
@pytest.mark.slow
def test_a_worker_job_that_ends_at_work_is_replaced_and_jobs_that_never_start_stop_the_run(slurm):
    process = queued_job([])
    wait_until(lambda: len(list(Path("out.zarr").glob("_tiledinterp/*/done/*"))) > 20, process)
    subprocess.run(["scancel", "--name=tiledinterp"], check=True)
    assert "Submitting again" in process.communicate(timeout=300)[1] and process.returncode == 0
    assert terrain_error("out.zarr") < 6

    shutil.rmtree("out.zarr")
    process = queued_job(["exit 1"])
    assert "ended without finishing a task" in process.communicate(timeout=300)[1] and process.returncode == 1


@needs("openssl")
@pytest.mark.slow
def test_two_jobs_share_a_standing_cluster_over_tls(checkout):
    with service(ROOT / "deploy/standing-cluster.sh", "keys", 2, "2GB") as script:
        wait_until(lambda: Path("services.log").read_text().count("Registered to") == 2, script)
        assert listening(script) == {"127.0.0.1"}
        assert json.loads(Path("keys/scheduler.json").read_text())["address"].startswith("tls://")
        flags = "--scheduler keys/scheduler.json --tls-ca-file keys/cluster.pem"
        flags += " --tls-cert keys/cluster.pem --tls-key keys/cluster.key"
        common = f"tiledinterp grid demo/survey.csv --value height --spacing 40 --method shepard {flags} -o"
        jobs = [subprocess.Popen([*common.split(), f"{name}.zarr"]) for name in "ab"]
        assert [job.wait() for job in jobs] == [0, 0]
    assert terrain_error("a.zarr") == terrain_error("b.zarr") < 6


def started_by(unit, **settings):
    """The command line of a systemd unit, as systemd would expand it."""
    text = (ROOT / f"deploy/systemd/tiledinterp-{unit}.service").read_text()
    line = string.Template(re.search("ExecStart=(.*)", text)[1]).substitute(settings)
    return line.replace("/opt/tiledinterp/.venv/bin/", "").replace("/opt/tiledinterp", str(ROOT)).split()


@needs("openssl")
@pytest.mark.slow
def test_the_units_give_a_lone_scheduler_and_workers_that_come_back(checkout, monkeypatch):
    def joined():
        return Path("services.log").read_text().count("Registered to")

    def dask_processes(script):
        family = psutil.Process(script.pid).children(recursive=True)
        return [member for member in family if "--scheduler-file" in member.cmdline()]

    monkeypatch.setenv("GROUP", str(os.getgid()))
    settings = {"FOLDER": "keys", "WORKERS": 2, "MEMORY": "2GB"}
    with service(*started_by("scheduler", **settings)) as scheduler:
        wait_until(Path("keys/scheduler.json").exists, scheduler)
        assert Path("keys/cluster.key").stat().st_mode & 0o777 == 0o640
        with service(*started_by("workers", **settings)) as workers:
            wait_until(lambda: joined() == 2, workers)
            assert listening(workers) == {"127.0.0.1"}
            dask_processes(workers)[0].terminate()
            wait_until(lambda: joined() == 3, workers)
            dask_processes(scheduler)[0].kill()
            wait_until(lambda: joined() == 5, workers)
            flags = "--scheduler keys/scheduler.json --tls-ca-file keys/cluster.pem"
            flags += " --tls-cert keys/cluster.pem --tls-key keys/cluster.key"
            run(f"grid demo/survey.csv --value height --spacing 40 --method shepard {flags} -o a.zarr")
            everyone = dask_processes(scheduler) + dask_processes(workers)
    assert terrain_error("a.zarr") < 6 and not any(process.is_running() for process in everyone)


@needs("openssl")
@pytest.mark.slow
def test_the_unit_of_the_service_runs_a_job_on_the_standing_cluster(checkout):
    port, advice = free_port(), (ROOT / "deploy/systemd/tiledinterp.env").read_text()
    flags = " ".join(re.findall(r"--scheduler\S* FOLDER\S+", advice)).replace("FOLDER", "keys")
    token = run("token ada --root demo").stdout.strip()
    Path("job.toml").write_text(
        'version = 1\ninputs = "survey.csv"\noutput = "a.zarr"\nvalues = "height"\nspacing = 40\nmethod = "shepard"'
    )
    with service(ROOT / "deploy/standing-cluster.sh", "keys", 1, "2GB") as script:
        wait_until(Path("keys/scheduler.json").exists, script)
        with service(*started_by("service", ROOT="demo", SERVE_FLAGS=f"--port {port} {flags}")) as served:
            wait_until(lambda: "Serving" in Path("services.log").read_text(), served)
            run(f"submit job.toml --wait --url http://127.0.0.1:{port} --token {token}")
    assert terrain_error("demo/a.zarr") < 6 and served.returncode == 143


@pytest.mark.slow
def test_object_storage_in_and_out(checkout, bucket):
    table, store = pd.read_csv("demo/survey.csv"), "s3://surveys/grids/terrain.zarr"
    for number in range(3):
        bucket.put_object(Key=f"terrain/{number}.parquet", Body=table[number::3].to_parquet())
    first = run("run workflows/jobs/object-storage.toml --shard 0/2")
    assert not run_json(f"info {store}")["complete"]
    with Path("workflows/jobs/object-storage.toml").open("a") as job:
        job.write("[cluster]\nworkers = 2\n")
    second = subprocess.run(
        ["tiledinterp", "run", "workflows/jobs/object-storage.toml"], capture_output=True, text=True
    )
    assert "2 of 4 computed" in second.stdout, second
    points, stored = ti.read_points(table, values="height"), open_grid(store)
    with quiet():
        assert_same(
            stored.height, ti.interpolate(points, ti.Grid.covering(points, 25), "local-rbf", decimate="median").height
        )
    written = b"".join(entry.get()["Body"].read() for entry in bucket.objects.filter(Prefix="grids/"))
    assert b"dummy-" not in written + (first.output + second.stdout + second.stderr).encode()

    bucket.upload_file("demo/survey.csv", "survey.csv")
    assert run_json(f"grid s3://surveys/survey.csv --value height --method nearest -o {store} --overwrite")["complete"]
    assert "does not exist" in run("grid s3://surveys/nothing.csv -o a.zarr", code=2).stderr
    assert "hunter2" not in run("grid demo/survey.csv -o s3://me:hunter2@surveys/a.zarr", code=2).output


def test_the_manifests_validate_and_expose_no_scheduler():
    import kubernetes_validate

    for path in (ROOT / "deploy/kubernetes").glob("*.yaml"):
        for document in yaml.safe_load_all(path.read_text()):
            kubernetes_validate.validate(document, "1.31", strict=True)
            for container in document["spec"].get("template", {}).get("spec", {}).get("containers", ()):
                assert container["imagePullPolicy"] == "IfNotPresent"
                # These are the demands of the restricted Pod Security level that a manifest must spell out.
                context = document["spec"]["template"]["spec"]["securityContext"] | container["securityContext"]
                assert context["runAsNonRoot"] and context["allowPrivilegeEscalation"] is False
                assert context["seccompProfile"]["type"] == "RuntimeDefault"
                assert context["capabilities"] == {"drop": ["ALL"]}
            assert document["kind"] != "Service" or document["spec"]["type"] == "ClusterIP"
    compose = ROOT / "deploy/compose.yaml"
    subprocess.run(
        [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", compose], check=True
    )
    ports = {
        name: one["ports"] for name, one in yaml.safe_load(compose.read_text())["services"].items() if "ports" in one
    }
    assert ports == {"service": ["127.0.0.1:8750:8750"]}


def test_the_files_give_the_service_only_flags_that_it_has():
    compose = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())
    *_, deployment = yaml.safe_load_all((ROOT / "deploy/kubernetes/service.yaml").read_text())
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    serve = typer.main.get_command(app).commands["serve"]
    for command in (compose["services"]["service"]["command"], container["command"] + container["args"]):
        assert command[:2] == ["tiledinterp", "serve"]
        assert serve.make_context("serve", command[2:]).params["root"] == "/data"
