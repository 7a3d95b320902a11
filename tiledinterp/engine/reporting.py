"""The `Report` of a Dataset: one that `interpolate` returned, or one that was opened from a store or a file of ours."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.engine.batch import Report, fit_facts
from tiledinterp.engine.journal import KEY, Journal
from tiledinterp.errors import InputError
from tiledinterp.grid import Grid
from tiledinterp.store.conventions import is_signed
from tiledinterp.store.reading import variable_list
from tiledinterp.store.step_coordinates import stack_of

if TYPE_CHECKING:
    import xarray


def report_of(dataset: xarray.Dataset) -> Report:
    """Do the work of `Accessor.report`."""
    journal = getattr(dataset.encoding.get(KEY), "journal", None)
    facts = _from_journal(journal) if isinstance(journal, Journal) else _from_attributes(dataset)
    arrays = {
        str(name): one for name, one in dataset.data_vars.items() if one.dtype.kind == "f" and one.ndim and one.size
    }
    loaded = {name: array.values for name, array in arrays.items() if array.chunks is None}
    spans = {
        name: [float(end.reduce(values, axis=None)) for end in (np.fmin, np.fmax)] for name, values in loaded.items()
    }
    value_range = {name: None if math.isnan(low) else (low, high) for name, (low, high) in spans.items()}
    is_computed = not dataset.chunks
    usual = {"complete": is_computed, "tiles_computed": facts["tiles_total"] * is_computed}
    return Report(**usual | facts, value_range=value_range)


def _from_journal(journal: Journal) -> dict[str, Any]:
    if journal.attributes is None and (fit := journal.fit()) is not None:
        journal.enter(fit())
    if (attributes := journal.fitted_attributes()) is None:
        raise InputError(
            "This copy of a Dataset has not heard from its fit. Compute it first, or ask the Dataset that interpolate "
            "returned."
        )
    return (
        journal.facts
        | fit_facts(attributes)
        | {"output": "", "notices": tuple(journal.notices), "seconds": journal.seconds}
    )


def _from_attributes(dataset: xarray.Dataset) -> dict[str, Any]:
    """Describe a stored grid. Its attributes say nothing of the run that made it."""
    attributes = dataset.attrs
    if not is_signed(attributes) or "method" not in attributes or "variables" not in attributes:
        raise InputError(
            "This Dataset does not say how tiledinterp made it. Ask the Dataset that interpolate returned, a computed "
            "copy or a selection of that, or an output of tiledinterp itself. A file that xarray wrote lacks the fit."
        )
    stack = stack_of(dataset[variable_list(dataset)[0]])
    return fit_facts(attributes) | {
        "output": str(dataset.encoding.get("source", "")),
        "grid": Grid.like(dataset),
        "steps": dict(zip(stack.dims, stack.shape, strict=True)),
        "complete": bool(attributes.get("complete", True)),
        "points_used": int(attributes.get("points_used", 0)),
        **{"data_path": "", "points_dropped": 0, "tiles_total": 0, "notices": (), "seconds": 0.0},
    }
