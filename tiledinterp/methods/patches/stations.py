"""Patches of many time steps, at stations that come and go.

Each step keeps its own patches and members, so it has the values that it would have alone. But most patches occur in
most steps, with much the same members. The kernel between a patch's stations and the nodes, which is most of the work,
is therefore evaluated once for all steps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledinterp.fitting.surface import Surface
from tiledinterp.grid import Grid
from tiledinterp.jit.compiler import kernel
from tiledinterp.methods.patches.compression import Compressions
from tiledinterp.methods.patches.local_fits import local_systems
from tiledinterp.methods.patches.local_rbf_loop import Fits, blend_constants
from tiledinterp.solvers.batched.solving import flatness, solve_systems
from tiledinterp.solvers.batched.systems import Solutions, Systems
from tiledinterp.solvers.polynomials import exponents
from tiledinterp.solvers.radial_kernels import KERNELS, Covariance
from tiledinterp.spatial.equal_rows import label_rows, mixed_bits
from tiledinterp.spatial.patch_members import Members, patch_members
from tiledinterp.spatial.patches import Level, PatchLayout, covering_patches
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import build_tree

_FEWEST_STEPS = 3  # with fewer, the tiles are quicker alone
_LEAST_SHARE = 0.5  # of the stations that a step must have on average
_MOST_VALUES = 80_000  # stations times steps that are joined; that takes about 60 MB
_SKEW = 8  # numbers by which a row is longer, so that the rows of a tile do not compete for one set of the cache
_MOST_PER_NODE = 2  # stations; with more, many patches would be fitted that hold no node


class _Layer(NamedTuple):
    """The patches of one size that any step has."""

    level: Level
    fits: Fits
    """They have the columns of all steps, which are 0 where a step lacks the patch."""
    is_missing: np.ndarray
    """(m, s)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StationPatches(Surface):
    """The columns of s steps side by side. It is defined only on the grid that it was made for."""

    space: Space
    layers: list[_Layer]
    residuals: np.ndarray
    """(s, k): the largest residual of each column."""

    @classmethod
    def of(
        cls, steps: Sequence[Samples], layout: PatchLayout, covariance: Covariance, grid: Grid
    ) -> StationPatches | None:
        """Fit all patches over the `grid`, or return None if that would not pay."""
        if len(steps) < _FEWEST_STEPS:
            return None
        space, rows = steps[0].space, Rows.joined(step.pick(slice(None)) for step in steps)
        _, first, stations = np.unique(mixed_bits(rows.positions.T), return_index=True, return_inverse=True)
        centre, radius = space.ball(grid.axes)
        is_network = _LEAST_SHARE * len(first) * len(steps) <= len(stations)
        is_small = len(first) <= _MOST_PER_NODE * np.prod(grid.size)
        if not (is_network and is_small and 0 < radius < layout.side and covariance.degree <= 1):
            return None

        alike: dict[tuple[float, bool], dict[int, Members]] = {}
        for number, step in enumerate(steps):
            for found in _all_patches(step, layout, centre, radius):
                alike.setdefault((found.level.radius, found.level.wide), {})[number] = found
        joiner = _Joiner(covariance, space, rows, np.cumsum([0, *map(len, steps)]), stations, rows.positions[first])
        layers = [joiner.layer(each) for each in alike.values()]
        residuals = np.max([layer.fits.solutions.residuals.max(axis=0) for layer in layers], axis=0)
        return cls(space=space, layers=layers, residuals=residuals.reshape(len(steps), -1))

    def at(self, coords: np.ndarray) -> np.ndarray:
        queries, order = build_tree(self.space.embed(coords))
        sums, lacking = np.zeros((len(order), 1 + self.residuals.size)), np.zeros((len(order), 1 + len(self.residuals)))
        for level, fits, is_missing in self.layers:
            fits.blend(level, queries, sums)
            if len(some := np.flatnonzero(is_missing.any(axis=1))):
                blend_constants(level.pick(some), is_missing[some].astype(float), queries, lacking)
        values = np.empty((self.residuals.size, len(order) + _SKEW))
        _divide(sums, lacking, order, values)
        return values[:, : len(order)]


def batches_of(steps: Sequence[Samples]) -> list[np.ndarray]:
    """Deal the numbers of the `steps` into batches that are small enough to be joined."""
    count = math.ceil(sum(step.values.size for step in steps) / _MOST_VALUES)
    return np.array_split(np.arange(len(steps)), min(count, len(steps)))


def _all_patches(samples: Samples, layout: PatchLayout, centre: np.ndarray, radius: float) -> Iterator[Members]:
    for level in covering_patches(samples, layout, build_tree(centre[None])[0], None, spread=radius):
        yield from patch_members(samples, level, layout, None)


class _Joiner(NamedTuple):
    """Solves the systems of all steps, and gathers their coefficients by patch and station."""

    covariance: Covariance
    space: Space
    rows: Rows
    """The samples of all steps, one step after the other."""
    starts: np.ndarray
    stations: np.ndarray
    """The station of each of `rows`."""
    positions: np.ndarray
    """The position of each station."""

    def layer(self, found: dict[int, Members]) -> _Layer:
        centres = np.concatenate([own.level.centres for own in found.values()])
        steps = np.repeat(list(found), [len(own.rows) for own in found.values()])
        width = max(np.count_nonzero(own.rows.max(axis=0) >= 0) for own in found.values())
        members = np.full((len(steps), width), -1)
        for step, own in found.items():
            members[steps == step] = np.where(own.rows >= 0, own.rows + self.starts[step], -1)[:, :width]
        patches, first = label_rows(centres)

        formula, degree, smoothing = self.covariance
        powers, systems = exponents(self.space.width, degree), local_systems(self.rows.positions, members)
        origins, sizes = systems.origins[first], systems.sizes[first]
        solved = solve_systems(
            systems,
            self.rows,
            formula=formula,
            smoothing=smoothing,
            powers=powers,
            flat=flatness(self.space),
            checked=True,
        )

        union, slots = self._union(patches, members)
        shape = len(first), len(self.starts) - 1, self.rows.values.shape[1]
        coefficients, trends = np.zeros((*shape, union.shape[1])), np.zeros((*shape, len(powers)))
        _spread(solved.coefficients, patches, steps, slots, coefficients)
        residuals, is_missing = np.zeros(shape), np.ones(shape[:2], dtype=bool)
        trends[patches, steps] = self._rebased(solved, systems, Systems(members, origins[patches], sizes[patches]))
        residuals[patches, steps] = solved.residuals
        is_missing[patches, steps] = False
        columns = len(first), shape[1] * shape[2]
        fits = Fits(
            formula=formula,
            positions=self.positions,
            systems=Systems(union, origins, sizes),
            solutions=Solutions(
                coefficients.reshape(*columns, -1), trends.reshape(*columns, len(powers)), residuals.reshape(columns)
            ),
            powers=powers,
            anchors=np.empty((0, self.space.width)),
            metrics=np.empty((0, self.space.width, self.space.width)),
            compressions=Compressions.none(),
        )
        return _Layer(next(iter(found.values())).level._replace(centres=centres[first]), fits, is_missing)

    def _rebased(self, solved: Solutions, own: Systems, common: Systems) -> np.ndarray:
        """Return the trends, of degree 1 at most, for the origins and the sizes that all steps have in `common`."""
        if self.covariance.degree < 1:
            return solved.trends
        slopes = solved.trends[:, :, 1:] / own.sizes[:, None, None]
        levels = solved.trends[:, :, 0] + np.einsum("mkw,mw->mk", slopes, common.origins - own.origins)
        if KERNELS[self.covariance.formula.kind] == "thin_plate_spline":  # its logarithm is of the distance in sizes
            steps = self.rows.positions.take(own.members, axis=0) - common.origins[:, None]
            excess = (
                solved.coefficients * self.covariance.formula.scale * np.log(common.sizes / own.sizes)[:, None, None]
            )
            levels, slopes = levels + (excess @ steps**2).sum(axis=2), slopes - 2 * excess @ steps
        return np.concatenate([levels[:, :, None], slopes * common.sizes[:, None, None]], axis=2)

    def _union(self, patches: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stations (m, u) of each patch, and the place among them of each member. Both pad with −1."""
        stations = np.append(self.stations, -1).take(members)
        slots, seen = np.full(members.shape, -1), np.full((len(self.positions), 2), -1)
        _number_stations(np.argsort(patches, kind="stable"), patches, stations, seen, slots)
        union = np.full((patches.max() + 1, slots.max() + 2), -1)
        union.ravel()[patches[:, None] * union.shape[1] + slots] = stations  # padding lands in the last column
        return np.ascontiguousarray(union[:, :-1]), slots


@kernel
def _number_stations(
    order: np.ndarray, patches: np.ndarray, stations: np.ndarray, seen: np.ndarray, slots: np.ndarray
) -> None:
    """Number the distinct `stations` of each patch. `seen` holds each station's last patch, and its number there."""
    count, current = 0, -1
    for system in order:
        if patches[system] != current:
            count, current = 0, patches[system]
        for member, station in enumerate(stations[system]):
            if station >= 0:
                if seen[station, 0] != current:
                    seen[station, 0], seen[station, 1] = current, count
                    count += 1
                slots[system, member] = seen[station, 1]


@kernel
def _spread(own: np.ndarray, patches: np.ndarray, steps: np.ndarray, slots: np.ndarray, shared: np.ndarray) -> None:
    """Copy each system's `own` coefficients (k, n) to its step's place among the `shared` ones of its patch."""
    for system in range(len(own)):
        for column in range(own.shape[1]):
            for member, slot in enumerate(slots[system]):
                if slot >= 0:
                    shared[patches[system], steps[system], column, slot] = own[system, column, member]


@kernel
def _divide(sums: np.ndarray, lacking: np.ndarray, order: np.ndarray, values: np.ndarray) -> None:
    """Divide each column's sums by the weights of the patches that its step has."""
    columns = len(values) // (lacking.shape[1] - 1)
    for query, row in enumerate(order):
        for step in range(lacking.shape[1] - 1):
            for column in range(step * columns, (step + 1) * columns):
                values[column, row] = sums[query, 1 + column] / (sums[query, 0] - lacking[query, 1 + step])
