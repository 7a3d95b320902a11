"""Sorting a stream of points into shards: compact regions that each fit in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.core.progress import stage
from tiledinterp.core.resources import require_memory
from tiledinterp.partition.capacity import BYTES_PER_NUMBER
from tiledinterp.partition.runs import Reader, parts_by_number, read_runs
from tiledinterp.partition.spill import Files, Run, Scratch, file_name, from_table, to_table
from tiledinterp.spatial.loaded_points import LoadedPoints

_BITS_PER_PASS = 5  # a file is split into at most 32 runs, so that two passes suffice for a billion points
_INTERIM = "passing"  # the folder of the files that are sorted again
_SPAN = 1  # the column of `_scatter`'s result that holds the number of shards in a run
_SAMPLED_PER_SHARD = 400  # rows from which the cuts are chosen; shards then differ in size by about a tenth


def sampled_share(capacity: int) -> float:
    """Return the share of the rows that `Splitter` must sample to cut shards of `capacity` rows."""
    return _SAMPLED_PER_SHARD / capacity


@dataclass(frozen=True, eq=False)
class Splitter:
    """A KD-tree of median cuts through a sample, so shards follow the density however clustered it is."""

    place: Callable[[np.ndarray], np.ndarray]
    """Maps coordinates to the positions that are cut. Rows with the same position share a shard."""
    axes: np.ndarray
    cuts: np.ndarray
    """The cut of each node along its entry in `axes`. The children of node i are 2i + 1 and 2i + 2."""

    @classmethod
    def of(cls, place: Callable[[np.ndarray], np.ndarray], sample: np.ndarray, shards: int) -> Splitter:
        """Build a tree with at least `shards` leaves."""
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
        """Return the shard of each row."""
        places, nodes = self.place(coords), np.zeros(len(coords), dtype=np.int64)
        firsts = np.arange(len(coords)) * places.shape[1]
        for _ in range(len(self.cuts).bit_length()):
            nodes = 2 * nodes + 1 + (places.take(firsts + self.axes.take(nodes)) >= self.cuts.take(nodes))
        return nodes - len(self.cuts)


def shuffle(
    scratch: Scratch, read: Reader, parts: list[Any], splitter: Splitter, files: Files, template: LoadedPoints
) -> np.ndarray:
    """Write `parts` into files that are each sorted by shard. Return rows (m, 4) of shard, file, start and stop.

    If each file held a run of each shard, the number of reads would grow with the square of the input. So a file with
    rows of many shards is sorted only into groups of shards, and each group is sorted again in a further pass.
    """
    stage("Sorting the points by place")
    finished, first_task = [], 0
    while parts:
        job = _ScatterJob(read=read, splitter=splitter, files=files, capacity=scratch.capacity, first_task=first_task)
        runs = np.concatenate(scratch.runner.gather(_scatter, job, parts))
        is_one_shard = runs[:, _SPAN] == 1
        finished.append(np.delete(runs[is_one_shard], _SPAN, axis=1))
        first_task += len(parts)
        read, parts = partial(read_runs, files, template), _regrouped(runs[~is_one_shard], scratch.capacity)
    if len(finished) > 1:
        files.folder.remove(f"{files.prefix}/{_INTERIM}")
    return np.concatenate(finished)


class _ScatterJob(NamedTuple):
    read: Reader
    splitter: Splitter
    files: Files
    capacity: int
    first_task: int


def _scatter(job: _ScatterJob, number: int, part: Any) -> np.ndarray:
    """Write one part. Return a row (m, 5) for each run: first shard, number of shards, file, start and stop."""
    runs = [np.empty((0, 5), dtype=np.int64)]
    pieces = job.read(part)
    while held := _take_batch(pieces, job.capacity):
        shards = np.concatenate([job.splitter(piece.coords) for piece in held])
        table = np.concatenate([to_table(piece) for piece in held])
        del held
        span = _span(np.flatnonzero(np.bincount(shards)))
        groups = (shards // span).astype(np.min_scalar_type(len(job.splitter)))  # NumPy sorts 16 bits in linear time
        name = file_name(job.first_task + number, len(runs))
        job.files.write(name if span == 1 else f"{_INTERIM}/{name}", table.take(groups.argsort(kind="stable"), axis=0))

        sizes = np.bincount(groups)
        found, stops = np.flatnonzero(sizes), sizes[sizes > 0].cumsum()
        runs.append(np.column_stack(np.broadcast_arrays(found * span, span, name, stops - sizes[found], stops)))
    return np.concatenate(runs)


def _span(shards: np.ndarray) -> int:
    """Return how many of a file's ascending `shards` share a run, so that all passes split about equally."""
    if len(shards) <= 2**_BITS_PER_PASS:
        return 1
    bits = int(shards[0] ^ shards[-1]).bit_length()
    passes = math.ceil(bits / _BITS_PER_PASS)
    return 2 ** (bits - math.ceil(bits / passes))


def _regrouped(runs: np.ndarray, capacity: int) -> list[list[Run]]:
    """Arrange the `runs` from `_scatter` into parts for the next pass. Each part holds one group of shards."""
    groups = np.unique(runs[:, : _SPAN + 1], axis=0, return_inverse=True)[1]
    by_group = parts_by_number(np.column_stack([groups, runs[:, _SPAN + 1 :]]), capacity)
    parts = [part for group in by_group.values() for part in group]
    return [[(f"{_INTERIM}/{name}", start, stop) for name, start, stop in part] for part in parts]


def _take_batch(pieces: Iterator[LoadedPoints], capacity: int) -> list[LoadedPoints]:
    held: list[LoadedPoints] = []
    while sum(map(len, held)) < capacity and (piece := next(pieces, None)) is not None:
        held.append(piece)
    return held


@dataclass(frozen=True, eq=False)
class Shard:
    """The runs of rows, in the shuffled files, that make up one shard."""

    runs: np.ndarray
    """Rows (m, 3) of file, start and stop."""

    @classmethod
    def all(cls, runs: np.ndarray) -> list[Shard]:
        """Return the shards that are not empty, given the `runs` that `shuffle` returned."""
        runs = runs[np.argsort(runs[:, 0], kind="stable")]
        return [cls(own) for own in np.split(runs[:, 1:], np.flatnonzero(np.diff(runs[:, 0])) + 1)]

    def load(self, files: Files, template: LoadedPoints) -> LoadedPoints:
        count = int(np.diff(self.runs[:, 1:]).sum())
        task = f"Holding the {count:,} points that share one cell or one place"
        require_memory(count * files.width * BYTES_PER_NUMBER / 2, task, "Use a finer spacing, or raise --memory.")
        return from_table(template, np.concatenate(files.read(self.runs.tolist())))
