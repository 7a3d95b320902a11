"""Finding the samples whose values stand far apart from all around them.

Sort the values of a sample and its nearest neighbours. It is an outlier if it lies beyond a jump in that order which
only a few others lie beyond, which is several times the spread of the rest, and which is large for the data as a
whole. A peak that is sampled on its flanks has no such jump. Specs name this rule, so it must never change.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tiledinterp.errors import counted, listed_places
from tiledinterp.points import Points, concatenate
from tiledinterp.spatial.index import NUDGE, Index, nearest_samples
from tiledinterp.spatial.lottery import draw
from tiledinterp.spatial.merging import exact_index
from tiledinterp.spatial.neighbourhood import nearest_rows
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.space import Space, stretch_along_axes
from tiledinterp.spatial.tree import build_tree

FEWEST = 20
"""Among fewer places, an outlier cannot be told from a peak."""
_NEIGHBOURS = 12
_TOGETHER = 3  # the most outliers on one side among a sample and its neighbours
_SPREADS = 5  # a jump over the spread of the rest
_WIDER, _COMPANY = 48, 0.25  # if this share of so many neighbours is like it, a sample lies on the edge of a step
_OF_RANGE = 0.5  # a jump over the range of the ordinary values; smaller ones do a map little harm
_ROUNDING = 1e-6  # a jump over the size of the values
_DRAWN = 2000  # samples that show what is ordinary
_BESIDE = (-2, -1, 1, 2)  # places in the order of a tree, which are mostly near in space too


class _Verdicts(NamedTuple):
    """Arrays (m,) about some samples."""

    jumps: np.ndarray
    """The widest that parts each from its neighbours, and is wide for their spread; else 0."""
    spreads: np.ndarray
    """Of the neighbours, without the highest and the lowest few."""
    usual: np.ndarray
    """Their median."""


@dataclass(frozen=True, eq=False)
class Outliers:
    """The outlying places of one column, in a `space` that depends on the points alone."""

    space: Space
    samples: Rows
    """With the mean of the rows at each place."""
    usual: np.ndarray
    """(m,): the median of each one's neighbours."""
    index: Index
    """Of all places."""

    def __len__(self) -> int:
        return len(self.usual)

    @property
    def digest(self) -> str:
        return hashlib.sha256(np.unique(self.samples.positions, axis=0).tobytes()).hexdigest()[:16]

    def rows(self, points: PointSet) -> Points:
        """The rows of `points` that are outliers, the wildest first, with a second column: what is usual there."""
        found = concatenate(points._gathered(partial(_outlying_rows, self._matcher)))
        value, usual = found.values.values()
        return found.take(np.lexsort((*found.coords.T, -np.abs(value - usual))))

    def removed_from(self, points: PointSet) -> PointSet:
        return points._mapped(f"without {self.digest}", partial(_ordinary_rows, self._matcher))

    @property
    def _matcher(self) -> _Matcher:
        return _Matcher(self.space, self.samples.positions, self.samples.values[:, 0], self.usual)


def find_outliers(points: PointSet, least_jump: float | None = None) -> Outliers | None:
    """Those of `points`, which have one column and no strays. `least_jump` is in the column's unit."""
    if len(points) < FEWEST:
        return None
    extent = points.extent
    space = Space.of(extent, stretch_along_axes(extent.evening_factors()))
    index = exact_index(points, space)
    if len(index) < FEWEST:
        return None
    spacing = space.spacing(extent)
    if least_jump is None:
        least_jump = _least_jump(index, spacing)
    if least_jump >= np.ptp(points.value_range):
        return None

    found = index.gathered(partial(_outliers_of, least_jump, spacing))
    usual = np.concatenate([usual for _, usual in found])
    return Outliers(space, Rows.joined(rows for rows, _ in found), usual, index) if len(usual) else None


def describe_outliers(rows: Points) -> str:
    """The start of a notice about `Outliers.rows`."""
    name, (value, usual) = rows.names[0], rows.values.values()
    first = f"{value[0]:.6g} at {listed_places(rows.coords[:1])}, where {usual[0]:.4g} is usual"
    others = f"; also at {listed_places(rows.coords[1:])}" if len(rows) > 1 else ""
    return f'"{name}" has {counted(len(rows), "outlier")}, far from all values nearby: {first}{others}.'


def _least_jump(index: Index, spacing: float) -> float:
    drawn = draw(index, _DRAWN, spacing, np.zeros(index.space.width))
    verdicts = _judge(drawn, index, spacing)
    noise = _SPREADS * np.median(verdicts.spreads)
    ordinary = drawn.values[verdicts.jumps <= noise, 0]
    return float(max(noise, _OF_RANGE * np.ptp(ordinary), _ROUNDING * np.abs(ordinary).max()))


def _outliers_of(least_jump: float, spacing: float, piece: Samples, index: Index) -> tuple[Rows, np.ndarray]:
    suspects = piece.pick(_suspects(piece.values[:, 0], least_jump))
    if not len(suspects.weights):
        return suspects, np.empty(0)
    verdicts = _judge(suspects, index, spacing)
    outlying = verdicts.jumps > least_jump
    if outlying.any():
        outlying[outlying] = _are_alone(suspects.pick(outlying), verdicts.usual[outlying], index, spacing)
    return suspects.pick(outlying), verdicts.usual[outlying]


def _are_alone(samples: Rows, usual: np.ndarray, index: Index, spacing: float) -> np.ndarray:
    """(m,): whether few samples in a wider circle lie as far as half way from what is `usual` to each."""
    around = _values_around(samples, index, spacing, _WIDER)
    shares = (around - usual[:, None]) / (samples.values[:, :1] - usual[:, None])
    return np.mean(shares > 0.5, axis=1) <= _COMPANY


def _values_around(samples: Rows, index: Index, spacing: float, count: int) -> np.ndarray:
    """(m, 1 + count): of each sample and its nearest neighbours."""
    nudged = samples.positions + spacing * NUDGE[: index.space.width]
    return nearest_samples(index, nudged, 1 + count).values[:, :, 0]


def _suspects(values: np.ndarray, least_jump: float) -> np.ndarray:
    """The rows worth a search. One that is like four near it has too much company to be an outlier."""
    differs = np.zeros(len(values), dtype=bool)
    for step in _BESIDE:
        differs |= np.abs(values - np.roll(values, step)) > least_jump / 2
    differs[: max(_BESIDE)] = differs[min(_BESIDE) :] = True
    return np.flatnonzero(differs)


def _judge(samples: Rows, index: Index, spacing: float) -> _Verdicts:
    around = np.sort(_values_around(samples, index, spacing, _NEIGHBOURS), axis=1)
    own = samples.values[:, 0]
    jumps = np.maximum(_jumps_below(own, around), _jumps_below(-own, -around[:, ::-1]))
    return _Verdicts(jumps, around[:, -1 - _TOGETHER] - around[:, _TOGETHER], np.median(around, axis=1))


def _jumps_below(own: np.ndarray, around: np.ndarray) -> np.ndarray:
    """(m,): the widest jump up to each sample's `own` value, among the sorted values `around` it (m, n)."""
    widest = np.zeros(len(own))
    for beyond in range(1, _TOGETHER + 1):
        above, below = around[:, -beyond], around[:, -beyond - 1]
        spread = below - around[:, _TOGETHER - 1]  # outliers on the low side must not hide these
        parted = (own >= above) & (above - below > _SPREADS * spread)
        widest = np.maximum(widest, np.where(parted, above - below, 0))
    return widest


class _Matcher(NamedTuple):
    """What finds the outlying rows again, and is small enough to send to the workers."""

    space: Space
    positions: np.ndarray
    means: np.ndarray
    usual: np.ndarray

    def usual_values(self, points: Points) -> np.ndarray:
        """(n,): what is usual around each row that is an outlier, and NaN for the others."""
        tree, order = build_tree(self.positions)
        positions = self.space.embed(points.coords)
        nearest = order[nearest_rows(tree, positions, 1)[:, 0]]
        at_place = np.abs(positions - self.positions[nearest]).max(axis=1) <= self.space.slack
        # Where a place has several rows, the outliers are those that pull its mean away.
        (values,) = points.values.values()
        pulls = (values - self.usual[nearest]) / (self.means - self.usual)[nearest] > 0.5
        return np.where(at_place & pulls, self.usual[nearest], np.nan)


def _outlying_rows(matcher: _Matcher, points: Points) -> Points:
    usual = matcher.usual_values(points)
    both = points._replace(values=points.values | {f"{points.names[0]}_usual": usual}, gradients=None)
    return both.take(~np.isnan(usual))


def _ordinary_rows(matcher: _Matcher, points: Points) -> Points:
    return points.take(np.isnan(matcher.usual_values(points)))
