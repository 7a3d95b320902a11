"""Tokens, other users' work, the bounds of the root, and the limits. The files outside are our own decoys."""

import http.client
import json
import os
import re
import shutil

import h5py
import numpy as np
import psutil
import pytest
import requests
import xarray as xr
from service.serving import ENDLESS, SMALL, Caller, assert_is_the_commands
from support import run

from benchmarks.service_process import ServiceProcess
from tiledinterp.core.settings import OPTIONS


@pytest.fixture(scope="module")
def outside(service):
    """A folder beside the root, with inputs that would work, and links to it from within."""
    (folder := service.root.with_name("outside")).mkdir()
    shutil.copy(service.root / "survey.csv", folder / "private.csv")
    for suffix in ("tif", "nc", "zarr"):
        run(f"grid {folder}/private.csv --method nearest --spacing 5 --crs EPSG:32632 -o {folder}/private.{suffix}")
    (service.root / "linked").symlink_to(folder)
    (service.root / "some").mkdir()
    (service.root / "some/link.csv").symlink_to(folder / "private.csv")
    return folder


def test_a_token_is_printed_alone_kept_as_a_hash_and_revoked(service):
    printed = run(f"token dora --root {service.root}")
    token = printed.stdout.removesuffix("\n")
    assert token.isprintable() and " " not in token and not printed.stderr

    def answer():
        return requests.get(f"{service.url}/jobs", headers={"Authorization": f"Bearer {token}"}).status_code

    assert answer() == 200
    records = service.root / ".tiledinterp"
    assert records.stat().st_mode & 0o777 == 0o700
    assert not any(token[3:].encode() in path.read_bytes() for path in records.rglob("*") if path.is_file())
    run(f"token dora --root {service.root} --revoke")
    assert answer() == 401


def test_every_route_about_jobs_needs_a_token_and_the_owner(service, ada, ben):
    job, checked = ada.made("ada/own.tif"), set()
    for path, methods in requests.get(f"{service.url}/api").json()["paths"].items():
        route = path.format(job_id=job, process="grid", name="own.tif")[1:]
        for method in methods if path not in ("/", "/api", "/conformance") else ():
            for header in (None, "Bearer", "Bearer wrong", "Basic !", f"Other {ada.token}"):
                assert ada.ask(method, route, {"Authorization": header}).status_code == 401, route
            if job in route:
                assert ben.ask(method, route).status_code == 404, route
                checked.add((method, route))
    assert len(checked) == 6 and ada.status(job)["status"] == "successful"
    assert job not in ben.get("jobs").text
    operator = Caller(service, "root", is_operator=True)
    assert job in operator.get("jobs").text and operator.cancel(job)["status"] == "dismissed"


@pytest.mark.parametrize(
    "path",
    [
        "../outside/private.csv",
        "{outside}/private.csv",
        "linked/private.csv",
        "some/link.csv",
        "some/*.csv",
        "*/private.csv",
        "**/private.csv",
        "../out*/*.csv",
        "s*/../../outside/private.csv",
        "../outside/missing.csv",
        "file://{outside}/private.csv",
        "{url}/conformance",
        "s3://surveys/survey.csv",
        ".tiledinterp/service.sqlite",
        ".tiledinter?/*",
    ],
)
def test_an_input_cannot_lie_outside(service, ada, outside, path):
    assert re.search("may use|wildcard", ada.refusal(403, inputs=path.format(outside=outside, url=service.url)))


def test_no_other_setting_names_a_file_outside(ada, outside):
    named = {option.name: "linked/private.tif" for option in OPTIONS if option.is_path}
    named |= {"like": "../outside/private.zarr", "covariates": {"height": "linked/private.nc"}}
    assert {"mask", "barriers"} <= named.keys()
    for name, value in named.items():
        assert "outside" in ada.refusal(403, settings={"inputs": "survey.csv", name: value})
    assert "CRS" in ada.refusal(403, crs=f"+init={outside}/private.csv:1")
    assert "CRS" in ada.refusal(403, crs=json.dumps({"init": f"{outside}/private.csv:1"}))
    assert "[cluster]" in ada.refusal(403, cluster={"workers": 1})


@pytest.mark.parametrize(
    "output", ["../outside/new.zarr", "linked/private.tif", ".tiledinterp/a.zarr", "a.zarr/b.tif", "a.tif.partial.zarr"]
)
def test_an_output_cannot_lie_outside_or_among_others_files(ada, outside, output):
    before = {path: path.stat().st_mtime_ns for path in outside.rglob("*")}
    ada.refusal(403, output, overwrite=True)
    assert before == {path: path.stat().st_mtime_ns for path in outside.rglob("*")}


def test_a_file_cannot_point_outside(service, ada, outside):
    root = service.root
    (root / "mosaic.vrt").write_text(
        '<VRTDataset rasterXSize="20" rasterYSize="20"><GeoTransform>0,5,0,100,0,-5</GeoTransform>'
        '<VRTRasterBand dataType="Float32" band="1"><SimpleSource>'
        f"<SourceFilename>{outside}/private.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    shutil.copy(root / "mosaic.vrt", root / "mosaic.tif")
    (root / "layer.geojson").write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="private"><SrcDataSource>{outside}/private.csv</SrcDataSource>'
        '<GeometryField encoding="PointFromColumns" x="x" y="y"/></OGRVRTLayer></OGRVRTDataSource>'
    )
    crs = {"type": "link", "properties": {"href": f"{service.url}/conformance", "type": "proj4"}}
    (root / "linking.geojson").write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": []}))
    xr.Dataset(coords={"x": np.arange(3.0)}).to_netcdf(root / "linking.nc")
    with h5py.File(root / "linking.nc", "a") as file:
        file["value"] = h5py.ExternalLink(outside / "private.nc", "value")
    shutil.copytree(outside / "private.zarr", root / "linking.zarr", ignore=shutil.ignore_patterns("value"))
    (root / "linking.zarr/value").symlink_to(outside / "private.zarr/value")

    for name in ("mosaic.vrt", "mosaic.tif", "linking.nc", "linking.zarr"):
        assert name in ada.refusal(403, covariates={"height": name})
    for name in ("linking.nc", "linking.zarr"):
        assert name in ada.refusal(403, inputs=name)
    shutil.copy(outside / "private.tif", root / "masked.tif")
    shutil.copy(root / "mosaic.vrt", root / "masked.tif.Msk")
    assert "masked.tif.Msk" in ada.refusal(403, covariates={"height": "masked.tif"})
    with xr.open_dataset(outside / "private.nc") as grid:
        grid.spatial_ref.attrs = {"crs_wkt": f"+init={outside}/private.csv:1"}
        grid.to_netcdf(root / "system.nc")
    job = ada.made("ada/system.zarr", {"inputs": "survey.csv", "like": "system.nc", "method": "nearest"})
    assert "cannot name a file" in ada.summary(job)["notices"][0]
    assert "linking.geojson" in ada.refusal(403, inputs="linking.geojson")
    assert "layer.geojson" in ada.refusal(400, inputs="layer.geojson")


def test_links_within_the_root_are_followed_and_a_pipe_is_refused(service, ada):
    (service.root / "latest.csv").symlink_to("survey.csv")
    ada.made("ada/latest.zarr", inputs=str(service.root / "latest.csv"))
    assert_is_the_commands(service.root, "ada/latest.zarr", SMALL)
    os.mkfifo(service.root / "pipe.csv")
    assert "pipe" in ada.refusal(400, inputs="pipe.csv")


def test_a_link_that_appears_while_a_job_waits_is_not_followed(service, ada, outside):
    shutil.copy(service.root / "survey.csv", service.root / "swapped.csv")
    first = ada.submit("ada/swapped.zarr", ENDLESS)
    second = ada.submit("ada/swapped.zarr", inputs="swapped.csv", overwrite=True)
    (service.root / "swapped.csv").unlink()
    (service.root / "swapped.csv").symlink_to(outside / "private.csv")
    ada.cancel(first)
    assert "outside" in ada.ended(second, "failed")["message"]
    assert "outside" in ada.ask("GET", f"jobs/{second}/results").json()["detail"]


def test_a_download_stays_within_its_output(service, ada, outside):
    job = ada.made("ada/down.zarr")
    (service.root / "ada/down.zarr/link").symlink_to(outside / "private.csv")
    connection = http.client.HTTPConnection(service.url.removeprefix("http://"))  # which sends ".." as it is

    def answer(name):
        connection.request("GET", f"/jobs/{job}/files/{name}", headers=ada.headers)
        with connection.getresponse() as reply:
            reply.read()
            return reply.status

    assert answer("down.zarr/zarr.json") == 200
    for inner in ("../../survey.csv", "%2e%2e/%2e%2e/survey.csv", "link", f"{outside}/private.csv", "%00", "a" * 300):
        assert answer(f"down.zarr/{inner}") == 404, inner
    connection.close()


def test_an_output_belongs_to_its_user(service, ada, ben):
    ada.made("team/map.tif")
    (service.root / "alias").symlink_to("team")
    for spelling in (
        "team/map.tif",
        "./team//map.tif",
        "alias/map.tif",
        f"{service.root}/team/../team/map.tif",
    ):
        assert "belongs to ada" in ben.refusal(403, spelling, overwrite=True)
    assert "belongs to ada" in ben.refusal(403, "team/MAP.tif")
    assert "not made through the service" in ben.refusal(403, "survey.csv", overwrite=True)
    ben.made("ben/alike.tif", {"inputs": "survey.csv", "method": "nearest", "like": "team/map.tif"})
    ada.made("team/map.tif", overwrite=True)


def test_a_job_that_stored_nothing_leaves_no_right_to_its_name(service, ada):
    running = [ada.submit(f"ada/busy{number}.zarr", ENDLESS) for number in range(2)]
    for job in (ada.submit("later.tif"), *running):
        ada.cancel(job)
    run(f"grid {service.root}/survey.csv --method nearest -o {service.root}/later.tif")
    assert "not made through the service" in ada.refusal(403, "later.tif", overwrite=True)


def test_a_job_does_not_serve_the_grid_of_a_later_one(ada):
    first, same = ada.made("ada/twice.tif"), ada.made("ada/twice.tif", overwrite=True)
    assert ada.get(f"jobs/{first}/files/twice.tif").content == ada.get(f"jobs/{same}/files/twice.tif").content
    other = ada.made("ada/twice.tif", spacing=10, overwrite=True)
    for route in ("files/twice.tif", "map.png"):
        reply = ada.ask("GET", f"jobs/{first}/{route}")
        assert reply.status_code == 410 and other in reply.text


def test_the_limits_of_a_request_a_grid_and_the_queue(ada, ben):
    assert "may have" in ada.refusal(413, where="x > 0" + " " * 2**20)
    assert "too large" in ada.refusal(400, spacing=10**400)
    assert "10,000,000" in ada.refusal(400, spacing=0.02)
    jobs = [ada.submit("ada/queued.zarr", ENDLESS) for _ in range(4)]
    assert "limit" in ada.refusal(429)
    ben.made("ben/meanwhile.zarr")
    assert {ada.cancel(job)["status"] for job in jobs[::-1]} == {"dismissed"}


def test_it_listens_on_loopback_and_its_scheduler_needs_a_key(service, ada):
    ada.made("ada/listening.zarr")
    family = {one.pid for one in (service.process, *service.process.children(recursive=True))}
    listening = [one for one in psutil.net_connections() if one.pid in family and one.status == "LISTEN"]
    assert {one.laddr.ip for one in listening} == {"127.0.0.1"}
    assert (service.root / ".tiledinterp/tls_key.pem").stat().st_mode & 0o777 == 0o600


@pytest.mark.slow
def test_only_the_allowed_prefixes_are_reached(root, bucket):
    for key in ("team/survey.csv", "team-b/survey.csv"):
        bucket.upload_file(root / "survey.csv", key)
    with ServiceProcess(root, "--workers", 1, "--allow-s3", "s3://surveys/team") as service:
        ada, ben = Caller(service, "ada"), Caller(service, "ben")
        job = ada.made(output := "s3://surveys/team/a.zarr", inputs="s3://surveys/team/*.csv")
        assert_is_the_commands(root, output, SMALL)
        assert "dummy-" not in ada.get(f"jobs/{job}/results").text + ada.get(f"jobs/{job}/log").text
        assert "belongs to ada" in ben.refusal(403, f"{output}/", overwrite=True)
        for key in ("team-b/survey.csv", "team/../team-b/survey.csv", "team*/survey.csv"):
            assert "only s3://surveys/team" in ada.refusal(403, inputs=f"s3://surveys/{key}")
            ada.refusal(403, f"s3://surveys/{key}", overwrite=True)
