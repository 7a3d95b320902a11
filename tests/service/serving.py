"""Users of a real service, who speak plain HTTP to it."""

import time

import requests
from support import assert_same, quiet, run, survey, write_csv

from benchmarks.service_process import write_job
from tiledinterp.store.reading import open_grid

SMALL = {"inputs": "survey.csv", "spacing": 2, "method": "shepard"}
LONG = {"inputs": "survey.csv", "spacing": 0.25, "method": "shepard", "tile": 24}  # 289 tiles
ENDLESS = LONG | {"spacing": 0.05, "tile": 16}


def new_root(folder):
    (root := folder / "root").mkdir()
    write_csv(root / "survey.csv", survey())
    return root


class Caller:
    def __init__(self, service, name, **rights):
        self.service, self.token = service, service.token(name, **rights)
        self.headers = {"Authorization": f"Bearer {self.token}"}
        self.flags = f"--url {service.url} --token {self.token}"

    def ask(self, method, route, headers=None, **options):
        url = route if "://" in route else f"{self.service.url}/{route}"
        return requests.request(method, url, headers=self.headers | (headers or {}), timeout=120, **options)

    def get(self, route, **options):
        reply = self.ask("GET", route, **options)
        assert reply.ok, reply.text
        return reply

    def post(self, output, settings=SMALL, **more):
        inputs = settings | {"output": output} | more
        return self.ask("POST", "processes/grid/execution", {"Prefer": "respond-async"}, json={"inputs": inputs})

    def submit(self, output, settings=SMALL, **more):
        reply = self.post(output, settings, **more)
        assert reply.status_code == 201, reply.text
        return reply.json()["jobID"]

    def refusal(self, code, output="refused.zarr", settings=SMALL, **more):
        reply = self.post(output, settings, **more)
        assert reply.status_code == code, reply.text
        return reply.json()["detail"]

    def status(self, job):
        return self.get(f"jobs/{job}").json()

    def until(self, job, condition):
        deadline = time.monotonic() + 180
        while not condition(status := self.status(job)):
            assert status["status"] in ("accepted", "running") and time.monotonic() < deadline, status
            time.sleep(0.05)
        return status

    def ended(self, job, expected="successful"):
        return self.until(job, lambda status: status["status"] == expected)

    def midway(self, job):
        return self.until(job, lambda status: status["progress"] > 15)

    def made(self, output, settings=SMALL, **more):
        return self.ended(self.submit(output, settings, **more))["jobID"]

    def summary(self, job):
        return self.get(f"jobs/{job}/results").json()["summary"]["value"]

    def cancel(self, job):
        return self.ask("DELETE", f"jobs/{job}").json()


def assert_is_the_commands(root, output, settings):
    """The output has the grid that `tiledinterp run` makes of the same settings."""
    own = {key: one for key, one in settings.items() if key != "tile"} | {"output": "own.zarr", "overwrite": True}
    with quiet():
        run(f"run {write_job(root / 'own.toml', own)}")
    made = open_grid(output if "://" in output else root / output)
    assert_same(made.value.sortby("y"), open_grid(root / "own.zarr").value, 1e-6)
