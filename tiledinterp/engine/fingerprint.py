"""A digest of everything that decides the content of a store, so that two jobs never mix in one."""

from __future__ import annotations

import hashlib
import json
from dataclasses import fields
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tiledinterp.methods.registry import format_spec
from tiledinterp.points import Points
from tiledinterp.spatial.decimation import mixed_bits

if TYPE_CHECKING:
    from tiledinterp.engine.plan import Plan


def row_hashes(points: Points) -> np.ndarray:
    """(n,): 64 well-mixed bits of each row's numbers."""
    columns = [*points.coords.T, *points.values.values()]
    columns += [] if points.weights is None else [points.weights]
    columns += [column for slopes in (points.gradients or {}).values() for column in slopes.T]
    return mixed_bits(columns)


class Identity(NamedTuple):
    """The content of an input, whatever its files, the order of its rows, or the path that it takes.

    It is taken before reprojection, which may round differently on another machine.
    """

    rows: int
    digest: int
    names: list[str]
    crs: str | None

    @classmethod
    def of(cls, points: Points) -> Identity:
        return cls(len(points), int(row_hashes(points).sum()), points.names, points.crs.srs if points.crs else None)

    @classmethod
    def total(cls, parts: list[Identity]) -> Identity:
        return parts[0]._replace(rows=sum(p.rows for p in parts), digest=sum(p.digest for p in parts) % 2**64)


def fingerprint(plan: Plan, identity: Identity, zarr_format: int) -> str:
    """Identify a job. Stores record this, so what goes into it must not change."""
    from dask.base import tokenize

    grid, settings = plan.grid, [getattr(plan.method, field.name) for field in fields(plan.method)]
    job = {
        "points": identity,
        "grid": [grid.region[::2], grid.spacing, grid.size, grid.registration, grid.crs and grid.crs.srs],
        # Settings at their defaults are left out, so that a release that adds one still resumes older stores.
        "method": [format_spec(plan.method), *(tokenize(setting) for setting in settings if callable(setting))],
        "options": plan.options.changed(),
        "layout": [plan.tiling.tile_shape, plan.dtype, zarr_format],
    }
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()
