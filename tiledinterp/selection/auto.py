"""The automatic choice of kernel, smoothing, anisotropy and solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tiledinterp.errors import collect_notices, notify
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model, Surface
from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.methods.radial import AnyKernelMethod, block_means
from tiledinterp.methods.rbf import RBF
from tiledinterp.points import Extent, Points
from tiledinterp.selection.kernel_search import choose_kernel
from tiledinterp.selection.trials import Trials, can_withhold
from tiledinterp.spatial.merging import distinct_index
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.space import Anisotropy, Space

_MOST_GLOBAL = 1000  # beyond so many samples, patches fill a grid faster
_BLOCK = 0.5  # of the spacing: finer detail cannot show in the grid
_WORTH_DECIMATING = 0.8  # of the samples, or fewer, are left
_FEWEST_BLOCKS = 100  # to choose from
_UNLIKE_SIDES = 10  # a box whose height and width differ by this factor is stretched
_FEWEST_TO_JUDGE = 30  # samples, below which a poor error may be chance
_LITTLE_BETTER = 0.95  # an error, over that of guessing the mean
_CONSTANT = 1e-9  # a spread, over the values' size


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Chooses a radial kernel, its smoothing and an anisotropy by cross-validation.

    Data much denser than the grid are first averaged in blocks of half a cell. The choice is deterministic:
    ``model.method`` is an `RBF` or a `LocalRBF` that gives the same grid, and
    ``model.cv_rmse`` holds each column's cross-validated error.
    """

    @property
    def _is_local(self) -> bool:
        return True

    def fit(self, points: PointSet, grid: Grid | None = None) -> Model:
        points = self._accept(points, grid)
        method, errors = choose(points, grid)
        with collect_notices(forward=True) as notices:
            model = method.fit(points, grid)
            if points._in_memory:
                _review_errors(points._loaded(), errors)
        return replace(model, cv_rmse=errors, notices=tuple(notices))

    def _resolve(self, points: PointSet, grid: Grid | None) -> Method:
        return choose(points, grid)[0]

    def _surface(self, points: PointSet, grid: Grid | None) -> Surface:
        return self._resolve(points, grid)._surface(points, grid)


def choose(points: PointSet, grid: Grid | None) -> tuple[AnyKernelMethod, dict[str, float]]:
    """The settings for `points`, and the cross-validated RMSE of each column that has enough samples for one.

    One choice serves all columns. It is made on those that share the most rows.
    """
    fullest, *others = sorted((group for _, group in points.complete_groups()), key=len, reverse=True)
    with collect_notices():  # the fit gives them
        blocks, samples = _averaged_if_dense(fullest, grid)
        extent = samples.extent
        base = _base_anisotropy(extent)
        index = distinct_index(samples, Space.of(extent, base))
        solver = RBF if len(index) <= _MOST_GLOBAL and points._in_memory else LocalRBF
        if not can_withhold(index):
            return solver(kernel="linear", blocks=blocks), {}

        trials = Trials.of(index, extent)
        method = solver(**choose_kernel(trials, extent, base), blocks=blocks)
        errors = _rmse(method, trials, samples)
        for group in others:
            index = method._index(group)
            if can_withhold(index):
                errors |= _rmse(method, Trials.of(index, group.extent), group)
    return method, errors


def _averaged_if_dense(points: PointSet, grid: Grid | None) -> tuple[tuple[float, ...] | None, PointSet]:
    """The edges of blocks and the means in them, or None and `points` where that would gain little."""
    if grid is None or len(points) <= _MOST_GLOBAL:
        return None, points
    edges = tuple(step * _BLOCK for step in grid.spacing)
    averaged = block_means(points, edges)
    if _FEWEST_BLOCKS < len(averaged) < _WORTH_DECIMATING * len(points):
        return edges, averaged
    return None, points


def _base_anisotropy(extent: Extent) -> Anisotropy | None:
    """Where z spans far less than x and y, as in the ocean, the search starts from a box made about as high as wide."""
    if extent.ndim < 3:
        return None
    *across, height = extent.sides(metres=True)
    width = max(across)
    if width == 0 or height == 0 or 1 / _UNLIKE_SIDES < width / height < _UNLIKE_SIDES:
        return None
    return 0.0, 1.0, float(f"{width / height:.2g}")


def _rmse(method: AnyKernelMethod, trials: Trials, points: PointSet) -> dict[str, float]:
    errors = trials.errors(method._covariance, Space.of(points.extent, method.anisotropy))
    named = zip(points.names, trials.rmse(errors), strict=True)
    return {name: float(error) for name, error in named if np.isfinite(error)}


def _review_errors(points: Points, errors: dict[str, float]) -> None:
    if len(points) <= _FEWEST_TO_JUDGE:
        return
    for name, error in errors.items():
        spread = np.nanstd(points.values[name])
        varies = spread > _CONSTANT * np.nanmax(np.abs(points.values[name]))
        if varies and error > _LITTLE_BETTER * spread:
            notify(
                f'Withheld values of "{name}" are predicted little better than by their mean, so its grid '
                "says little. `tiledinterp cv --plot` shows whether a few bad samples are the cause."
            )
