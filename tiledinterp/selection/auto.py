"""The automatic choice of kernel, smoothing, anisotropy and solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledinterp.errors import collect_notices, notify
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model, Surface
from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.methods.radial import AnyKernelMethod, block_means
from tiledinterp.methods.rbf import RBF
from tiledinterp.points import Extent, Points
from tiledinterp.selection.kernel_search import choose_kernel
from tiledinterp.selection.trials import Trials
from tiledinterp.spatial.merging import distinct_index
from tiledinterp.spatial.space import Anisotropy, Space

_MOST_GLOBAL = 1000  # beyond so many samples, patches fill a grid faster
_BLOCK = 0.5  # of the spacing
_WORTH_DECIMATING = 0.8  # of the samples, or fewer, are left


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

    def fit(self, points: Points, grid: Grid | None = None) -> Model:
        points = self._accept(points, grid)
        method, errors = choose(points, grid)
        with collect_notices(forward=True) as notices:
            model = method.fit(points, grid)
            for name, error in errors.items() if isinstance(points, Points) and len(points) > 30 else ():
                if error > 0.95 * np.nanstd(points.values[name]) > 1e-9 * np.nanmax(np.abs(points.values[name])):
                    notify(
                        f'Withheld values of "{name}" are predicted little better than by their mean, so its grid '
                        "says little. `tiledinterp cv --plot` shows whether a few bad samples are the cause."
                    )
        return replace(model, cv_rmse=errors, notices=tuple(notices))

    def _resolve(self, points: Points, grid: Grid | None) -> Method:
        return choose(points, grid)[0]

    def _surface(self, points: Points, grid: Grid | None) -> Surface:
        return self._resolve(points, grid)._surface(points, grid)


def choose(points: Any, grid: Grid | None) -> tuple[AnyKernelMethod, dict[str, float]]:
    """The settings for `points`, and the cross-validated RMSE of each column that has enough samples for one.

    One choice serves all columns. It is made on those that share the most rows.
    """
    groups = sorted((group for _, group in points.complete_groups()), key=len, reverse=True)
    with collect_notices():  # the fit gives them
        blocks, fewer = None, groups[0]
        if grid is not None and len(fewer) > _MOST_GLOBAL:
            edges = tuple(step * _BLOCK for step in grid.spacing)
            averaged = block_means(fewer, edges)
            if _MOST_GLOBAL / 10 < len(averaged) < _WORTH_DECIMATING * len(fewer):
                blocks, fewer = edges, averaged
        base = _base_anisotropy(fewer.extent)
        index = distinct_index(fewer, Space.of(fewer.extent, base))
        kind = RBF if len(index) <= _MOST_GLOBAL and isinstance(points, Points) else LocalRBF
        if len(index) < points.ndim + 3:
            return kind(kernel="linear", blocks=blocks), {}
        trials = Trials.of(index, fewer)
        method = kind(**choose_kernel(trials, fewer.extent, base), blocks=blocks)
        stretch = Space.of(fewer.extent, method.anisotropy).stretch_from(index.space)
        errors = dict(
            zip(
                fewer.names,
                trials.rmse(trials.stencils.solve(method._covariance, index.space, stretch)[0]),
                strict=True,
            )
        )
        for group in groups[1:]:
            if len(index := method._index(group)) >= points.ndim + 3:
                trials = Trials.of(index, group)
                errors |= zip(
                    group.names, trials.rmse(trials.stencils.solve(method._covariance, index.space)[0]), strict=True
                )
    return method, {name: float(error) for name, error in errors.items() if np.isfinite(error)}


def _base_anisotropy(extent: Extent) -> Anisotropy | None:
    """Where z spans far less than x and y, as in the ocean, the search starts from a box made about as high as wide."""
    sides = extent.sides(metres=True)
    if extent.ndim == 3 and min(max(sides[:2]), sides[2]) > 0 and not 0.1 < (ratio := max(sides[:2]) / sides[2]) < 10:
        return 0.0, 1.0, float(f"{ratio:.2g}")
    return None
