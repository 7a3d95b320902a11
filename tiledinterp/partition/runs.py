"""Sorting a stream of points by an integer, such as the time step, so that each group can be read on its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tiledinterp.core.notices import collect_notices
from tiledinterp.partition.spill import Files, Run, file_name, from_table, to_table
from tiledinterp.spatial.loaded_points import LoadedPoints

Reader = Callable[[Any], Iterator[LoadedPoints]]
"""A function that yields the points of one part of an input, piece by piece."""


def without_notices(pieces: Iterator[LoadedPoints]) -> Iterator[LoadedPoints]:
    """Yield `pieces`, and discard the notices that reading them gives."""
    while True:
        with collect_notices():  # closed before the yield, or it would also swallow the consumer's notices
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece


def write_in_runs(job: tuple[Reader, Callable[[LoadedPoints], np.ndarray], Files], task: int, part: Any) -> np.ndarray:
    """Write each piece of a `part` sorted by its rows' numbers. Return rows (m, 4) of a number and its `Run`.

    Rows with a negative number are left out.
    """
    read, number, files = job
    runs = [np.empty((0, 4), dtype=np.int64)]
    for count, piece in enumerate(without_notices(read(part))):
        numbers, name = number(piece), file_name(task, count)
        if not len(order := np.flatnonzero(numbers >= 0)):
            continue
        order = order[np.argsort(numbers[order], kind="stable")]
        files.write(name, to_table(piece.take(order)))
        found, starts, sizes = np.unique(numbers[order], return_index=True, return_counts=True)
        runs.append(np.column_stack([found, np.full(len(found), name), starts, starts + sizes]))
    return np.concatenate(runs)


def parts_by_number(runs: np.ndarray, capacity: int) -> dict[int, list[list[Run]]]:
    """Group the `runs` (m, 4) of each number into parts of at most `capacity` rows. A longer run is not split."""
    parts: dict[int, list[list[Run]]] = {}
    rows: Counter[int] = Counter()
    for number, name, start, stop in sorted(runs.tolist()):
        if number not in parts or rows[number] + stop - start > capacity:
            parts.setdefault(number, []).append([])
            rows[number] = 0
        parts[number][-1].append((name, start, stop))
        rows[number] += stop - start
    return parts


def read_runs(files: Files, template: LoadedPoints, part: list[Run]) -> Iterator[LoadedPoints]:
    """Yield the points of one `part` of the working files. With its first two arguments bound, this is a `Reader`."""
    yield from_table(template, np.concatenate(files.read(part)))
