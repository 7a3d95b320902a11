"""A census of the rows: how many lie in each cell of a coarse lattice, and a checksum of them.

Two censuses show where two inputs differ. The cells' edge is a power of two, and the lattice starts at 0, so pieces can
be counted before the whole extent is known, and any two censuses can be brought to the same cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledinterp.spatial.equal_rows import label_rows

_MOST_CELLS = 2**16  # in the box around the rows
_FINEST = 40  # halvings of the largest coordinate; the cells' numbers then stay exact
_TOGETHER = 2**15  # rows, which stay in the processor's cache between the steps


@dataclass(frozen=True, eq=False)
class Census:
    """The m occupied cells of a lattice whose edge is 2 to the power `exponent`."""

    exponent: int
    cells: np.ndarray
    """(m, d): whole numbers."""
    counts: np.ndarray
    sums: np.ndarray
    """(m,): the sum of the rows' hashes, in 32 bits."""

    @classmethod
    def of(cls, coords: np.ndarray, hashes: np.ndarray) -> Census:
        """Count rows at `coords` (n, d) that have these `hashes` (n,)."""
        box = np.array([[axis.min(), axis.max()] for axis in coords.T]).T
        exponent = _fitting_exponent(box, math.frexp(np.abs(box).max())[1] - _FINEST)
        first, last = np.floor(np.ldexp(box, -exponent))
        shape = (last - first + 1).astype(np.int64)
        keys = np.zeros(len(coords), dtype=np.int64)
        for start in range(0, len(coords), _TOGETHER):
            part = slice(start, start + _TOGETHER)
            for axis, size in enumerate(shape):
                keys[part] *= size
                keys[part] += (np.floor(coords[part, axis] * 2.0**-exponent) - first[axis]).astype(np.int64)
        found = cls.by_number(keys, hashes)
        cells = np.column_stack(np.unravel_index(found.cells[:, 0], shape)) + first.astype(np.int64)
        return replace(found, exponent=exponent, cells=cells)

    @classmethod
    def by_number(cls, numbers: np.ndarray, hashes: np.ndarray) -> Census:
        """Count rows whose cells are given by whole `numbers` (n,), such as their time steps."""
        counts = np.bincount(numbers)
        sums = np.zeros(len(counts), dtype=np.uint32)
        np.add.at(sums, numbers, hashes.astype(np.uint32))
        occupied = np.flatnonzero(counts)
        return cls(0, occupied[:, None], counts[occupied], sums[occupied])

    @classmethod
    def total(cls, parts: Sequence[Census], *, bounded: bool = True) -> Census:
        """Add up `parts`. If `bounded`, the cells grow as far as is needed to keep their number small."""
        exponent = max(part.exponent for part in parts)
        cells = np.concatenate([part.cells >> min(exponent - part.exponent, 63) for part in parts])
        whole = cls(
            exponent, cells, *(np.concatenate(own) for own in zip(*((p.counts, p.sums) for p in parts), strict=True))
        )
        if bounded:
            exponent = _fitting_exponent(np.ldexp([cells.min(axis=0), cells.max(axis=0)], exponent), exponent)
        return whole.coarsened(exponent)

    def coarsened(self, exponent: int) -> Census:
        """Return the census in cells of this `exponent`, unless they are that large already."""
        exponent = max(exponent, self.exponent)
        cells = self.cells >> min(exponent - self.exponent, 63)
        labels, first = label_rows(cells)
        counts, sums = np.zeros(len(first), dtype=np.int64), np.zeros(len(first), dtype=np.uint32)
        np.add.at(counts, labels, self.counts)
        np.add.at(sums, labels, self.sums)
        return Census(exponent, cells[first], counts, sums)

    def less(self, earlier: Census) -> Census:
        """Return the cells whose rows are not those of an `earlier` census. A count is negative where rows went."""
        both = Census.total([self, replace(earlier, counts=-earlier.counts, sums=-earlier.sums)], bounded=False)
        differs = (both.counts != 0) | (both.sums != 0)
        return Census(both.exponent, both.cells[differs], both.counts[differs], both.sums[differs])

    @property
    def edge(self) -> float:
        return 2.0**self.exponent

    @property
    def centres(self) -> np.ndarray:
        """The coordinates (m, d) of the cells' centres."""
        return (self.cells + 0.5) * self.edge


def _fitting_exponent(box: np.ndarray, least: int) -> int:
    """Return the first exponent from `least` at which few enough cells cover a `box` (2, d)."""
    exponents = np.arange(least, least + 2 * _FINEST)
    lower, upper = np.floor(np.ldexp(box[:, None], -exponents[:, None]))
    return int(exponents[np.argmax((upper - lower + 1).prod(axis=1) <= _MOST_CELLS)])
