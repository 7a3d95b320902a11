"""Withheld samples that are as hard to predict as the nodes of a grid.

Leaving out one sample flatters a line survey, because its neighbour on the line remains. So a hole is cut around
each withheld sample, wide enough that their distances to the remaining samples are spread like the distances
from places all over the survey. A sample on a line also takes the rest of that line with it, since no node has
one running through it. Where samples are scattered evenly, all this is plain leave-one-out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from tiledinterp.methods.radial import Covariance
from tiledinterp.selection.stencils import NUDGE, Cuts, Stencils
from tiledinterp.spatial.decimation import label_rows, mixed_bits
from tiledinterp.spatial.index import AnyPoints, Index, nearest_samples, refine_index, scatter_over, window
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import morton_order

_PROBES = 4000
_MOST_TRIALS = 2000
_INSIDE = 5.0  # places more than so many typical gaps from any sample are beyond the survey
_RINGS = (1.15, 1.6, 2.6, 5.0)
_SHARE = 0.35  # of the trials are spread by area, and the rest like the samples
_LINE, _THIN = 7, 0.02  # so many neighbours, with so little of their spread across it, make a line


@dataclass(frozen=True, eq=False)
class Trials:
    """The withheld samples, each with what remains around it."""

    space: Space
    stencils: Stencils
    shares: np.ndarray
    """(m,): how much each counts; they sum to 1. A sample in a cluster stands for less of the map."""
    gap: float
    """The typical distance from a withheld sample to the nearest that remains."""
    one_line: bool
    """Whether the whole survey is one line, so that no trial can tell what happens beside it."""

    @classmethod
    def of(cls, index: Index, points: AnyPoints) -> Trials:
        """For an `index` of at least four distinct samples, which was made from `points`."""
        extent = points.extent
        space, length = index.space, extent.spacing(metres=True)
        probes = space.embed(scatter_over(extent, _PROBES))
        nearest = Rows(*(array[:, 0] for array in nearest_samples(index, probes)))
        gaps = np.linalg.norm(nearest.positions - probes, axis=1)
        inside = _within_survey(gaps, label_rows(nearest.positions)[0])
        places, shares = _choose(points, index, Rows(*(array[inside] for array in nearest)), length)

        offsets = (
            nearest_samples(index, places.positions + length * NUDGE[: space.width], _LINE).positions
            - places.positions[:, None]
        )
        neighbours = np.sort(np.linalg.norm(offsets, axis=2), axis=1)[:, 1]
        order = np.argsort(np.round(np.log(neighbours), 6) + 1e-7 * np.random.default_rng(0).random(len(shares)))
        wanted = np.empty(len(shares))
        wanted[order] = np.quantile(gaps[inside], np.cumsum(shares[order]) - shares[order] / 2)
        holes = np.where(wanted > 1.5 * neighbours, wanted, 0.0) if len(index) > 30 else np.zeros(len(shares))
        spreads, directions = np.linalg.eigh(offsets.mT @ offsets)
        on_line = (spreads[:, :-1].sum(axis=1) < _THIN * spreads[:, -1]) & (len(index) > 30) & (extent.ndim > 1)
        reach = np.maximum(holes, on_line * 2 * np.median(gaps[inside]))
        cuts = Cuts(holes, directions[:, :, -1] * on_line[:, None], reach)
        stencils = Stencils.around(index, places, cuts, 64 if len(shares) < 600 else 32, _RINGS, length)
        # A survey of one line has nothing else to predict it from.
        if one_line := bool(np.mean(stencils.weights[:, min(2 * space.width, len(index) - 1)] > 0) < 0.5):
            stencils = Stencils.around(index, places, Cuts(0 * holes, 0 * cuts.lines, 0 * holes), 32, _RINGS, length)
        remaining = np.linalg.norm(stencils.positions[:, 1], axis=1)
        return cls(space, stencils, shares, float(np.median(remaining)) or length, one_line)

    def rmse(self, errors: np.ndarray) -> np.ndarray:
        """(k,): of `errors` (m, k), over those that are known."""
        known = np.isfinite(errors[:, 0])
        return np.sqrt(self.shares[known] @ errors[known] ** 2 / (self.shares[known].sum() or np.nan))

    def error_factors(self, covariance: Covariance) -> np.ndarray:
        """(k,): what turns the root of a kriging variance into a standard error. Two cover 95% of the trials."""
        errors, variances = self.stencils.solve(covariance, self.space)
        if not (known := np.isfinite(variances)).any():
            return np.full(errors.shape[1], np.nan)
        ratios = np.abs(errors[known]) / np.sqrt(variances[known, None])
        return np.quantile(ratios, 0.9545, axis=0, weights=self.shares[known], method="inverted_cdf") / 2


def _choose(points: AnyPoints, index: Index, found: Rows, length: float) -> tuple[Rows, np.ndarray]:
    """The places to test and their shares: some by area, as `found` by the probes, and some by number."""
    counted = refine_index(points, index, partial(_lottery, _MOST_TRIALS / 2 / len(index), length))
    by_number = window(counted, found.positions[0], 2 * _MOST_TRIALS).pick(slice(None))
    by_area = found if len(index) <= _MOST_TRIALS else Rows(*(array[: _MOST_TRIALS // 2] for array in found))
    both = Rows(*map(np.concatenate, zip(by_area, by_number, strict=True)))
    parts = np.repeat(
        [_SHARE / len(by_area.weights), (1 - _SHARE) / len(by_number.weights)],
        [len(by_area.weights), len(by_number.weights)],
    )
    labels, first = label_rows(both.positions)
    order = morton_order(both.positions[first])[0]
    shares = np.minimum(np.bincount(labels, parts)[order], 8 / len(order))  # or a stray sample would decide alone
    return Rows(*(array[first[order]] for array in both)), shares / shares.sum()


def _lottery(chance: float, length: float, piece: Samples, index: Index) -> Samples | None:
    """A random share of the samples, drawn by their positions so that it is the same on either data path."""
    cells = np.floor(piece.positions / (1e-3 * length) + 0.318).astype(np.int64)
    drawn = np.flatnonzero(mixed_bits(cells.T.astype(np.float64)) / 2**64 < chance)
    return piece.take(drawn) if len(drawn) else None


def _within_survey(gaps: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Which probes lie among the samples. The many in a wide blank all find the few samples on its rim."""
    typical = np.quantile(gaps, 0.5, weights=1 / np.bincount(labels)[labels], method="inverted_cdf")
    return gaps <= _INSIDE * typical
