"""The rows of a series, arranged so that a task can get those of its own chunk of time steps and no others."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import Runner
from tiledinterp.partition.runs import Reader
from tiledinterp.partition.scanned import ScannedPoints
from tiledinterp.series.splitting import Series
from tiledinterp.series.tally import Tally
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints, rows_by_number
from tiledinterp.spatial.pointset import PointSet

_HELD = 3  # times a thread's capacity; the steps are fitted in turn, and a fitted step is far smaller than its peak


@dataclass(frozen=True, eq=False)
class StepRows:
    """The rows of each chunk. In memory it holds them all, and on storage only where they lie."""

    series: Series
    load: Callable[[Any], LoadedPoints]
    """Turns an entry of `chunks` into its rows, with their labels."""
    chunks: Mapping[int, Any]
    large: Mapping[int, ScannedPoints] = field(default_factory=dict)
    """The steps of the chunks that no task could hold. They stay on storage."""

    @classmethod
    def of(cls, points: PointSet, series: Series, tally: Tally, wanted: np.ndarray | None) -> StepRows:
        """Arrange the rows of all chunks, or of those in the mask `wanted`. Points on storage need a scratch."""
        chunks = series.stack.chunk_of(np.arange(series.stack.size))
        if not isinstance(points, ScannedPoints):
            loaded = points.loaded()
            return cls(series, loaded.take, rows_by_number(chunks[series.numbers(loaded)]))
        assert points.scratch is not None
        is_large = (np.bincount(chunks, tally.rows) > _HELD * points.scratch.capacity)[chunks]
        is_wanted, suffix = (np.ones(len(chunks), bool), "") if wanted is None else (wanted[chunks], _digest(wanted))
        small, large = (
            np.where(is_wanted & ~is_large, chunks, -1),
            np.where(is_wanted & is_large, np.arange(len(chunks)), -1),
        )
        name = f"{suffix} for {points.scratch.capacity}"
        stored = points.split(f"steps {name}", partial(_looked_up, series, large)) if large.max() >= 0 else {}
        if small.max() < 0:
            return cls(series, concatenate, {}, stored)
        read, parts = points.sorted_by(f"chunks {name}", partial(_looked_up, series, small))
        return cls(
            series, partial(_load, read), {chunk: list(map(np.array, own)) for chunk, own in parts.items()}, stored
        )

    def is_on_storage(self, chunk: int) -> bool:
        """Tell whether the steps of a `chunk` stay on storage, so that their fit hands tasks to the workers."""
        return bool(self.large) and any(step in self.large for step in self.series.stack.steps_of(chunk).tolist())

    def points(self, steps: Iterable[int], runner: Runner | None = None) -> dict[int, PointSet]:
        """Return the points of those `steps` that have any. Those on storage may be given another `runner`."""
        wanted = sorted(steps)
        found: dict[int, PointSet] = {step: _on(runner, self.large[step]) for step in wanted if step in self.large}
        for chunk in np.unique(self.series.stack.chunk_of(np.array(wanted, dtype=int))).tolist():
            if chunk in self.chunks:
                rows = self.load(self.chunks[chunk])
                plain = rows.changed(step_positions={})
                found |= {step: plain.take(own) for step, own in self.series.rows(rows).items() if step in wanted}
        return dict(sorted(found.items()))


def _on(runner: Runner | None, points: ScannedPoints) -> ScannedPoints:
    assert points.scratch is not None
    return points if runner is None else replace(points, runner=runner, scratch=replace(points.scratch, runner=runner))


def _digest(mask: np.ndarray) -> str:
    return np.packbits(mask).tobytes().hex()


def _looked_up(series: Series, table: np.ndarray, points: LoadedPoints) -> np.ndarray:
    return table[series.numbers(points)]


def _load(read: Reader, parts: list[np.ndarray]) -> LoadedPoints:
    return concatenate([piece for part in parts for piece in read(part.tolist())])
