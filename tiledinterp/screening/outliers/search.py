"""Finding all outliers of a column, whether its samples are in memory or on storage."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tiledinterp.core.progress import stage
from tiledinterp.screening.outliers.jumps import IN_A_BURST, SHARP, TOGETHER, Verdicts, judge
from tiledinterp.screening.outliers.prefilter import Prefilter
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.index import NUDGE, Index, nearest_samples
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.merging import HIGHEST, LOWEST, MEAN, MEDIAN, place_statistics
from tiledinterp.spatial.neighbourhood import nearest_rows
from tiledinterp.spatial.pointset import PointSet, kept_rows, remembered
from tiledinterp.spatial.samples import Rows
from tiledinterp.spatial.space import Space, stretch_along_axes
from tiledinterp.spatial.spatial_sample import SpatialSample
from tiledinterp.spatial.tree import build_tree

FEWEST = 20
"""Among fewer samples, an outlier cannot be told from a peak."""
_OF_RANGE = 0.5  # the least sharp jump, as a share of the ordinary values' range; smaller ones do a map little harm
_GROSS = 4  # the least gross jump, or jump among the readings at one location, relative to the least sharp jump
_ROUNDING = 1e-6  # jumps below this share of the largest absolute value are rounding errors
_DRAWN = 2000  # samples drawn at random to establish what is ordinary
_NEIGHBOURS = 4  # samples around an outlier that keep their own values when its influence is confined
_PASSES = 3  # large outliers can hide smaller ones beside them


class _Places(NamedTuple):
    """The locations that have outlying rows. The arrays are small enough to send to the workers."""

    positions: np.ndarray
    means: np.ndarray
    usual: np.ndarray
    thresholds: np.ndarray
    """How far a row's value must lie from `usual` for the row to be an outlier."""

    @classmethod
    def joined(cls, parts: list[_Places]) -> _Places:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def usual_values(self, points: LoadedPoints, space: Space) -> np.ndarray:
        """Return the neighbours' median (n,) for each row that is an outlier, and NaN for all other rows."""
        tree, order = build_tree(self.positions)
        positions = space.embed(points.coords)
        nearest = order[nearest_rows(tree, positions, 1)[:, 0]]
        at_place = np.abs(positions - self.positions[nearest]).max(axis=1) <= space.slack
        (values,) = points.values.values()
        usual = self.usual[nearest]
        return np.where(at_place & (np.abs(values - usual) > self.thresholds[nearest]), usual, np.nan)


class _Limits(NamedTuple):
    """The range of a column's ordinary values, and the least jumps that mark an outlier."""

    lowest: float
    highest: float
    least_jump: float
    least_sharp: float
    """The least sharp jump: `least_jump`, or more if the data are noisy."""
    least_discord: float
    """The least difference between an outlying row and the median of the rows at its location."""


@dataclass(frozen=True, eq=False)
class Outliers:
    """The outlying locations of one column, in a `space` that depends on the points alone."""

    space: Space
    places: _Places
    neighbours: np.ndarray
    """The positions (m, 5, width) of each outlier and its four nearest locations, in no set order."""

    def rows(self, points: PointSet) -> LoadedPoints:
        """Return the outlying rows of `points`, the wildest first. A second column holds the neighbours' median."""
        found = concatenate(points.gathered(partial(_outlying_rows, self.places, self.space)))
        value, usual = found.values.values()
        return found.take(np.lexsort((*found.coords.T, -np.abs(value - usual))))

    @property
    def is_ordinary(self) -> Callable[[LoadedPoints], np.ndarray]:
        """A function that returns a mask (n,) of the ordinary rows. It is small enough to send to the workers."""
        return partial(_is_ordinary, self.places, self.space)

    def removed_from(self, points: PointSet) -> PointSet:
        digest = hashlib.sha256(np.unique(self.places.positions, axis=0).tobytes()).hexdigest()[:16]
        return kept_rows(points, f"without {digest}", self.is_ordinary)


def search_outliers(points: PointSet, least_jump: float | None = None) -> Outliers | None:
    """Find the outliers of `points`, which have one column and no strays. `least_jump` is in the column's unit."""
    return remembered(points, ("outliers", least_jump), lambda: _search(points, least_jump), is_small=True)


def _search(points: PointSet, least_jump: float | None) -> Outliers | None:
    if len(points) < FEWEST or np.ptp(points.value_range) == 0:
        return None
    stage(f'Searching "{points.names[0]}" for outliers')
    space = Space.of(points.extent, stretch_along_axes(points.extent.evening_factors()))
    spacing = space.spacing(points.extent)
    sample = SpatialSample(count=_DRAWN, spacing=spacing, centre=np.zeros(space.width))
    outliers, rest, whole = None, points, place_statistics(points, space)
    for _ in range(_PASSES):
        index = whole if outliers is None else place_statistics(rest, space)
        draws, prefilters = zip(*index.scanned(partial(_first_look, sample)), strict=True)
        drawn = sample.joined(draws, index)
        limits = _limits(drawn, index, spacing, least_jump)
        places = _outlying_places(index, drawn, Prefilter.joined(prefilters), limits, spacing)
        if not len(places.means):
            break
        places = _Places.joined([outliers.places, places] if outliers else [places])
        nudged = places.positions + spacing * NUDGE[: space.width]
        outliers = Outliers(space, places, nearest_samples(whole, nudged, 1 + _NEIGHBOURS).positions)
        rest = outliers.removed_from(points)
        least, most = rest.value_range[:, 0]
        if len(rest) < FEWEST or max(most - limits.highest, limits.lowest - least) <= limits.least_jump:
            break
    return outliers


def _is_ordinary(places: _Places, space: Space, points: LoadedPoints) -> np.ndarray:
    return np.isnan(places.usual_values(points, space))


def _first_look(sample: SpatialSample, piece: Rows, index: Index) -> tuple[Rows, Prefilter]:
    return sample.draw_from(piece, index), Prefilter.of_piece(piece, index)


def _limits(drawn: Rows, index: Index, spacing: float, least_jump: float | None) -> _Limits:
    ordinary, noise = drawn.values[:, MEDIAN], 0.0
    if len(index) >= FEWEST:
        verdicts = judge(drawn, index, spacing)
        noise = SHARP * float(np.median(verdicts.spreads))
        calm = (verdicts.sharp <= noise) & (verdicts.gross <= noise / SHARP)
        # Where many samples stand out, some outliers pass the test, so the extremes of the rest are trimmed too.
        hidden = min(np.count_nonzero(~calm) // 2, np.count_nonzero(calm) // 10)
        ordinary = np.sort(ordinary[calm])[hidden : -hidden or None] if calm.any() else ordinary
    rounding = _ROUNDING * np.abs(ordinary).max()
    widths = drawn.values[:, HIGHEST] - drawn.values[:, LOWEST]
    jump = least_jump or max(_OF_RANGE * np.ptp(ordinary), rounding)
    return _Limits(
        lowest=ordinary.min(),
        highest=ordinary.max(),
        least_jump=jump,
        least_discord=max(_GROSS * jump, SHARP * np.quantile(widths, 0.75)) if len(index) > 3 else np.inf,
        least_sharp=least_jump or max(jump, noise),
    )


def _outlying_places(index: Index, drawn: Rows, prefilter: Prefilter, limits: _Limits, spacing: float) -> _Places:
    found = index.scanned(partial(_search_piece, prefilter, limits, spacing))
    parts = [discordant for discordant, _ in found]
    if judged := [suspects for _, suspects in found if suspects is not None]:
        from tiledinterp.screening.outliers.features import are_features  # SciPy is slow to import

        suspects = Rows.joined(rows for rows, _ in judged)
        verdicts = Verdicts(*map(np.concatenate, zip(*(verdicts for _, verdicts in judged), strict=True)))
        outlying = ~are_features(suspects, verdicts, drawn, index)
        values, usual = suspects.values[outlying], verdicts.usual[outlying]
        thresholds = np.abs(values[:, MEDIAN] - usual) / 2
        parts.append(_Places(suspects.positions[outlying], values[:, MEAN], usual, thresholds))
    return _Places.joined(parts)


def _search_piece(
    prefilter: Prefilter, limits: _Limits, spacing: float, piece: Rows, index: Index
) -> tuple[_Places, tuple[Rows, Verdicts] | None]:
    """Find the locations whose rows disagree with each other, and the suspects that disagree with their neighbours."""
    means, medians, lowest, highest = piece.values.T
    is_discordant = np.maximum(highest - medians, medians - lowest) > limits.least_discord
    suspects = None
    least_gross = _GROSS * limits.least_jump
    rows = prefilter.may_jump(piece, index, spacing, jumps={TOGETHER: limits.least_sharp, IN_A_BURST: least_gross})
    if len(rows) and len(index) >= FEWEST:
        verdicts = judge(piece.pick(rows), index, spacing)
        jumps = (verdicts.sharp > limits.least_sharp) | (verdicts.gross > least_gross)
        is_discordant[rows[jumps]] = False
        if jumps.any():
            suspects = piece.pick(rows[jumps]), verdicts.pick(jumps)
    thresholds = np.full(is_discordant.sum(), limits.least_discord)
    return _Places(piece.positions[is_discordant], means[is_discordant], medians[is_discordant], thresholds), suspects


def _outlying_rows(places: _Places, space: Space, points: LoadedPoints) -> LoadedPoints:
    usual = places.usual_values(points, space)
    both = points.changed(values=points.values | {f"{points.names[0]}_usual": usual}, gradients=None)
    return both.take(~np.isnan(usual))
