"""One method for many time steps: a few steps each propose a method, and the best for all of them is taken."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledinterp.fitting.blocks import block_means
from tiledinterp.fitting.parts import ordinary_points
from tiledinterp.methods.radial.base import AnyKernelMethod
from tiledinterp.selection.holdout_scores import HoldoutScores
from tiledinterp.spatial.pointset import PointSet

_TRIED = 3  # time steps that propose a method; each costs a search
_FULL_ENOUGH = 0.7  # the least share of the fullest step's samples, so that the solver and blocks suit that step too
_KERNEL = ("kernel", "epsilon", "exponent", "degree", "smoothing", "anisotropy")


def typical_steps(steps: Sequence[PointSet], columns: list[str]) -> list[PointSet]:
    """Pick a few well-sampled steps, from narrow to wide in range. Constant steps, such as dry days, say nothing."""
    own = [step.with_columns(columns) for step in steps]
    varied = [step for step in own if np.ptp(step.value_range, axis=0).any()] or own
    most = max(map(len, varied))
    full = [step for step in varied if len(step) >= _FULL_ENOUGH * most]
    full.sort(key=lambda step: np.ptp(step.value_range, axis=0).max())
    ranks = (np.arange(_TRIED) + 0.5) / _TRIED * len(full)
    return [full[rank] for rank in np.unique(ranks.astype(int))]


def best_for_all(
    candidates: Sequence[AnyKernelMethod], steps: Sequence[PointSet]
) -> tuple[AnyKernelMethod, float | None]:
    """Return the best of the `candidates`, one proposed by each of the `steps`, and its hold-out RMSE over them."""
    errors = [holdout_rmses(candidates, step, own) for own, step in zip(candidates, steps, strict=True)]
    known = np.array([row for row in errors if np.isfinite(row).all()])
    if not len(known):
        return candidates[0], None
    # Logarithms keep the most varied step from deciding alone. The sum is rounded so that its last bits cannot decide.
    best = int(np.argmin(np.round(np.log(known + np.finfo(float).tiny).sum(axis=0), 6)))
    return candidates[best], float(np.sqrt(np.mean(known[:, best] ** 2)))


def holdout_rmses(candidates: Sequence[Any], points: PointSet, own: AnyKernelMethod | None = None) -> list[float]:
    """Return the hold-out RMSE of each candidate's kernel, or NaN if the `points` are too few.

    All are tried on the samples that the method `own` would fit, which by default is the first of them.
    """
    own = own or candidates[0]
    scores = HoldoutScores(block_means(ordinary_points(own, points), own.blocks), frame=own.anisotropy)
    if not scores.can_withhold:
        return [np.nan] * len(candidates)
    each = (scores.errors({name: getattr(candidate, name) for name in _KERNEL}) for candidate in candidates)
    return [float(np.linalg.norm(scores.trials.rmse(errors))) for errors in each]
