"""OGC API - Processes through real HTTP, and the results by URL."""

import io
import json

import numpy as np
import pytest
import rasterio
import requests
import xarray as xr
from owslib.ogcapi.processes import Processes
from service.serving import ENDLESS, SMALL, Caller, assert_is_the_commands
from support import assert_same, run, run_json, survey, write_csv

import tiledinterp as ti
from benchmarks.service_process import write_job
from tiledinterp.jobs.job_file import JOB_KEYS
from tiledinterp.store.reading import open_grid


@pytest.fixture(scope="module")
def geotiff(ada):
    return ada.made("maps/first map.tif", crs="EPSG:32632")


def test_a_job_goes_from_its_submission_to_the_commands_grid(service, ada):
    reply = ada.post("a.zarr")
    assert reply.status_code == 201 and reply.json()["status"] in ("accepted", "running")
    job = ada.get(reply.headers["Location"]).json()["jobID"]
    status = ada.ended(job)
    assert status["progress"] == 100 and status["created"] <= status["started"] <= status["finished"]
    assert_is_the_commands(service.root, "a.zarr", SMALL)
    own = run_json(f"run {service.root / 'own.toml'}")
    assert ada.summary(job).keys() == own.keys() and ada.summary(job)["value_range"] == own["value_range"]


def test_owslib_finds_describes_and_runs_the_process(service, ada):
    client = Processes(service.url, headers=ada.headers)
    assert {link.rpartition("/")[2] for link in client.conformance()["conformsTo"]} >= {"core", "job-list", "dismiss"}
    assert [process["id"] for process in client.processes()] == ["grid"]
    assert "/processes/{process}/execution" in client.api()["paths"]
    inputs = client.process("grid")["inputs"]
    assert inputs.keys() == JOB_KEYS.keys() - {"cluster"} and all(one["description"] for one in inputs.values())
    status = client.execute("grid", SMALL | {"output": {"value": "owslib.nc"}}, async_=True)
    ada.ended(status["jobID"])
    assert_is_the_commands(service.root, "owslib.nc", SMALL)


@pytest.mark.parametrize(
    "change",
    [
        {"values": "depth"},
        {"method": "sheperd"},
        {"inputs": "missing.csv"},
        {"spacing": -1},
        {"output": "a.png"},
        {"where": "x >"},
    ],
    ids=str,
)
def test_a_job_that_cannot_work_is_refused_with_the_commands_message(service, ada, change, monkeypatch):
    monkeypatch.chdir(service.root)
    settings, before = SMALL | {"output": "never.zarr"} | change, ada.get("jobs").json()["jobs"]
    printed = run(f"run {write_job('bad.toml', settings)}", code=2).stderr
    assert ada.refusal(400, settings["output"], settings) in " ".join(printed.split())
    assert len(ada.get("jobs").json()["jobs"]) == len(before)


@pytest.mark.parametrize(
    "body", [b"", b"[]", b'{"inputs": 3}', b"\xff", b"[" * 100_000, b'{"inputs": {"spacin": 1}}'], ids=len
)
def test_a_malformed_request_is_explained(ada, body):
    reply = ada.ask("POST", "processes/grid/execution", data=body)
    assert reply.status_code == 400 and reply.json()["detail"]


def test_what_does_not_exist_has_the_standards_type(ada):
    for route, kind in {"jobs/none": "no-such-job", "processes/none": "no-such-process"}.items():
        reply = ada.ask("GET", route)
        assert reply.status_code == 404 and reply.json()["type"].endswith(kind)


def test_the_notices_and_the_log_are_there_afterwards(service, ada):
    (service.root / "gaps.csv").write_text((service.root / "survey.csv").read_text() + "1,2,\n")
    job = ada.made("gaps.zarr", inputs="gaps.csv")
    (said,) = ada.summary(job)["notices"]
    assert "1 row" in said and said in ada.get(f"jobs/{job}/log").text


def test_the_list_is_filtered_and_paged(service):
    cleo = Caller(service, "cleo")
    jobs = [cleo.made(f"cleo/{number}.zarr") for number in range(3)][::-1]
    cleo.cancel(jobs[1])

    def listed(query):
        return [job["jobID"] for job in cleo.get(f"jobs?{query}").json()["jobs"]]

    assert listed("") == listed("processID=grid&type=process&maxDuration=1000") == jobs
    assert listed("status=successful,failed") == jobs[::2]
    assert listed(f"datetime={cleo.status(jobs[1])['created']}/..") == jobs[:2]
    assert listed("processID=other") == listed("minDuration=1000") == []
    (following,) = [link for link in cleo.get("jobs?limit=2").json()["links"] if link["rel"] == "next"]
    assert [job["jobID"] for job in cleo.get(following["href"]).json()["jobs"]] == jobs[2:]
    assert {cleo.ask("GET", f"jobs?{query}").status_code for query in ("limit=0", "status=x", "datetime=x")} == {400}


def test_a_download_has_ranges(service, ada, geotiff):
    link, whole = ada.get(f"jobs/{geotiff}/results").json()["grid"], (service.root / "maps/first map.tif").read_bytes()
    assert ada.get(link["href"]).content == whole
    part = ada.get(link["href"], headers={"Range": "bytes=10-99"})
    assert part.status_code == 206 and part.content == whole[10:100]
    assert ada.ask("HEAD", link["href"]).headers["Content-Length"] == str(len(whole))


@pytest.mark.parametrize("scheme", ["bearer", "password"])
def test_gdal_opens_a_geotiff_by_url(service, ada, geotiff, scheme):
    url = ada.get(f"jobs/{geotiff}/results").json()["grid"]["href"]
    options = {
        "bearer": {"GDAL_HTTP_HEADERS": f"Authorization: Bearer {ada.token}"},
        "password": {"GDAL_HTTP_AUTH": "BASIC", "GDAL_HTTP_USERPWD": f"ada:{ada.token}"},
    }[scheme]
    with rasterio.Env(CPL_VSIL_CURL_NON_CACHED=f"/vsicurl/{url}", **options), rasterio.open(url) as remote:
        assert remote.crs.to_epsg() == 32632
        assert_same(remote.read(1), open_grid(service.root / "maps/first map.tif").value, 0)


def test_xarray_opens_a_store_by_url(service, ada):
    url = ada.get(f"jobs/{ada.made('remote.zarr')}/results").json()["grid"]["href"]
    remote = xr.open_zarr(url, storage_options={"headers": ada.headers})
    xr.testing.assert_equal(remote.value, xr.open_zarr(service.root / "remote.zarr").value)


@pytest.mark.slow
def test_the_picture_shows_the_grid(ada, geotiff):
    from matplotlib.image import imread

    image = imread(io.BytesIO(ada.get(f"jobs/{geotiff}/map.png").content))
    assert len(np.unique(image.reshape(-1, image.shape[2]), axis=0)) > 100


def test_the_commands_submit_list_wait_and_cancel(service, ben, here, monkeypatch):
    monkeypatch.setenv("TILEDINTERP_URL", service.url)
    monkeypatch.setenv("TILEDINTERP_TOKEN", ben.token)
    write_job("job.toml", SMALL | {"output": "ben/[red]a.tif"})
    with (here / "job.toml").open("a") as file:
        file.write("nodata = [inf, -9999]\nbounds = [-inf, 1000]\n")
    printed = run("submit job.toml --wait").stdout
    assert "ben/[red]a.tif (complete)" in printed and f"{service.url}/jobs/" in printed
    assert "--overwrite" in run("submit job.toml", code=2).stderr
    job = run("submit job.toml --overwrite").stdout.strip()
    assert run_json(f"jobs {job} --wait")["results"]["summary"]["value"]["complete"]
    assert "Accepted from ben" in run(f"jobs {job} --log").stdout

    job = run(f"submit {write_job('job.toml', ENDLESS | {'output': 'ben/long.zarr'})}").stdout.strip()
    assert job in run("jobs").stdout and "ben/[red]a.tif" in run("jobs").stdout
    assert "dismissed" in run(f"cancel {job}").stdout
    assert json.loads(run("jobs --json").stdout)[0]["status"] == "dismissed"
    assert "Cancelled by ben" in run(f"jobs {job} --wait", code=1).stderr
    assert "no job" in run("cancel nothing", code=2).stderr


def test_the_commands_say_what_is_missing(service, here, monkeypatch):
    monkeypatch.delenv("TILEDINTERP_TOKEN", raising=False)
    assert "TILEDINTERP_TOKEN" in run(f"jobs --url {service.url}", code=2).stderr
    assert "valid token" in run(f"jobs --url {service.url} --token wrong", code=2).stderr
    assert "https://" in run("jobs --url somewhere --token wrong", code=2).stderr
    assert "Another service" in run(f"serve --root {service.root} --port 0", code=2).stderr
    assert "--port" in run(f"serve --root . --port {service.url.rpartition(':')[2]}", code=2).stderr
    keys = "--scheduler-ca-file no.pem --scheduler-cert no.pem --scheduler-key no.pem"
    assert "TLS file" in run(f"serve --root . --scheduler tls://127.0.0.1:9 {keys}", code=2).stderr
    assert "no folder" in run("serve --root nowhere", code=2).stderr


def test_the_landing_page_states_the_limits(service):
    limits = requests.get(service.url).json()["limits"]
    assert (limits["queued"], limits["values"], limits["request_bytes"]) == (4, 10**7, 2**20)


@pytest.mark.parametrize("output", ["nightly.zarr", "nightly.tif"])
def test_one_job_updates_its_output_every_night(service, ada, output):
    (folder := service.root / f"flights of {output}").mkdir()
    write_csv(folder / "1.csv", survey(count=4000))
    settings = SMALL | {"inputs": f"{folder.name}/*.csv", "region": [0, 100, 0, 100], "tile": 8}
    assert ada.summary(ada.made(output, settings, update=True))["changes"] == {}
    write_csv(folder / "2.csv", ti.Points([[20, 20]], [7]))
    summary = ada.summary(ada.made(output, settings, update=True))
    assert summary["changes"]["points_before"] == summary["points_used"] - 1
    assert 0 < summary["tiles_computed"] < summary["tiles_total"] / 2
    assert_is_the_commands(service.root, output, settings)
    assert "keeps its settings" in ada.refusal(400, output, settings, update=True, method="nearest")
