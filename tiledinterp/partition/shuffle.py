"""Sorting a stream of points into shards: compact regions that each fit in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledinterp.partition.capacity import BYTES_PER_NUMBER
from tiledinterp.partition.spill import Files, file_name, from_table, to_table
from tiledinterp.points import Points
from tiledinterp.resources import require_memory

Reader = Callable[[Any, Counter[str]], Iterator[Points]]
"""The pieces of one part of an input. It counts the rows that it drops."""
_SAMPLED_PER_SHARD = 400  # rows from which the cuts are chosen; shards then differ in size by about a tenth


def sampled_share(capacity: int) -> float:
    """The share of the rows that `Splitter` needs to see, to cut shards of `capacity` rows."""
    return _SAMPLED_PER_SHARD / capacity


@dataclass(frozen=True, eq=False)
class Splitter:
    """A KD-tree of median cuts through a sample, so shards follow the density however clustered it is."""

    place: Callable[[np.ndarray], np.ndarray]
    """From coordinates to what is cut. Rows with the same place share a shard."""
    axes: np.ndarray
    cuts: np.ndarray
    """By node, with the children of i at 2i + 1 and 2i + 2."""

    @classmethod
    def of(cls, place: Callable[[np.ndarray], np.ndarray], sample: np.ndarray, shards: int) -> Splitter:
        """At least so many `shards`."""
        groups, axes, cuts = [place(sample)], [], []
        for node in range(2 ** (shards - 1).bit_length() - 1):
            group = groups[node]
            axes.append(int(np.ptp(group, axis=0).argmax()) if len(group) else 0)
            along = np.sort(group[:, axes[-1]])
            # If the median is also the lowest, as on survey lines, cut at the next value so that both sides get some.
            above = along[along > along[:1]] if len(along) else along
            cuts.append(max(along[len(along) // 2], above[0]) if len(above) else np.inf)
            groups += [group[group[:, axes[-1]] < cuts[-1]], group[group[:, axes[-1]] >= cuts[-1]]]
        return cls(place, np.array(axes, dtype=np.int64), np.array(cuts))

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def __call__(self, coords: np.ndarray) -> np.ndarray:
        """The shard of each row."""
        places, nodes = self.place(coords), np.zeros(len(coords), dtype=np.int64)
        firsts = np.arange(len(coords)) * places.shape[1]
        for _ in range(len(self.cuts).bit_length()):
            nodes = 2 * nodes + 1 + (places.take(firsts + self.axes.take(nodes)) >= self.cuts.take(nodes))
        return nodes - len(self.cuts)


def scatter(job: tuple[Reader, Splitter, Files, int], number: int, part: Any) -> np.ndarray:
    """Write one part, in files that are each sorted by shard. Returns a row per file: its name, then its edges."""
    read, splitter, files, capacity = job
    written: list[list[int]] = []
    pieces = read(part, Counter())
    while held := _take(pieces, capacity):
        shards = np.concatenate([splitter(piece.coords) for piece in held]).astype(np.min_scalar_type(len(splitter)))
        table = np.concatenate([to_table(piece) for piece in held])
        del held
        name = file_name(number, len(written))
        files.write(name, table.take(np.argsort(shards, kind="stable"), axis=0))
        written.append([name, 0, *np.cumsum(np.bincount(shards, minlength=len(splitter)))])
    return np.array(written, dtype=np.int64).reshape(-1, len(splitter) + 2)


def _take(pieces: Iterator[Points], capacity: int) -> list[Points]:
    held: list[Points] = []
    while sum(map(len, held)) < capacity and (piece := next(pieces, None)) is not None:
        held.append(piece)
    return held


@dataclass(frozen=True, eq=False)
class Shard:
    """The runs of rows, in the scattered files, that make up one shard."""

    runs: np.ndarray
    """(m, 3): file, start and stop."""

    @classmethod
    def all(cls, written: np.ndarray) -> list[Shard]:
        """Those that are not empty, from the rows that `scatter` returned."""
        runs = (written[:, [0, column, column + 1]] for column in range(1, written.shape[1] - 1))
        return [cls(filled) for run in runs if len(filled := run[run[:, 2] > run[:, 1]])]

    def load(self, files: Files, template: Points) -> Points:
        """Read it."""
        count = int(np.diff(self.runs[:, 1:]).sum())
        task = f"Holding the {count:,} points that share one cell or one place"
        require_memory(count * files.width * BYTES_PER_NUMBER / 2, task, "Use a finer spacing, or raise --memory.")
        return from_table(template, np.concatenate([files.read(*run) for run in self.runs.tolist()]))
