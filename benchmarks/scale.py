"""Inputs larger than memory: time against size, against workers and against Shepard, and what the storage is asked."""

import json
import shutil
import subprocess
from collections import Counter
from operator import attrgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import inputs, traffic
from benchmarks.harness import OURS, Result, time_command

_PER_FILE = 2_500_000
_CLUSTERS = 300
_SCATTERED = 0.2  # the share of clustered points that lie anywhere
_NOISE = 1e-3
_ROUNDS = 3  # of which the best counts; the speed of a shared host changes within minutes


def clustered(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy values of Franke's function. The densest clusters are a thousand times as dense as the background."""
    layout, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    centres, widths = layout.random((_CLUSTERS, 2)), np.geomspace(0.0015, 0.05, _CLUSTERS)
    own = random.integers(_CLUSTERS, size=count)
    coords = (centres[own] + widths[own, None] * random.normal(size=(count, 2))) % 1
    coords = np.where(random.random((count, 1)) < _SCATTERED, random.random((count, 2)), coords)
    return coords, inputs.franke(*coords.T) + random.normal(0, _NOISE, count)


def write_points(folder: Path, count: int, is_clustered: bool) -> Path:
    """As Parquet files, in no order."""
    folder.mkdir()
    for number, start in enumerate(range(0, count, _PER_FILE)):
        rows = min(_PER_FILE, count - start)
        coords, values = clustered(rows, number) if is_clustered else inputs.uniform(rows, 2, seed=number)[:2]
        table = pa.table({"x": coords[:, 0], "y": coords[:, 1], "value": values})
        pq.write_table(table, folder / f"{number}.parquet", use_dictionary=False, compression="none")
    return folder


def write_job(points: Path, method: str, size: int, workers: int = 2) -> Path:
    """Beside the `points`, for size² nodes on workers of one thread and 1 GB."""
    job = f'version = 1\ninputs = "{points.name}"\noutput = "out.zarr"\nmethod = "{method}"\ndtype = "float32"\n'
    job += f'region = [0, 1, 0, 1]\nspacing = {1 / size}\nregistration = "cell"\ndata_path = "partitioned"\n'
    path = points.with_name("job.toml")
    path.write_text(f'{job}[cluster]\nworkers = {workers}\nthreads = 1\nmemory = "1GB"\n')
    return path


def run(points: Path, method: str, size: int, workers: int = 2) -> tuple[Result, Counter[str]]:
    """Time the whole command, and print what it took beside what its dry run said."""
    import xarray

    job, store = write_job(points, method, size, workers), points.with_name("out.zarr")
    plan = json.loads(subprocess.check_output([*OURS, "run", job, "--dry-run", "--json"], stderr=subprocess.DEVNULL))
    with traffic.counted(points.with_name("traffic")) as (environment, counts):
        result = time_command([*OURS, "run", job], **environment)
    strip = xarray.open_zarr(store).value[size // 3].load()
    error = float(np.sqrt(np.mean((strip - inputs.franke(strip.x, strip.y)) ** 2)))
    shutil.rmtree(store)

    print(f"  {method}, {plan['points_used'] / 1e6:g}M → {size:,}², {workers} × 1 GB: RMSE on a row {error:.0e}")
    print(f"    {result.seconds:.1f} s; the driver computed for {result.own_cpu:.1f} s", end="")
    print(f" ({result.own_cpu / result.seconds:.0%}); the host withheld {result.stolen:.0%} of the CPU time")
    print(f"    largest process {result.peak / 1e6:.0f} MB (dry run {plan['memory_needed'] / 1e6:.0f})")
    print(f"    working files {counts['kept'] / 1e6:,.0f} MB (dry run {plan['scratch_bytes'] / 1e6:,.0f})")
    print(f"    {counts['writes']:,} writes of {counts['written'] / 1e6:,.0f} MB;", end="")
    print(f" {counts['reads']:,} reads of {counts['read'] / 1e6:,.0f} MB, {counts['shuffle reads']:,} in shuffles")
    return result, counts


def _compile(scratch: Path, method: str) -> None:
    time_command([*OURS, "run", write_job(write_points(scratch / "few", 10**6, is_clustered=True), method, 500)])
    for folder in ("few", "out.zarr"):
        shutil.rmtree(scratch / folder)


def _growth(small: Result, large: Result) -> None:
    time, memory = large.seconds / small.seconds, large.peak / small.peak
    print(f"  Ten times the size: {time:.1f}× the time, {memory:.2f}× the peak memory", flush=True)


def scale(scratch: Path) -> None:
    """Shepard from Parquet to Zarr, as a whole command on workers of one thread. It needs 12 GB of disk."""
    _compile(scratch, "shepard")
    few, many = (write_points(scratch / str(count), count, is_clustered=False) for count in (10**7, 10**8))
    small, large = run(few, "shepard", 6325)[0], run(many, "shepard", 20_000)[0]
    _growth(small, large)
    print(f"  Two workers: {run(many, 'shepard', 20_000, 1)[0].seconds / large.seconds:.2f}× the speed of one")


def default_beside_shepard(scratch: Path) -> None:
    """20M uniform points → 5000² from Parquet to Zarr, and the default on one worker."""
    points = write_points(scratch / "points", 2 * 10**7, is_clustered=False)
    for method in ("auto", "shepard"):
        _compile(scratch, method)
    jobs = ("auto", 5000), ("shepard", 5000), ("auto", 5000, 1)
    rounds = [[run(points, *job)[0] for job in jobs] for _ in range(_ROUNDS)]
    default, shepard, alone = (min(runs, key=attrgetter("seconds")) for runs in zip(*rounds, strict=True))
    print(f"  The default takes {default.seconds / shepard.seconds:.1f}× as long as Shepard")
    print(f"  Two workers: {alone.seconds / default.seconds:.2f}× the speed of one")


def update(scratch: Path) -> None:
    """The default on 20M uniform points → 5000², and its update after 1% more in one area, at three places."""
    points = write_points(scratch / "points", 2 * 10**7, is_clustered=False)
    _compile(scratch, "auto")
    job, added = write_job(points, "auto", 5000), points / "added.parquet"
    for corner in ((0.42, 0.57), (0.9, 0.9), (0.0, 0.33)):
        whole = time_command([*OURS, "run", job, "--overwrite"]).seconds
        coords = corner + 0.1 * np.random.default_rng(0).random((200_000, 2))
        pq.write_table(pa.table({"x": coords[:, 0], "y": coords[:, 1], "value": inputs.franke(*coords.T)}), added)
        updated, unchanged = (time_command([*OURS, "run", job, "--update"]).seconds for _ in range(2))
        added.unlink()
        print(f"  From {corner}: {updated:.1f} s of {whole:.1f} s, which is {updated / whole:.2f};", end="")
        print(f" with nothing changed {unchanged:.1f} s", flush=True)


def default_scale(scratch: Path) -> None:
    """The default on 1M, 10M and 100M clustered points, with as many nodes. It needs 16 GB of disk."""
    _compile(scratch, "auto")
    results = []
    for count in (10**6, 10**7, 10**8):
        points = write_points(scratch / str(count), count, is_clustered=True)
        results.append(run(points, "auto", round(count**0.5))[0])
        shutil.rmtree(points)
    _growth(*results[1:])


BENCHMARKS = {function.__name__: function for function in (scale, default_beside_shepard, update, default_scale)}
