"""Rows that are dropped for a reason which their file gives, such as a quality flag."""

from __future__ import annotations

from collections import Counter

import numpy as np

from tiledinterp.core.notices import notify
from tiledinterp.readers.columns import Selection
from tiledinterp.readers.table import REASONS, Batch


def without_withheld_rows(batch: Batch, chosen: Selection, dropped: Counter[str], *, path: str) -> Batch:
    """Remove the rows that `withhold` left without a position or any value, and count them in `dropped`."""
    if REASONS not in batch:
        return batch
    reasons = batch[REASONS]
    lacks_position = np.logical_or.reduce(
        [_missing(batch[name]) for name in (*chosen.coords, *filter(None, [chosen.weights]))]
    )
    lacks_values = np.logical_and.reduce([_missing(batch[name]) for name in chosen.values])
    is_affected = reasons != ""
    is_dropped = is_affected & (lacks_position | lacks_values)
    dropped.update(reasons[is_dropped].tolist())
    for reason in sorted(set(reasons[is_affected & ~is_dropped])):
        notify("quality", f"Some values in {path} are {reason}, and are left out. The rest of their rows is used.")
    return {name: column[~is_dropped] for name, column in batch.items()}


def _missing(column: np.ndarray) -> np.ndarray:
    return np.isnan(column) if column.dtype.kind == "f" else column == ""
