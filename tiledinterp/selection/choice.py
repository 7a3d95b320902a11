"""Choosing the method and its settings for each column, once strays and outliers have been set aside."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tiledinterp.core.notices import collect_notices
from tiledinterp.core.progress import stage
from tiledinterp.fitting.blocks import block_grid, block_means
from tiledinterp.grid import Grid
from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.methods.radial.base import AnyKernelMethod, tail_degree
from tiledinterp.methods.rbf import RBF
from tiledinterp.screening.amounts import is_amount
from tiledinterp.selection.blanks import BlankProbes
from tiledinterp.selection.candidates import Candidate, to_digits
from tiledinterp.selection.holdout_scores import HoldoutScores
from tiledinterp.selection.kernel_search import KernelSearch
from tiledinterp.selection.steering_search import FEWEST_TO_STEER, Adaptation, SteeringSearch
from tiledinterp.spatial.occupancy import share_left
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.space import Anisotropy, stretch_along_axes

_MOST_GLOBAL = 1000  # samples in one global system; with more, local patches fill a grid faster
_BLOCK = 0.5  # the edge of a block, in grid spacings: finer detail cannot show in the grid
_VERY_MANY, _VERY_DENSE = 2_000_000, 0.2  # samples, and the share of them that would remain with one for each cell
_WORTH_DECIMATING = 0.8  # blocks are averaged only if that leaves less than this share of the samples
_FEWEST_BLOCKS = 100  # block means that the search needs; with no more than this, the samples are not averaged
_FEWEST_TO_JUDGE = 30  # samples; with fewer, a poor hold-out error may be chance
_LITTLE_BETTER = 0.95  # the hold-out RMSE, relative to that of guessing the mean, above which a fit is weak
_CONSTANT = 1e-9  # the standard deviation, relative to the largest absolute value, of a column that counts as constant


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The method chosen for one of the user's columns."""

    method: AnyKernelMethod
    rmse: float | None = None
    """The cross-validated error, if there are enough samples."""
    says_little: bool = False
    """Whether withheld samples are predicted little better than by their mean."""


class Chooser:
    """Chooses methods for columns that share their rows. Work that depends only on the locations is done once."""

    def __init__(
        self,
        points: PointSet,
        grid: Grid | None,
        *,
        fixed: dict[str, Any],
        blocks: tuple[float, ...] | str | None,
        floor: float | str | None,
        adaptations: dict[str, Any],
        guards: dict[str, Any],
    ) -> None:
        """Take the user's settings (`adaptations` is steering and compression), and `guards` to add to every choice."""
        self._points = points
        self._grid = grid
        self._fixed = fixed
        self._user_adaptation = adaptations
        self._floor = floor
        self._guards = guards
        self._scores: dict[Anisotropy | None, HoldoutScores] = {}
        self._blocks, self._samples = _averaged(points, grid, blocks)

    def choose(self, names: list[str]) -> Choice:
        """Choose one method for `names`: a single column of the user's, or the columns that it was split into."""
        stage(f'Choosing the kernel for "{names[0]}" by cross-validation')
        with collect_notices():  # notices would be about candidates that are not chosen
            scores = self._scores_in(self._first_frame)
            if not scores.can_withhold:
                linear = self._method(scores, Candidate(exponent=1), self._fixed, floor=None)
                return Choice(method=self._with_user_adaptation(linear))
            search = self._search(scores, names)
            best = search.run()
            if search.wants_plain_frame(best):
                search = self._search(self._scores_in(None), names)
                best = search.run()
            if search.cannot_bridge(best):
                search = KernelSearch(search.scores, search.columns, search.fixed, close=True)
                best = search.run()

            floor = self._floor_for(names, search, best)
            blanks = BlankProbes.of(search, self._points.with_columns(names), self._grid, floor)
            best = self._first_plausible(search, best, blanks)
            method = self._method(search.scores, best, search.fixed, floor)
            choice = self._assessed(method, search, best, names)
            if self._may_adapt(search, best, names):
                return self._adapted(choice, search, best, blanks)
            return replace(choice, method=self._with_user_adaptation(method))

    @cached_property
    def _first_frame(self) -> Anisotropy | None:
        """The anisotropy to start from. It makes a very long or flat box a cube, so the axes' units do not matter."""
        if "anisotropy" in self._fixed:
            return self._fixed["anisotropy"]
        return stretch_along_axes(np.array([to_digits(factor) for factor in self._points.extent.evening_factors()]))

    def _scores_in(self, frame: Anisotropy | None) -> HoldoutScores:
        if frame not in self._scores:
            self._scores[frame] = HoldoutScores(self._samples, frame, whole=self._points.extent)
        return self._scores[frame]

    def _search(self, scores: HoldoutScores, names: list[str]) -> KernelSearch:
        fixed = self._fixed
        if self._points.meaning(names[0]).kind == "class":  # a sample must keep its own class, however rare
            fixed = {"smoothing": 0.0} | fixed
        return KernelSearch(scores, [self._points.names.index(name) for name in names], fixed)

    def _method(
        self, scores: HoldoutScores, candidate: Candidate, fixed: dict[str, Any], floor: float | None
    ) -> AnyKernelMethod:
        if not isinstance(self._floor, str):
            floor = self._floor
        settings = scores.settings(candidate, fixed) | self._guards
        settings.update(blocks=self._blocks, floor=floor)
        method: AnyKernelMethod
        if len(scores.index) <= _MOST_GLOBAL and scores.index.space.barriers is None:
            method = RBF(**settings)
        else:
            method = LocalRBF(**settings, blending="biweight" if scores.extent.ndim == 2 else None)
        return replace(method, degree=tail_degree(method))

    def _floor_for(self, names: list[str], search: KernelSearch, best: Candidate) -> float | None:
        if not self._points.meaning(names[0]).is_quantity or search.is_exact(best):  # a plane may go on below 0
            return None
        return 0.0 if is_amount([self._points.with_columns(names)], sample=search.values[:, 0]) else None

    def _first_plausible(self, search: KernelSearch, best: Candidate, blanks: BlankProbes | None) -> Candidate:
        """Return `best` or the most accurate safer candidate that is plausible in blank areas, or else the safest."""
        if blanks is None or blanks.accepts(self._unfloored(search, best), is_exact=search.is_exact(best)):
            return best
        for candidate in search.safer_candidates(best, blank=blanks.width):
            if blanks.accepts(self._unfloored(search, candidate)):
                return candidate
        return search.safest_candidate(best)

    def _unfloored(self, search: KernelSearch, candidate: Candidate) -> AnyKernelMethod:
        """Build the candidate's method without an automatic floor."""
        return self._method(search.scores, candidate, search.fixed, floor=None)

    def _may_adapt(self, search: KernelSearch, best: Candidate, names: list[str]) -> bool:
        is_forbidden = all(self._user_adaptation.get(name, "auto") is None for name in ("steering", "compression"))
        if is_forbidden or not self._points.meaning(names[0]).is_quantity:
            return False
        return len(search.scores.index) >= FEWEST_TO_STEER and search.can_judge_strikes(best)

    def _adapted(self, choice: Choice, search: KernelSearch, best: Candidate, blanks: BlankProbes | None) -> Choice:
        """Add to `choice` any steering and compression that lower the error and stay plausible in the `blanks`."""
        stage(f'Trying steering and compression for "{self._points.names[search.columns[0]]}"')
        plain = _in_patches(self._unfloored(search, best))
        steering_search = SteeringSearch(search.scores, plain, search.columns[0], self._user_adaptation)
        adaptation = steering_search.run(in_doubt=search.close)
        if adaptation == Adaptation():
            return choice
        if blanks is not None and not blanks.accepts(replace(plain, **adaptation._asdict())):
            return replace(choice, method=self._with_user_adaptation(choice.method))
        rmse = choice.rmse and choice.rmse * steering_search.rmse(adaptation) / steering_search.rmse(Adaptation())
        return replace(choice, method=replace(_in_patches(choice.method), **adaptation._asdict()), rmse=rmse)

    def _with_user_adaptation(self, method: AnyKernelMethod) -> AnyKernelMethod:
        """Apply only the steering and compression that the user set."""
        asked = Adaptation(**self._user_adaptation)
        if asked.steering is None:
            asked = asked._replace(steering_scale=None)
        if asked == Adaptation():
            return method
        return replace(_in_patches(method), **asked._asdict()).resolve(self._points, self._grid)

    def _assessed(self, method: AnyKernelMethod, search: KernelSearch, best: Candidate, names: list[str]) -> Choice:
        """Wrap `method` in a `Choice`, with its hold-out error and whether the fit is weak."""
        rmse, values = search.bridging_rmse(best)[0], search.values[:, 0]
        if not np.isfinite(rmse) or not self._points.meaning(names[0]).is_quantity:
            return Choice(method=method)
        varies = len(values) > _FEWEST_TO_JUDGE and np.std(values) > _CONSTANT * np.abs(values).max()
        says_little = bool(varies and rmse > _LITTLE_BETTER * search.spread[0] and search.is_noisy_nearby())
        is_residual = bool(self._points.meaning(names[0]).residual_of)  # residuals may well be pure noise
        return Choice(method=method, rmse=float(rmse), says_little=says_little and not is_residual)


def _in_patches(method: AnyKernelMethod) -> LocalRBF:
    if isinstance(method, LocalRBF):
        return method
    return LocalRBF(**{field.name: getattr(method, field.name) for field in fields(AnyKernelMethod)})


def is_very_dense(points: PointSet, grid: Grid | None, share: Callable[[Grid], float]) -> bool:
    """Tell whether a large survey in 2-D has many samples in each cell, as lidar and multibeam sonar have."""
    if grid is None or points.ndim != 2 or len(points) <= _VERY_MANY:
        return False
    return share(block_grid(points.extent, grid.spacing)) < _VERY_DENSE


def block_edges(points: PointSet, grid: Grid | None, share: Callable[[Grid], float]) -> tuple[float, ...] | None:
    """Return block edges for `grid`, or None if averaging gains little. `share` gives the share of points left."""
    if grid is None or len(points) <= _MOST_GLOBAL:
        return None
    if is_very_dense(points, grid, share):  # the mean of a whole cell then loses nothing that the grid could show
        return grid.spacing
    edges = tuple(step * _BLOCK for step in grid.spacing)
    return edges if share(block_grid(points.extent, edges)) < _WORTH_DECIMATING else None


def _averaged(
    points: PointSet, grid: Grid | None, blocks: tuple[float, ...] | str | None
) -> tuple[tuple[float, ...] | None, PointSet]:
    """Return the edges of the blocks and the block means. With "auto", the result may be None and `points`."""
    if not isinstance(blocks, str):
        return blocks, block_means(points, blocks)
    edges = block_edges(points, grid, partial(share_left, points))
    averaged = block_means(points, edges)
    return (edges, averaged) if len(averaged) > _FEWEST_BLOCKS else (None, points)
