"""Labels and hashes that tell which rows of an array are equal."""

from __future__ import annotations

from typing import Any

import numpy as np

from tiledinterp.core.resources import pieces

_HASHED_TOGETHER = 2**14  # rows, which stay in the processor's cache between the steps
_MOST_UNUSED = 4  # possible numbers for each row; with more, sorting is quicker than a table of them all


def label_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct `rows` (n, d) in sorted order. Return each row's label, and one row index for each label."""
    keys = rows.T
    if rows.dtype.kind == "i" and np.prod(np.ptp(keys, axis=1) + 1.0) < 2**62:
        numbers, count = np.zeros(len(rows), dtype=np.int64), 1
        for key in keys[::-1]:
            lowest, size = key.min(), int(np.ptp(key)) + 1
            numbers *= size
            numbers += key
            numbers -= lowest
            count *= size
        if count <= _MOST_UNUSED * len(rows):
            return _label_numbers(numbers, count)
        keys = numbers[None]
    order = np.lexsort(keys)
    fresh = np.ones(len(order), dtype=bool)
    fresh[1:] = np.logical_or.reduce([np.diff(key[order]) != 0 for key in keys])
    labels = np.empty(len(order), dtype=np.int64)
    labels[order] = np.cumsum(fresh) - 1
    return labels, order[fresh]


def _label_numbers(numbers: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Do what `label_rows` does, in place and without sorting, for `numbers` (n,) that are below `count`."""
    parts, first = pieces(len(numbers), _HASHED_TOGETHER), np.full(count, len(numbers))
    for part in parts:
        np.minimum.at(first, numbers[part], np.arange(part.start, part.stop))
    labels = np.cumsum(first < len(numbers)) - 1
    for part in parts:
        numbers[part] = labels.take(numbers[part])
    return numbers, first[first < len(numbers)]


def mixed_bits(columns: Any) -> np.ndarray:
    """Return a 64-bit hash (n,) of each row of the float64 `columns` (k, n). Changing it changes fingerprints."""
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for part in pieces(len(hashes), _HASHED_TOGETHER):
        for column in columns:
            _mix_in(column[part], hashes[part])
    return hashes


def _mix_in(column: np.ndarray, state: np.ndarray) -> None:
    """Mix `column` into the hashes in `state`, with the mixing function of SplitMix64."""
    state += np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
