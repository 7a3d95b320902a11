"""The search for the kernel, smoothing and anisotropy that predict withheld samples best."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from tiledinterp.crs import is_geographic
from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.points import Extent
from tiledinterp.selection.candidates import NONE, Candidate
from tiledinterp.selection.trials import Trials
from tiledinterp.spatial.space import REGIONAL_DEGREES, Anisotropy, Space

_POWER = 1.5  # of the errors: between their mean and their RMS, so that a few wild ones do not decide
_NORMAL_SPREAD = 2.1  # the mean square of such losses over their squared mean, where errors are normal
_INDEPENDENCE = 0.8  # trials overlap, so they tell about a fifth less than their number
_ROUNDING = 1e-7  # of the values' size; errors below it count as none
_LEAST_LOSS = 1e-6  # so that a perfect prediction has a logarithm
_WORTH_A_STEP = 3e-4  # the share by which the loss must fall


def choose_kernel(trials: Trials, extent: Extent, base: Anisotropy | None) -> dict[str, Any]:
    """Settings for `RBF` or `LocalRBF`. The trials were made under the anisotropy `base`."""
    search = _Search(trials, extent, base)
    best = _best_power(search)
    best = search.best([best, _best_rounded(search, best)])
    if extent.ndim == 3:
        best = search.best(best._replace(vertical=level) for level in (0, -6, -4, -2, -1, 1, 2, 4))
    if _has_one_strike(extent):
        best = _best_strike(search, best)
    return search.settings(search.refine(best))


def _best_power(search: _Search) -> Candidate:
    exponents = (0.5, 1, 1.5, 2, 3)
    levels = (NONE, -2, -0.5, 1)
    start = search.best(Candidate(exponent, smoothing=level) for exponent in exponents for level in levels)
    return search.refine(start)


def _best_rounded(search: _Search, power: Candidate) -> Candidate:
    """Rounded kernels need a trace of smoothing to stay well conditioned, or about as much as the best `power`."""
    levels = (-6, max(power.smoothing, -3))
    start = search.best(
        Candidate(exponent, rounding, level) for exponent in (0.5, 1.5) for rounding in (-1.5, 0) for level in levels
    )
    return search.refine(start, steps=2)


def _has_one_strike(extent: Extent) -> bool:
    """Whether a direction means the same all over the data."""
    if is_geographic(extent.crs):
        return max(extent.sides()[:2]) <= REGIONAL_DEGREES
    return extent.ndim > 1


def _best_strike(search: _Search, plain: Candidate) -> Candidate:
    turned = search.best(plain._replace(angle=angle, ratio=0.5) for angle in range(0, 180, 30))
    return search.best([plain, turned, turned._replace(ratio=1)])


class _Search:
    """Scores candidates on one set of trials, each only once."""

    def __init__(self, trials: Trials, extent: Extent, base: Anisotropy | None) -> None:
        self._trials = trials
        self._extent = extent
        self._base = base
        self._weight = float(np.median(trials.stencils.weights[:, 0]))
        self._cost = cache(self._evaluate)

        start = self._errors(Candidate())
        self._known = np.isfinite(start[:, 0])
        sizes = np.abs(trials.stencils.values[:, 0]).max(axis=0)
        self._scale = trials.rmse(start) + _ROUNDING * sizes + np.finfo(float).tiny  # so that columns count alike
        self._evidence = _evidence(self._losses(start))

    def settings(self, candidate: Candidate) -> dict[str, Any]:
        return candidate.settings(gap=self._trials.gap, weight=self._weight, base=self._base)

    def best(self, candidates: Iterable[Candidate]) -> Candidate:
        return min(candidates, key=self._cost)

    def refine(self, best: Candidate, steps: int = 8) -> Candidate:
        """Step to better neighbours while there are any."""
        for _ in range(steps):
            moved = self.best(best.neighbours())
            if not self._cost(moved) < self._cost(best) - _WORTH_A_STEP * self._evidence:
                break
            best = moved
        return best

    def _evaluate(self, candidate: Candidate) -> float:
        """Minus the log posterior, rounded so that the last bits of the data cannot tip a choice."""
        if self._trials.one_line and candidate.has_linear_tail:  # its slope across the line would be a guess
            return math.inf
        loss = self._losses(self._errors(candidate)).sum()
        cost = self._evidence * math.log(loss) + candidate.surprise
        return round(cost, 4) if math.isfinite(cost) else math.inf

    def _losses(self, errors: np.ndarray) -> np.ndarray:
        relative = np.abs(errors[self._known] / self._scale)
        return self._trials.shares[self._known] * ((relative**_POWER).mean(axis=1) + _LEAST_LOSS)

    def _errors(self, candidate: Candidate) -> np.ndarray:
        method = LocalRBF(**self.settings(candidate))
        return self._trials.errors(method._covariance, Space.of(self._extent, method.anisotropy))


def _evidence(losses: np.ndarray) -> float:
    """The factor from the logarithm of the summed `losses` to minus that of the likelihood."""
    carrying = _NORMAL_SPREAD * losses.sum() ** 2 / (losses @ losses)  # all trials, unless a few hold most of the loss
    return _INDEPENDENCE * carrying / _POWER
