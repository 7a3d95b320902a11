"""Outputs that are single files. They are filled as a store beside the file, so that such a job resumes too."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tiledinterp.store.exports import check_export, export
from tiledinterp.store.reading import open_grid, variable_list


def is_store(output: str) -> bool:
    """Whether `output` names a Zarr store."""
    return output.rstrip("/").lower().endswith(".zarr")


@contextmanager
def store_for(output: str, overwrite: bool) -> Iterator[str]:
    """The store to fill. If `output` is a file, the store is exported to it afterwards, and removed."""
    if is_store(output):
        yield output
        return
    check_export(output, overwrite)
    yield (working := f"{output}.partial.zarr")
    dataset = open_grid(working)
    export(dataset, variable_list(dataset), output, overwrite)
    shutil.rmtree(Path(working))
