"""What the operator has set: the folder that is served, where jobs run, and the limits."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tiledinterp.core.confinement import Confinement
from tiledinterp.errors import InputError, check_count

PORT = 8750
RECORDS = ".tiledinterp"
"""The folder in the root that holds the service's own records."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The most that the service takes."""

    request_bytes: int = 2**20
    queued: int = 200
    """Jobs of one user that are waiting or running."""
    running: int = 8
    """Jobs that run at once. Each has a process of its own on the service's host."""
    running_each: int = 2
    values: int = 10**10
    """Values in one output, over all nodes, steps and variables."""
    check_seconds: float = 20
    """How long a submission waits for its input to be checked. A longer input is checked when its job runs."""

    def __post_init__(self) -> None:
        for name in ("queued", "running", "values"):
            check_count(f"--max-{name}", getattr(self, name))


@dataclass(frozen=True, kw_only=True)
class Site:
    """One installation of the service."""

    root: Path
    """The folder from which the paths in jobs count. It is absolute, and has no link in it."""
    prefixes: tuple[str, ...] = ()
    cluster: dict[str, Any] = field(default_factory=dict)
    """The settings of a `Cluster`: either a standing `scheduler`, or `workers` for the service to start."""
    limits: Limits = Limits()

    def __post_init__(self) -> None:
        for prefix in self.prefixes:
            if not re.fullmatch(r"s3://[\w.-]+(/[^*?\[]*)?", prefix):
                raise InputError(f'--allow-s3 is "{prefix}", but it must be like s3://bucket or s3://bucket/surveys.')

    @property
    def records(self) -> Path:
        return self.root / RECORDS

    def holds(self, output: str, *, or_begun: bool = False) -> bool:
        """Tell whether an output exists. `or_begun` also counts the tiles of a file that is not written yet."""
        from tiledinterp.folders import exists, is_url

        names = (output, f"{output}.partial.zarr") if or_begun else (output,)
        return any(exists(name if is_url(name) else self.root / name) for name in names)

    @property
    def confinement(self) -> Confinement:
        return Confinement(folders=(str(self.root),), forbidden=str(self.records), prefixes=self.prefixes)


def served_folder(root: str) -> Path:
    """Return the folder that ``--root`` names, and make the folder of its records, which only this account may read."""
    folder = Path(root).expanduser().resolve()
    if not folder.is_dir():
        raise InputError(f"{root} is no folder. Give --root the folder that holds the surveys.")
    (folder / RECORDS).mkdir(mode=0o700, exist_ok=True)
    return folder
