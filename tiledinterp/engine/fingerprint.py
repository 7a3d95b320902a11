"""A digest of everything that decides the content of a store, so that two jobs never mix in one."""

from __future__ import annotations

import hashlib
import json
from dataclasses import fields

import numpy as np

from tiledinterp.engine.plan import Plan
from tiledinterp.methods.registry import format_spec
from tiledinterp.points import Points


def points_digest(points: Points) -> int:
    """A 64-bit sum of row hashes. It ignores the order of the rows, and adds up over pieces of a large set."""
    columns = [*points.coords.T, *points.values.values()]
    columns += [] if points.weights is None else [points.weights]
    columns += [column for slopes in (points.gradients or {}).values() for column in slopes.T]
    state = np.zeros(len(points), dtype=np.uint64)
    for column in columns:
        state += np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # SplitMix64's mixer
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return int(state.sum())


def fingerprint(plan: Plan, original: Points, zarr_format: int) -> str:
    """Identify a job by the `original` points, since reprojection may round differently on another machine."""
    from dask.base import tokenize

    grid, settings = plan.grid, [getattr(plan.method, field.name) for field in fields(plan.method)]
    job = {
        "points": [len(original), points_digest(original), list(original.values), original.crs and original.crs.srs],
        "grid": [grid.region[::2], grid.spacing, grid.size, grid.registration, grid.crs and grid.crs.srs],
        # Settings at their defaults are left out, so that a release that adds one still resumes older stores.
        "method": [format_spec(plan.method), *(tokenize(setting) for setting in settings if callable(setting))],
        "options": {
            name: value for name, value in vars(plan.options).items() if value is not None and value is not False
        },
        "layout": [plan.tiling.tile_shape, plan.dtype, zarr_format],
    }
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()
