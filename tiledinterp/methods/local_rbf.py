"""Small radial basis fits, blended by a partition of unity."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Self

import numpy as np

from tiledinterp.errors import InputError, check_count
from tiledinterp.grid import Grid
from tiledinterp.methods.base import PacketSurface, Surface
from tiledinterp.methods.local_rbf_loop import blend
from tiledinterp.methods.radial import AnyKernelMethod, check_residual, conditioning_advice, report_tail
from tiledinterp.methods.radial_kernels import LEAST_DEGREE
from tiledinterp.methods.radial_tuning import tune
from tiledinterp.resources import in_parallel, pieces
from tiledinterp.solvers.batched import Systems, flatness, solve_systems
from tiledinterp.solvers.polynomials import Polynomials, exponents
from tiledinterp.solvers.system import error_scale
from tiledinterp.spatial.index import Index, halving, nearest_samples, scatter_over
from tiledinterp.spatial.packets import flatten, pack
from tiledinterp.spatial.patches import Level, covering_patches, patch_members
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree, build_tree

_BATCH = 2048  # patches


@dataclass(frozen=True, kw_only=True)
class LocalRBF(AnyKernelMethod):
    """Small overlapping radial basis fits, blended smoothly: the workhorse for large surveys.

    s(x) = Σ wₚ(x) sₚ(x) / Σ wₚ(x), where sₚ is the fit on patch p and wₚ is Wendland's function over it. The result
    is continuous, passes through the samples, and is defined everywhere. Its cost is linear in the samples.
    """

    neighbors: int = 64
    """The most samples within a patch. Up to 48 farther ones join its fit."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("neighbors", self.neighbors, least=8)
        if self.neighbors > 1000:
            raise InputError(f"neighbors is {self.neighbors}, but patches hold at most 1000. Use rbf for a global fit.")
        if self._degree < LEAST_DEGREE[self.kernel]:
            raise InputError(
                f"degree is {self.degree}, but local {self.kernel} fits need {LEAST_DEGREE[self.kernel]} or more."
            )

    def _resolve(self, points: PointSet, grid: Grid | None) -> Self:
        return tune(self, points)

    @property
    def _is_local(self) -> bool:
        return self.epsilon != "fill"

    def _fitted(self, points: PointSet) -> Surface:
        index = self._index(points)
        space = index.space
        probes = space.embed(scatter_over(points.extent, 128))
        spread = index.positions if isinstance(index, Samples) else nearest_samples(index, probes).positions[:, 0]
        report_tail(Polynomials.determined_by(spread, self._degree, space.slack), space, spread, points)
        return Patches(self, index, space.side(points.extent), error_scale(points.value_range, self._degree))


@dataclass(frozen=True, eq=False)
class Patches(PacketSurface):
    """Patches are fitted when they are needed, so tiles share the work and nothing global is stored."""

    method: LocalRBF
    index: Index
    side: float
    scale: np.ndarray
    """(k,): what residuals are measured against."""

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.index.space

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        queries, order = build_tree(flatten(lanes))
        batches = [
            level._replace(centres=level.centres[part])
            for level in covering_patches(self.index, self.side, self.method.neighbors, queries)
            for part in pieces(len(level.centres), _BATCH)
        ]
        sums, lock = np.zeros((len(order), 1 + len(self.scale))), threading.Lock()

        def add(level: Level) -> float:
            parts = halving(
                lambda part: self._add(level._replace(centres=level.centres[part]), queries, sums, lock),
                len(level.centres),
            )
            return max(parts)

        residuals = in_parallel(add, batches)
        check_residual(float(10 ** np.ceil(np.log10(max(*residuals, 1e-30)))), conditioning_advice(self.method.kernel))
        values = np.empty((len(order), len(self.scale)))
        values[order] = sums[:, 1:] / sums[:, :1]
        return pack(values)

    def _add(self, level: Level, queries: Tree, sums: np.ndarray, lock: threading.Lock) -> float:
        """Fit some patches, add their weights and weighted values to `sums`, and return their worst residual."""
        method, space = self.method, self.space
        local, members = patch_members(self.index, level, method.neighbors)
        # The polynomial is centred on the members, which for a patch beyond the data lie far from its centre.
        nearest = local.positions[members[:, 0]]
        last = local.positions[members[np.arange(len(members)), (members >= 0).sum(axis=1) - 1]]
        sizes = np.linalg.norm(last - nearest, axis=1)
        systems, powers = (
            Systems(members, nearest, np.where(sizes > 0, sizes, 1.0)),
            exponents(space.width, method._degree),
        )
        solutions = solve_systems(
            method._formula, local, float(method.smoothing), systems, powers, flatness(space), False
        )
        with lock:
            blend(
                method._formula, local.positions, level.centres, level.radius, systems, solutions, powers, queries, sums
            )
        return float(np.max(solutions.residuals / self.scale))
