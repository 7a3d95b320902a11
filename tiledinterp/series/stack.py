"""The leading dimensions of a grid, such as time. A step is one label along each, and has a map of its own."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_MOST_DEEP = 64  # steps in a chunk; more share no more of the work
_FEWEST_CHUNKS = 4  # so that even a short series on a small grid keeps several cores busy
_CHUNK_NODES = 2**20


@dataclass(frozen=True, eq=False)
class Stack:
    """The leading dimensions, whose steps are numbered in C order. Without any, a stack is false and has one step."""

    dims: tuple[str, ...] = ()
    labels: tuple[np.ndarray, ...] = ()
    """The dates, durations, numbers or texts along each dimension."""
    attributes: tuple[dict[str, Any], ...] = ()
    """What the input says about each dimension, such as its "units"."""
    chunk_shape: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def chunked(self, tile_nodes: int) -> Stack:
        """Return the stack cut into chunks along its longest dimension, to suit tiles of so many nodes."""
        edges = [1] * len(self.dims)
        if self.dims:
            most = min(_CHUNK_NODES // tile_nodes, _MOST_DEEP, math.ceil(max(self.shape) / _FEWEST_CHUNKS))
            edges[int(np.argmax(self.shape))] = max(most, 1)
        return replace(self, chunk_shape=tuple(edges))

    def steps(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return the step numbers of a block that has these `positions` along each dimension."""
        return np.ravel_multi_index(np.ix_(*positions), self.shape)

    @property
    def chunk_counts(self) -> tuple[int, ...]:
        """The number of chunks along each dimension. Chunks are numbered in C order too."""
        return tuple(-(-size // edge) for size, edge in zip(self.shape, self.chunk_shape, strict=True))

    def chunk_of(self, steps: np.ndarray) -> np.ndarray:
        """Return the chunk that holds each of `steps`."""
        positions = zip(np.unravel_index(steps, self.shape), self.chunk_shape, strict=True)
        return np.ravel_multi_index([along // edge for along, edge in positions], self.chunk_counts)

    def steps_of(self, chunk: int) -> np.ndarray:
        """Return the step numbers of a `chunk`."""
        each = zip(np.unravel_index(chunk, self.chunk_counts), self.chunk_shape, self.shape, strict=True)
        return self.steps([np.arange(int(at) * edge, min(int(at + 1) * edge, size)) for at, edge, size in each]).ravel()

    def texts(self, step: int) -> list[str]:
        """Return the label of a `step` along each dimension, as people write it."""
        positions = np.unravel_index(step, self.shape) if self else ()
        return [label_text(labels[position]) for labels, position in zip(self.labels, positions, strict=True)]

    def name(self, step: int) -> str:
        """Name a step for a message, as in "month 1988-01-01"."""
        return ", ".join(f"{dim} {text}" for dim, text in zip(self.dims, self.texts(step), strict=True))


def label_text(label: object) -> str:
    """Write a label as text. A date gets only as many digits as it needs."""
    if hasattr(label, "calendar"):
        return re.sub(r"T00:00:00$|(?<=T\d\d:\d\d):00$", "", label.isoformat())  # type: ignore[attr-defined]
    if isinstance(label, np.timedelta64):
        return f"{label / np.timedelta64(1, 'h'):.10g} hours"
    return str(np.datetime_as_string(label, unit="auto") if isinstance(label, np.datetime64) else label)
