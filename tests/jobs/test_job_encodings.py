"""Job files as Windows saves them."""

import pytest
from support import refused

from tiledinterp.jobs.job_file import load_job

JOB = 'version = 1\r\ninputs = "côte.csv"\r\noutput = "a.zarr"\r\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_is_read(tmp_path, encoding):
    (tmp_path / "job.toml").write_bytes(JOB.encode(encoding))
    assert list(load_job(tmp_path / "job.toml").inputs) == [str(tmp_path / "côte.csv")]


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "job.toml").write_bytes(JOB.encode("cp1252"))
    with refused("line 2.*Save the file as UTF-8"):
        load_job(tmp_path / "job.toml")
