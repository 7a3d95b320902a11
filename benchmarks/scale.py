"""Inputs larger than memory: time against size, against workers, and peak memory."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import inputs
from benchmarks.harness import OURS, Result, time_command

_PER_FILE = 2_500_000


def _write(folder: Path, count: int) -> None:
    folder.mkdir()
    for number in range(count // _PER_FILE):
        coords, values, _ = inputs.uniform(_PER_FILE, 2, seed=number)
        table = pa.table({"x": coords[:, 0], "y": coords[:, 1], "value": values})
        pq.write_table(table, folder / f"{number}.parquet", use_dictionary=False, compression="none")


def _grid(scratch: Path, count: int, workers: int) -> Result:
    import xarray

    size, store = round(2 * count**0.5), scratch / "out.zarr"
    job = f'version = 1\ninputs = "{count}"\noutput = "out.zarr"\nmethod = "shepard"\ndtype = "float32"\n'
    job += f'region = [0, 1, 0, 1]\nspacing = {1 / size}\nregistration = "cell"\n'
    (scratch / "job.toml").write_text(f'{job}[cluster]\nworkers = {workers}\nthreads = 1\nmemory = "1GB"\n')
    result = time_command([*OURS, "run", scratch / "job.toml"])
    strip = xarray.open_zarr(store).value[size // 3].load()
    error = np.abs(strip - inputs.franke(strip.x, strip.y)).max().item()
    shutil.rmtree(store)
    label = f"{count // 10**6}M → {size:,}², {workers} × 1 GB"
    print(f"  {label:<30}{result.seconds:8.2f} s {result.peak / 1e6:7.0f} MB   error on a row {error:.0e}", flush=True)
    return result


def scale(scratch: Path) -> None:
    """Shepard from Parquet to Zarr, as a whole command on workers of one thread. It needs 12 GB of disk."""
    for count in (10**7, 10**8):
        _write(scratch / str(count), count)
    _grid(scratch, 10**7, 1)  # compiles
    small, large, alone = _grid(scratch, 10**7, 2), _grid(scratch, 10**8, 2), _grid(scratch, 10**8, 1)
    time, memory = large.seconds / small.seconds, large.peak / small.peak
    print(f"  Ten times the size: {time:.1f}× the time, {memory:.2f}× the peak memory")
    print(f"  Two workers: {alone.seconds / large.seconds:.2f}× the speed of one")


BENCHMARKS = {"scale": scale}
