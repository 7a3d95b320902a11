"""What a release stored opens whole, and what it left half done is finished without a seam.

Each archive holds an invented survey, job files for it, their stores whole and half done, and the expected grids.
"""

import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import assert_same, run, run_json

from tiledinterp.jobs.toml_files import read_toml
from tiledinterp.store.reading import open_grid

ARCHIVES = sorted(Path(__file__).parent.glob("*/stores.tar.xz"))


def jobs_in(path):
    with tarfile.open(path) as archive:
        return [match[1] for name in archive.getnames() if (match := re.search(r"half-(\w+)\.toml$", name))]


def for_each(name, values_in):
    """Run a test for each archive, and each of its `values_in(archive)`."""
    cases = [(path, value) for path in ARCHIVES for value in values_in(path)]
    ids = [f"{path.parent.name}-{value}" for path, value in cases]
    return pytest.mark.parametrize(("expected", name), cases, ids=ids, indirect=["expected"])


@pytest.fixture
def expected(request, here):
    with tarfile.open(request.param) as archive:
        archive.extractall(here, filter="data")
    with np.load("expected.npz") as grids:
        return dict(grids)


@for_each("job", jobs_in)
def test_a_whole_store_opens_and_its_job_has_nothing_left_to_do(expected, job):
    assert run_json(f"info whole-{job}.zarr")["complete"]
    assert run_json(f"run whole-{job}.toml")["tiles_computed"] == 0
    run(f"export whole-{job}.zarr -o exported.nc")
    assert_same(xr.open_dataset("exported.nc").height, expected[job])


@for_each("job", jobs_in)
def test_a_half_done_job_is_finished_without_a_seam(expected, job):
    before = run_json(f"info half-{job}.zarr")
    report = run_json(f"run half-{job}.toml")
    assert not before["complete"] and report["complete"]
    assert report["tiles_computed"] == before["tiles_total"] - before["tiles_done"]
    finished, whole = xr.open_zarr(f"half-{job}.zarr"), xr.open_zarr(f"whole-{job}.zarr")
    assert finished.method == whole.method
    for name in whole:
        assert_same(finished[name], whole[name], 1e-6)
    assert_same(finished.height, expected[job], 1e-6)
    if Path("expected-errors.npz").exists() and "height_error" in whole:
        with np.load("expected-errors.npz") as errors:
            assert_same(finished.height_error, errors[job], 1e-6)


@for_each("job", lambda path: sorted({"auto", "rbf", "shepard", "steered", "partitioned"} & set(jobs_in(path))))
def test_the_recorded_spec_reproduces_the_grid(expected, job):
    spec = xr.open_zarr(f"whole-{job}.zarr").method
    run(f"grid points.csv --crs EPSG:32723 --spacing 25 --method {spec} -o again.zarr")
    assert_same(xr.open_zarr("again.zarr").height, expected[job], 1e-6)


@for_each("name", lambda _: ["whole-auto.nc", "whole-auto.tif"])
def test_exported_files_are_still_known_as_ours(expected, name):
    assert run_json(f"info {name}")["method"] == xr.open_zarr("whole-auto.zarr").method
    assert_same(open_grid(name).height.sortby("y"), expected["auto"], 1e-6)


@for_each("job", jobs_in)
def test_a_store_is_updated_with_its_recorded_spec(expected, job):
    spec = xr.open_zarr(f"whole-{job}.zarr").method
    assert run_json(f"run whole-{job}.toml --update")["tiles_computed"] == 0
    assert run_json(f"run half-{job}.toml --update")["complete"]
    assert_same(xr.open_zarr(f"half-{job}.zarr").height, expected[job], 1e-6)

    settings = read_toml(f"whole-{job}.toml")
    (table,) = map(Path, np.atleast_1d(settings["inputs"]))
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-9]))
    assert run_json(f"run whole-{job}.toml --update")["method"].startswith(spec)
    text = re.sub(r"(?m)^(method|output) = .*\n", "", Path(f"whole-{job}.toml").read_text())
    Path("fresh.toml").write_text(f'method = "{spec}"\noutput = "fresh.zarr"\n{text}')
    run("run fresh.toml")
    assert_same(xr.open_zarr(f"whole-{job}.zarr").height, xr.open_zarr("fresh.zarr").height, 1e-6)


@for_each("name", lambda _: ["whole-auto.nc", "whole-auto.tif"])
def test_exported_files_are_updated(expected, name):
    report = run_json(f"grid points.csv --crs EPSG:32723 -o {name} --update")
    assert report["tiles_computed"] == report["tiles_total"]
    assert_same(open_grid(name).height.sortby("y"), expected["auto"], 1e-6)
