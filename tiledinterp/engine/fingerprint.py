"""A digest of everything that decides the content of a store, so that two jobs never mix in one."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from dataclasses import fields

import numpy as np
from dask.base import tokenize

from tiledinterp.core.heights import ORIGINAL_UNIT
from tiledinterp.engine.plan import Plan
from tiledinterp.fitting.specs import format_spec
from tiledinterp.fitting.user_methods import exact_settings
from tiledinterp.methods.base import Method
from tiledinterp.partition.identity import Identity
from tiledinterp.series.dates import as_datetime64
from tiledinterp.series.labels import calendar_of


def fingerprint(plan: Plan, identity: Identity, zarr_format: int) -> str:
    """Identify a job. Stores record this, so what goes into it must not change.

    Settings and options at their defaults are left out, so that a release that adds one still resumes older stores.
    """
    grid = plan.grid
    job = {
        "points": identity,
        "grid": [grid.region[::2], grid.spacing, grid.size, grid.registration, grid.crs and grid.crs.srs],
        "method": method_identity(plan.method),
        "options": plan.options.identities,
        "layout": [plan.tiling.tile_shape, plan.dtype, zarr_format],
    }
    if stack := plan.tiling.stack:
        job["steps"] = [stack.dims, list(map(_label_texts, stack.labels)), stack.chunk_shape]
    if (own := plan.fitted_for) is not None:
        job["fitted for"] = [own.region, own.spacing, own.registration]
    described = [*plan.points.attributes.values(), *plan.points.axis_attributes]
    if converted := [[one[ORIGINAL_UNIT], one["units"]] for one in described if ORIGINAL_UNIT in one]:
        job["heights"] = converted  # the identity of the points is taken before they are converted
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()


def method_identity(method: Method) -> list[str]:
    """Return the spec of `method`, followed by whatever a spec cannot hold."""
    settings = [getattr(method, field.name) for field in fields(method)]
    functions = [tokenize(setting) for setting in settings if callable(setting)]  # a spec has only their names
    return [format_spec(method), *functions, *exact_settings(method)]


def _label_texts(labels: np.ndarray) -> list[str]:
    """Write labels as version 0.2 did, which held a model's dates as Gregorian ones where all of them exist."""
    if calendar_of(labels):
        with suppress(ValueError):
            labels = as_datetime64([(*date.timetuple()[:6], date.microsecond) for date in labels])
    return [str(label) for label in labels]
