"""Jobs that are killed, starved of disk and run twice at once, and must still end with the undisturbed grid."""

import json
import multiprocessing
import os
import random
import resource
import shutil
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import tiledinterp as ti
from tiledinterp.cli import main
from tiledinterp.store.reading import open_grid

_METHODS = {
    "broadcast": ("shepard", "auto", "rbf:kernel=linear"),
    "partitioned": ("shepard", "auto", "rbf:blocks=4"),
}
_SUFFIXES = (".zarr", ".tif", ".nc", ".csv")
# Keys of a job file. Each is tried with the default, on both data paths.
_OPTIONS = (
    'by = ["day"]',
    'covariates = { height = "../height.zarr" }\nlayers = ["error"]',
    'group = "line"\nlevel = true\nbarriers = "../fault.geojson"',
)
# The method, the suffix, the options, and the keys that only the update has.
_UPDATES = (
    ("auto", ".zarr", "", ""),
    ("shepard", ".zarr", "", "region = [-8, 104, -8, 104]"),
    ("auto", ".zarr", _OPTIONS[0], ""),
    ("auto", ".zarr", _OPTIONS[1], ""),
    ("shepard", ".tif", "", ""),
    ("auto", ".nc", "", ""),
)
_EVENTS = ("kill", "terminate", "write failure", "twice at once", "two, one killed")
_EVENTS_PER_JOB = 3
_SHARDS = 3
_STOPS_WITHIN = 6  # seconds
_PRELOADED = ["benchmarks.soak", "tiledinterp.jobs.job_file", "tiledinterp.selection.auto", "rasterio", "netCDF4"]
_processes = multiprocessing.get_context("forkserver")  # which spares each run its imports


def _command(arguments: list[str], log: Path, size_limit: int | None) -> None:
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(output if size_limit is None else os.open(os.devnull, os.O_WRONLY), stream)
    if size_limit is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit))
    sys.argv = ["tiledinterp", *arguments]
    main()


def _values(path: Path) -> np.ndarray:
    if path.suffix == ".csv":
        return np.loadtxt(path, delimiter=",", skiprows=1)
    return open_grid(path).value.values


def _are_equal(found: np.ndarray, expected: np.ndarray) -> bool:
    return found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=1e-9, equal_nan=True)


@dataclass
class _Job:
    folder: Path
    method: str
    data_path: str
    suffix: str
    options: str = ""
    update: str | None = None
    """If given, the job updates an earlier output, with these further keys."""
    earlier: Any = None
    expected: Any = None
    seconds: float = 0.0
    """That an undisturbed run takes."""
    faults: list[str] = field(default_factory=list)

    @property
    def output(self) -> Path:
        return self.folder / "out" / f"grid{self.suffix}"

    def prepare(self, survey: Path) -> None:
        """Write the job file, and run it once in peace."""
        self.output.parent.mkdir(parents=True)
        settings = (
            f'version = 1\noutput = "{self.output}"\nspacing = 0.5\ntile = 32\n'
            f'method = "{self.method}"\ndata_path = "{self.data_path}"\nvalues = ["value"]\n{self.options}\n'
        )
        if self.update is not None:
            self._write(settings, survey.with_name("earlier.csv"))
            assert self.wait(self.start()) == 0, self.log
            self.earlier = _values(self.output)
            shutil.copytree(self.output.parent, self.folder / "earlier")
            settings += f"update = true\n{self.update}\n"
        self._write(settings, survey)
        started = time.monotonic()
        assert self.wait(self.start()) == 0, self.log
        self.seconds = time.monotonic() - started
        self.expected = _values(self.output)

    def _write(self, settings: str, survey: Path) -> None:
        (self.folder / "job.toml").write_text(f'{settings}inputs = "{survey}"\n[cluster]\nthreads = 1\n')

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text()[-600:]

    def start(self, *flags: str, size_limit: int | None = None) -> Any:
        arguments = ["run", str(self.folder / "job.toml"), *flags]
        process = _processes.Process(target=_command, args=(arguments, self.folder / "log", size_limit))
        process.start()
        return process

    def wait(self, process: Any, seconds: float = 300) -> int:
        process.join(seconds)
        if process.exitcode is None:
            self.faults.append(f"a run did not end within {seconds} s")
            process.kill()
            process.join()
        return process.exitcode

    def disturb(self, event: str, chance: random.Random, flags: list[str]) -> bool:
        """Returns whether the event struck a run that was still at work."""
        if event == "write failure":
            code = self.wait(self.start(*flags, size_limit=round(10 ** chance.uniform(2, 5.6))))
            if code not in (0, 1):
                self.faults.append(f"a write failure gave the exit code {code}")
            return code != 0
        processes = [self.start(*flags) for _ in range(1 if event in ("kill", "terminate") else 2)]
        struck = True
        if event != "twice at once":
            processes[0].join(chance.uniform(0.2, 1) * self.seconds)
            if struck := processes[0].is_alive():
                (processes[0].terminate if event == "terminate" else processes[0].kill)()
            self.wait(processes.pop(0), _STOPS_WITHIN)
        codes = [self.wait(process) for process in processes]
        if any(codes) and "exists" not in self.log:
            self.faults.append(f"a run beside another failed: {self.log}")
        return struck

    def is_done(self) -> bool:
        """Whether there is an output that claims to be whole. If so, it must be."""
        if not self.output.exists():
            return False
        if self.suffix == ".zarr" and not self._claims_to_be_whole():
            return False
        found = _values(self.output)
        if self.earlier is not None and _are_equal(found, self.earlier):
            return False
        if not _are_equal(found, self.expected):
            self.faults.append("an output differs from the undisturbed grid")
        return True

    def _claims_to_be_whole(self) -> bool:
        if self.update is None:
            return any(self.output.glob("_tiledinterp/*/complete"))
        return bool(json.loads((self.output / "zarr.json").read_text())["attributes"]["complete"])

    def finish(self) -> None:
        code = self.wait(self.start())
        if code and not (code == 2 and "exists" in self.log):  # a file that is done is not written again
            self.faults.append(f"the last run failed: {self.log}")
        if not self.is_done():
            self.faults.append("the job did not finish")
        left = [path.name for path in self.output.parent.iterdir() if path != self.output]
        left += [path.name for pattern in ("*.partial", "work", "done") for path in self.output.rglob(pattern)]
        if left:
            self.faults.append(f"files were left behind: {left}")
        self.clear()

    def clear(self) -> None:
        shutil.rmtree(self.output.parent)
        if self.update is None:
            self.output.parent.mkdir()
        else:
            shutil.copytree(self.folder / "earlier", self.output.parent)


def _soak(job: _Job, survey: Path, seed: int, wanted: int) -> Counter[str]:
    chance, counts = random.Random(seed), Counter[str]()
    job.prepare(survey)
    job.clear()
    while sum(counts[event] for event in _EVENTS) < wanted:
        sharded = job.suffix == ".zarr" and chance.random() < 0.5
        for _ in range(_EVENTS_PER_JOB):
            event = chance.choice(_EVENTS)
            flags = ["--shard", f"{chance.randrange(_SHARDS)}/{_SHARDS}"] if sharded else []
            struck = job.disturb(event, chance, flags)
            counts.update({event: struck, "of these, on shards": struck and sharded})
            if job.is_done():
                break
        job.finish()
        counts["jobs"] += 1
    label = " ".join([job.method, job.data_path, job.suffix, *job.options.splitlines()])
    label += "" if job.update is None else f" update {job.update}"
    print(f"  {label}: {dict(counts)}", *job.faults, sep="\n    ", flush=True)
    return counts


def _write_inputs(folder: Path) -> None:
    """Crossing lines that were each flown on one of three days, the same without a corner, a covariate, and a fault."""
    random = np.random.default_rng(0)
    line = np.arange(1500) % 30
    along, across = random.uniform(0, 100, len(line)), 3 + 6.5 * (line // 2) + random.normal(0, 0.3, len(line))
    x, y = np.where(line % 2, [along, across], [across, along])
    value = np.sin(x / 9) * np.cos(y / 14) + 0.02 * (line % 7)
    table = np.column_stack([x, y, value, line, line % 3])
    for name, rows in (("survey", table), ("earlier", table[(x < 70) | (y < 70)])):
        np.savetxt(folder / f"{name}.csv", rows, "%.6f,%.6f,%.6f,%d,%d", header="x,y,value,line,day", comments="")

    heights = ti.Points(table[:, :2], {"height": np.sin(x / 9)})
    ti.to_zarr(heights, ti.Grid((-5, 105, -5, 105), 1), "shepard", folder / "height.zarr")
    (folder / "fault.geojson").write_text(json.dumps({"type": "LineString", "coordinates": [[20, 30], [70, 55]]}))


def soak(scratch: Path) -> None:
    """Random kills, write failures and concurrent runs: at least as many as EVENTS says, by default 300."""
    warnings.simplefilter("ignore")
    _processes.set_forkserver_preload(_PRELOADED)
    _write_inputs(scratch)

    kinds = [(method, path) for path, methods in _METHODS.items() for method in methods]
    jobs = [
        _Job(scratch / str(number), *kind, suffix) for number, (kind, suffix) in enumerate(product(kinds, _SUFFIXES))
    ]
    for path, options in product(_METHODS, _OPTIONS):
        jobs.append(_Job(scratch / str(len(jobs)), "auto", path, ".zarr", options))
    for path, (method, suffix, options, update) in product(_METHODS, _UPDATES):
        jobs.append(_Job(scratch / str(len(jobs)), method, path, suffix, options, update))
    wanted = -(-int(os.environ.get("EVENTS", "300")) // len(jobs))
    with ThreadPoolExecutor(2) as pool:
        counts = pool.map(lambda seed: _soak(jobs[seed], scratch / "survey.csv", seed, wanted), range(len(jobs)))
        print("  " + "; ".join(f"{name}: {count}" for name, count in sorted(sum(counts, Counter()).items())))

    print(f"  Faults: {sum(len(job.faults) for job in jobs)}")


BENCHMARKS = {"soak": soak}
