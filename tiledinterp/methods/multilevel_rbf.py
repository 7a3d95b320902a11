"""Floater and Iske's multilevel interpolation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import notify
from tiledinterp.core.resources import require_memory
from tiledinterp.errors import InputError, check_choice, check_count, check_number, counted
from tiledinterp.fitting.lengths import check_reach
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.methods.radial.base import (
    RadialMethod,
    RadialSurface,
    check_degree,
    check_residual,
    conditioning_advice,
    report_tail,
    samples_of,
)
from tiledinterp.solvers.dense import DenseSolver, dense_bytes
from tiledinterp.solvers.radial_kernels import COMPACT, KERNELS, LEAST_DEGREE, Covariance, Radial
from tiledinterp.solvers.sparse import solve_sparse
from tiledinterp.solvers.system import System
from tiledinterp.spatial.density import mean_neighbours
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.thinning import thin

_FINEST_NEIGHBOURS = 60


@dataclass(frozen=True, kw_only=True)
class MultilevelRBF(RadialMethod):
    """Compact kernels on nested sets of samples, from coarse and wide to fine and narrow.

    Level k interpolates the residual f − (s₁ + … + sₖ₋₁) on its set Xₖ, and s = Σ sₖ (Floater and Iske, 1996).
    ``model.diagnostics[column]["levels"]`` lists each level's size, support and error over all samples.

    Parameters
    ----------
    levels : int, or a list of arrays of row numbers, optional
        The number of levels, or their nested sets with the coarsest first. By default the sets are thinned evenly.
    supports : list of float, optional
        One radius for each level. By default they halve, from beyond the size of the survey to near its spacing.
    kernel : str
        Any kernel of `RBF`, with epsilon = 1 / support. Only the wendland kernels give sparse systems.
    degree : int
        The degree of each level's polynomial, or −1 for none. It is raised to what the kernel needs.
    smoothing : float
        The nugget of every level. At 0 the surface passes through the samples.
    anisotropy
        As for `RBF`.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> model = ti.MultilevelRBF(supports=(16, 4)).fit(ti.Points(range(9), [0, 1, 4, 9, 7, 5, 3, 2, 1]))
    >>> [level["support"] for level in model.diagnostics["value"]["levels"]], model.predict([3]).round(4)
    ([16.0, 4.0], array([9.]))
    """

    levels: Any = None
    supports: tuple[float, ...] | None = None
    kernel: str = "wendland"
    degree: int = 0
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        check_degree(self.degree)
        check_number("smoothing", self.smoothing, least=0)
        if isinstance(self.levels, list | tuple):
            object.__setattr__(self, "levels", tuple(np.asarray(level) for level in self.levels))
            if not self.levels or any(a.ndim != 1 or a.dtype.kind not in "iu" or not len(a) for a in self.levels):
                raise InputError("levels must be a count, or a list of arrays of row numbers.")
        elif self.levels is not None:
            check_count("levels", self.levels)
        if self.supports is not None:
            for support in np.ravel(self.supports):
                check_number("A support", support, above=0)
            object.__setattr__(self, "supports", tuple(map(float, np.ravel(self.supports))))
            if len(self.supports) != (self._count or max(len(self.supports), 1)):
                raise InputError(f"supports has {len(self.supports)} radii, but it needs one for each level.")

    @property
    def _count(self) -> int | None:
        return len(self.levels) if isinstance(self.levels, tuple) else self.levels

    @property
    def _covariance(self) -> Covariance:
        """A stand-in for the sum of the levels, which near the samples behaves like one wide kernel."""
        assert self.supports is not None
        support = self.supports[max(len(self.supports) - 3, 0)]
        return Covariance(Radial.named(self.kernel, 1 / support), max(self.degree, 0), self.smoothing)

    def _ratio(self, ndim: int) -> float:
        """Return the ratio of a level's support to the least distance between its samples."""
        return (8.0, 6.0, 3.5)[ndim - 1] if self.kernel in COMPACT else 1.5

    @property
    def traits(self) -> EngineTraits:
        return replace(super().traits, label_rows=self._label_rows if isinstance(self.levels, tuple) else None)

    def _label_rows(self, points: PointSet) -> PointSet:
        """Label each row with the level at which it enters, which holds even if other rows are dropped."""
        return points.loaded().changed(groups=_entry_levels(self.levels, len(points)))

    def check(self, extent: Extent, grid: Grid | None) -> None:
        super().check(extent, grid)
        check_reach("The first of the supports", self.supports[0] if self.supports else None, extent)
        if self.kernel not in COMPACT:
            task = f"With the {self.kernel} kernel, the last level's dense solve of {extent.count:,} points"
            require_memory(dense_bytes(extent.count), task, "Use the wendland kernel, or local-rbf.")

    def resolve(self, points: PointSet, grid: Grid | None) -> Self:
        degree = max(self.degree, LEAST_DEGREE[self.kernel]) if self.degree >= 0 else -1
        if self.supports is not None:
            return replace(self, degree=degree)
        samples = samples_of(self, points)
        ratio = self._ratio(points.ndim)
        ladder = 0.3090169944 * ratio * (samples.tree.diameter or 1.0) * 0.5 ** np.arange(40)
        # The last level takes every sample, so it is the first whose support holds few enough of them.
        sparse_enough = mean_neighbours(samples.positions, ladder) <= min(ratio**points.ndim * 1.7, _FINEST_NEIGHBOURS)
        last = int(sparse_enough.argmax()) if sparse_enough.any() else len(ladder) - 1
        finest = float(f"{ladder[last]:.3g}")
        return replace(self, degree=degree, supports=tuple(finest * 2.0 ** np.arange(self._count or last + 1)[::-1]))

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        assert self.supports is not None
        samples = samples_of(self, points, report=True)
        whole = System(None, samples, self.degree, 0.0)
        report_tail(whole.polynomials, samples.space, samples.positions, points)
        remainder, expansions = samples.values.copy(), []
        diagnostics: list[dict[str, Any]] = [{"levels": []} for _ in remainder.T]
        for support, rows in zip(self.supports, self._sets(points.loaded(), samples), strict=True):
            level = replace(samples, values=remainder).take(rows)
            system = System(Radial.named(self.kernel, 1 / support), level, self.degree, self.smoothing)
            solution, residual = solve_sparse(system) if self.kernel in COMPACT else DenseSolver(system).solve()
            check_residual(residual * float(np.max(system.scale / whole.scale)), conditioning_advice(self.kernel))
            remainder -= solution.at(samples.positions)
            expansions.append(solution)
            for column, errors in zip(diagnostics, remainder.T, strict=True):
                sizes = {"max_error": float(np.abs(errors).max()), "rmse": float(np.sqrt(np.mean(errors**2)))}
                column["levels"].append({"points": len(rows), "support": support, **sizes})
        return RadialSurface(samples.space, tuple(expansions), diagnostics)

    def _sets(self, points: LoadedPoints, samples: Samples) -> list[np.ndarray]:
        """Return the row numbers of `samples` in each level."""
        assert self.supports is not None
        if isinstance(self.levels, tuple) and points.groups is not None:
            entry = points.groups[samples.rows]
            return [np.flatnonzero(entry <= max(level, entry.min())) for level in range(len(self.levels))]
        added = thin(samples.tree, np.divide(self.supports[:-1], self._ratio(points.ndim) * (1 + 1e-7)))
        coarse = [np.concatenate(added[: level + 1]) for level in range(len(self.supports) - 1)]
        return [*coarse, np.arange(len(samples))]


def _entry_levels(levels: tuple[np.ndarray, ...], count: int) -> np.ndarray:
    entry = np.full(count, len(levels))
    for number, rows in reversed(list(enumerate(levels))):
        if rows.min() < 0 or rows.max() >= count:
            raise InputError(f"Level {number + 1} names rows outside 0 to {count - 1}, the rows of the points.")
        if number < len(levels) - 1 and np.any(entry[rows] > number + 1):
            raise InputError(f"Level {number + 1} has rows that level {number + 2} lacks. Levels must be nested.")
        entry[rows] = number
    if unused := int(np.count_nonzero(entry == len(levels))):
        notify(
            "left-out",
            f"The last level leaves out {counted(unused, 'row')}, so the surface does not pass through them.",
            affected=unused,
        )
    return entry
