import pytest
from service.serving import Caller, new_root

from benchmarks.service_process import ServiceProcess


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    root = new_root(tmp_path_factory.mktemp("service"))
    with ServiceProcess(root, "--workers", 2, "--max-queued", 4, "--max-values", 10**7) as running:
        yield running
    assert "Traceback" not in running.log.read_text()


@pytest.fixture(scope="module")
def ada(service):
    return Caller(service, "ada")


@pytest.fixture(scope="module")
def ben(service):
    return Caller(service, "ben")


@pytest.fixture
def root(tmp_path):
    """A folder for a service that the test starts itself."""
    return new_root(tmp_path)
