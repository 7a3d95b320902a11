"""From the settings that a user sent to a `Job` that stays within the service's bounds. No input is read yet."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any

from tiledinterp.core.confinement import Confinement, OutOfBoundsError
from tiledinterp.errors import InputError
from tiledinterp.folders import find_files, is_url
from tiledinterp.jobs.delivery import is_store
from tiledinterp.jobs.job import Job
from tiledinterp.jobs.job_file import VERSION, job_of
from tiledinterp.store.exports import check_format

_NAME = "the job"  # a name without a folder, so that relative paths stay as they are
_LONGEST_PATH, _LONGEST_NAME = 1000, 200  # bytes; the names of working files are a little longer than the output's


def screened_job(settings: Mapping[str, Any], confinement: Confinement) -> Job:
    """Return the job, with the one spelling of its output. Paths count from the first folder of the `confinement`."""
    if "cluster" in settings:
        raise OutOfBoundsError("A job cannot set [cluster], since the service chooses the workers. Leave it out.")
    job = job_of({"version": VERSION, **settings}, _NAME)
    root = confinement.folders[0]
    for path in (*job.inputs, *job.paths, job.output):
        _check_name(path, root, confinement)
    return replace(job, output=_settled_output(job.output, root, confinement))


def check_files(job: Job, confinement: Confinement) -> None:
    """Check each file that a screened `job` names. A pattern may take any time, so only a driver does this."""
    for pattern in (*job.inputs, *job.paths):
        if not is_url(pattern):
            _check_matches(pattern, confinement.folders[0], confinement)


def _check_name(path: str, root: str, confinement: Confinement) -> None:
    """Check a path or a pattern as it is written, before anything is listed."""
    size = len(path.encode(errors="surrogatepass"))
    if (
        not path.isprintable()
        or size > _LONGEST_PATH
        or any(len(part.encode()) > _LONGEST_NAME for part in path.split("/"))
    ):
        raise InputError(f"{path[:80]!r} is too long for a path, or holds characters that cannot be printed.")
    if is_url(path):
        confinement.check_url(path)
        return
    parts = PurePath(path).parts
    fixed = list(takewhile(lambda part: not glob.has_magic(part), parts))
    confinement.check_path(str(Path(root, *fixed)), path)
    if ".." in parts[len(fixed) :]:
        raise OutOfBoundsError(f'{path} has ".." after a wildcard, which could lead anywhere. Write it without.')


def _check_matches(pattern: str, root: str, confinement: Confinement) -> None:
    whole = Path(root, pattern)
    for match in find_files(
        str(whole) if whole.exists() or whole == Path(pattern) else f"{glob.escape(root)}/{pattern}"
    ):
        confinement.check_path(match, pattern)
        if not (Path(match).is_file() or Path(match).is_dir()):
            raise InputError(f"{pattern} names something that is no plain file, such as a pipe. Copy the data.")
        if not match.lower().endswith((".csv", ".parquet", ".las", ".laz")):  # these have no sidecars, and may be many
            confinement.check_links(match, pattern)


def _settled_output(output: str, root: str, confinement: Confinement) -> str:
    if not is_store(output):
        check_format(output)
    if is_url(output):
        settled, parts = output.rstrip("/"), output.rstrip("/").split("/")[3:]
    else:
        path = Path(os.path.realpath(Path(root, output)))
        confinement.check_path(str(path), output)
        if not next(filter(Path.exists, path.parents)).is_dir():
            raise InputError(f"{output} lies below a file, where a folder is needed. Choose another output.")
        for working in (path, Path(f"{path}.partial.zarr")):
            confinement.check_links(str(working), output)
        settled, parts = path.relative_to(root).as_posix(), list(path.relative_to(root).parts)
    # These rules keep one output out of another, and out of the working files beside it.
    is_nested = any(part.lower().endswith((".zarr", ".tif", ".tiff", ".nc", ".csv")) for part in parts[:-1])
    if is_nested or not parts or any(part[:1] in ("", ".", "~") or ".partial." in part.lower() for part in parts):
        raise OutOfBoundsError(
            f'{output} lies inside another output, is hidden, or has ".partial." in its name. Choose another output.'
        )
    return settled
