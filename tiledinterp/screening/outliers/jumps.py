"""The outlier test of one sample against its neighbours.

The neighbours' values are sorted. An outlier lies beyond a jump in that order which is wide compared with the spread of
the other values. A peak that is sampled on its flanks has no such jump. A small jump must be "sharp": very wide for
that spread, with only a few samples beyond it. A large, "gross" jump may have a burst of samples beyond it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tiledinterp.barriers.walls.parting import in_sight
from tiledinterp.spatial.index import NUDGE, Index, nearest_samples
from tiledinterp.spatial.merging import MEDIAN
from tiledinterp.spatial.samples import Rows
from tiledinterp.spatial.space import lengths

_CLOSE, _WIDE = 12, 48  # neighbours that are compared for a sharp jump, and for a gross one
TOGETHER, IN_A_BURST = 3, 16
"""The most samples that may lie beyond a sharp jump, and beyond a gross one."""
_RARE = 6  # a burst holds at most one in this many of all samples; more are a cluster with a level of its own
SHARP = 5
"""The least size of a sharp jump, relative to the spread of the other values."""
_GROSS = 2  # the same for a gross jump
_BURST = 0.5  # a gross jump's least share of the rise to the highest value; the flanks of a peak rise in smaller steps
_AMID = 2.5  # the distance to the neighbours, relative to their own scatter, of a sample in a corner of a survey


class Verdicts(NamedTuple):
    """The results of the test for m samples. Each array has the shape (m,)."""

    sharp: np.ndarray
    """The widest sharp jump that parts the sample from its neighbours, up or down, or 0 if there is none."""
    gross: np.ndarray
    spreads: np.ndarray
    """The range of the close neighbours' values, without the highest and the lowest few."""
    usual: np.ndarray
    """The median of the neighbours' values."""
    alike: np.ndarray
    """How many neighbours, the sample included, depart from `usual` on its side and at least half as far."""
    radii: np.ndarray
    """The distance to the farthest neighbour."""
    gaps: np.ndarray
    """The distance to the second nearest neighbour."""

    def pick(self, rows: np.ndarray) -> Verdicts:
        return Verdicts(*(array[rows] for array in self))


def judge(samples: Rows, index: Index, spacing: float) -> Verdicts:
    """Test `samples` from an `index` of `place_statistics`, by the median value at each location."""
    nudged = samples.positions + spacing * NUDGE[: index.space.width]
    found = nearest_samples(index, nudged, 1 + _WIDE)
    distances = lengths(found.positions - nudged[:, None])
    nearest_first = np.argsort(distances, axis=1) + distances.shape[1] * np.arange(len(nudged))[:, None]
    medians = np.ascontiguousarray(found.values[:, :, MEDIAN]).reshape(-1, 1)
    found = Rows(found.positions.reshape(distances.size, -1), medians, found.weights.ravel()).pick(nearest_first)
    distances.sort(axis=1)

    found, can_tell = _without_hidden(in_sight(index.space, samples.positions, found))

    own = samples.values[:, MEDIAN]
    close, wide = np.sort(found.values[:, : 1 + _CLOSE, 0], axis=1), np.sort(found.values[:, :, 0], axis=1)
    leeway = _leeway(found.positions[:, 1 : 1 + _CLOSE], distances[:, 1 : 1 + _CLOSE])
    sharp = _widest_jumps(own, close, together=TOGETHER, spreads=SHARP * leeway, burst=0)
    longest_burst = min(IN_A_BURST, len(index) // _RARE)
    gross = _widest_jumps(own, wide, together=longest_burst, spreads=_GROSS * leeway, burst=_BURST)
    usual = np.where(sharp > 0, _middle(close), _middle(wide))
    return Verdicts(
        sharp=sharp * can_tell,
        gross=gross / leeway * can_tell,
        spreads=close[:, -1 - TOGETHER] - close[:, TOGETHER],
        usual=usual,
        alike=np.sum((wide - usual[:, None]) * (own - usual)[:, None] > ((own - usual) ** 2 / 2)[:, None], axis=1),
        radii=distances[:, -1],
        gaps=distances[:, 2],
    )


def _without_hidden(found: Rows) -> tuple[Rows, np.ndarray]:
    """Replace neighbours behind a barrier with visible ones. Also return where enough are visible for the test."""
    is_seen = found.weights > 0
    if is_seen.all():
        return found, np.ones(len(is_seen), dtype=bool)
    others = is_seen.sum(axis=1, keepdims=True) - 1
    ranks = np.minimum(1 + np.arange(-1, is_seen.shape[1] - 1) % np.maximum(others, 1), others)
    ranks[:, 0] = 0  # the sample itself
    each = np.arange(len(ranks))[:, None]
    rows = np.argsort(~is_seen, axis=1, kind="stable")[each, ranks]
    return found._replace(values=found.values[each, rows]), others[:, 0] >= _CLOSE


def _leeway(neighbours: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return factors (m,) on the least jump: 1 amid the `neighbours` (m, n, width), more for a remote station."""
    middles = np.stack([_middle(np.sort(axis, axis=1)) for axis in np.moveaxis(neighbours, -1, 0)], axis=1)
    sizes = _middle(np.sort(lengths(neighbours - middles[:, None]), axis=1))
    return np.maximum(_middle(distances) / (_AMID * sizes), 1)


def _middle(ordered: np.ndarray) -> np.ndarray:
    """Return the median (m,) of each sorted row. For short rows, sorting is much quicker than `np.median`."""
    return (ordered[:, (ordered.shape[1] - 1) // 2] + ordered[:, ordered.shape[1] // 2]) / 2


def _widest_jumps(
    own: np.ndarray, around: np.ndarray, *, together: int, spreads: np.ndarray, burst: float
) -> np.ndarray:
    """Return the widest jump (m,) that parts each `own` value from the rest of the sorted values `around` (m, n)."""
    widest, ranks = np.zeros(len(own)), np.ascontiguousarray(around.T)
    for value, ordered in ((own, ranks), (-own, -ranks[::-1])):
        for beyond in range(1, together + 1):
            above, below = ordered[-beyond], ordered[-beyond - 1]
            jumps = above - below
            spread = below - ordered[together - 1]  # outliers on the other side must not hide these
            parted = (value >= above) & (jumps > spreads * spread) & (jumps >= burst * (ordered[-1] - below))
            widest = np.maximum(widest, np.where(parted, jumps, 0))
    return widest
