"""Small fits read as kriging: the variance of each at any place, and how rough its own members are."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tiledinterp.jit.compiler import apply, inline, kernel, routine
from tiledinterp.jit.lanes import WIDTH, Lanes, load, maximum, splat, store
from tiledinterp.methods.local_fits import local_systems
from tiledinterp.methods.local_rbf_loop import Cover, add_weighted, find_covered, gather_queries, monomial
from tiledinterp.methods.radial_kernels import Covariance
from tiledinterp.solvers.batched import Factors, Systems, flatness, solve_systems
from tiledinterp.solvers.polynomials import exponents
from tiledinterp.spatial.packets import aligned_rows
from tiledinterp.spatial.patches import Level
from tiledinterp.spatial.samples import Rows
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree
from tiledinterp.spatial.walk import squared_distance


class Variances(NamedTuple):
    """Of m small fits, in the unit of their kernel, and without the noise of a new measurement."""

    formula: Any
    positions: np.ndarray
    systems: Systems
    powers: np.ndarray
    factors: Factors
    gram: np.ndarray
    """(m, terms, terms): Pᵀ A P."""
    roughness: np.ndarray
    """(m, k): the factor on the kernel under which the members are likeliest, by restricted likelihood."""

    @classmethod
    def of(cls, covariance: Covariance, space: Space, samples: Rows, members: np.ndarray) -> Variances:
        """For the `members` (m, n) among `samples`: nearest first, and padded with −1."""
        counts = (members >= 0).sum(axis=1)
        members = np.ascontiguousarray(members[:, : counts.max()])
        systems, powers = local_systems(samples.positions, members), exponents(space.width, covariance.degree)
        factors = Factors.room(len(members), members.shape[1], len(powers))
        solutions = solve_systems(
            covariance.formula,
            samples,
            covariance.smoothing,
            systems,
            powers,
            flatness(space),
            cardinal=False,
            factors=factors,
        )
        values = samples.values[members]
        if covariance.degree >= 0:  # the coefficients then sum to 0, so this only spares digits
            values = values - values[:, :1]
        energies = np.einsum("mkn,mnk->mk", solutions.coefficients, values)
        freedom = np.maximum(counts - factors.basis.any(axis=2).sum(axis=1), 1)
        return cls(
            formula=covariance.formula,
            positions=samples.positions,
            systems=systems,
            powers=powers,
            factors=factors,
            gram=np.einsum("msn,mtn->mst", factors.basis, factors.image),
            roughness=np.abs(energies) / freedom[:, None],
        )

    def at(self, positions: np.ndarray) -> np.ndarray:
        """(m,): of each fit at its own of the `positions` (m, width)."""
        variances = np.empty((len(positions), WIDTH))
        _evaluate_each(self, np.repeat(positions[:, :, None], WIDTH, axis=2), self._work(), variances)
        return variances[:, 0]

    def blend(self, level: Level, constants: np.ndarray, queries: Tree, sums: np.ndarray) -> None:
        """As `Fits.blend`, for the variance and then for `constants` (m, k) of the patches."""
        _blend(self, constants, level, queries, Cover.of(queries, sums), self._work(), sums)

    def _work(self) -> _Work:
        terms = len(self.powers)
        return _Work(*(aligned_rows(size) for size in (self.systems.members.shape[1], terms, terms)))


class _Work(NamedTuple):
    vector: np.ndarray
    monomials: np.ndarray
    tail: np.ndarray  # q: the orthonormal basis at the query


@inline
def _weighted_sum(factors: np.ndarray, vector: np.ndarray, count: int) -> Lanes:
    result = splat(0.0)
    for index in range(count):
        result += load(vector, index) * factors[index]
    return result


@inline
def _explained(lower: np.ndarray, pivots: np.ndarray, vector: np.ndarray, count: int) -> Lanes:
    """|L⁻¹ vector|², by substitution in place. Two rows at a time halve the loads."""
    total = splat(0.0)
    for i in range(0, count - 1, 2):
        upper, below = lower[i * (i + 1) // 2 :], lower[(i + 1) * (i + 2) // 2 :]
        first, second = load(vector, i), load(vector, i + 1)
        for j in range(i):
            known = load(vector, j)
            first, second = first - known * upper[j], second - known * below[j]
        first *= pivots[i]
        second = (second - first * below[i]) * pivots[i + 1]
        store(vector, i, first)
        store(vector, i + 1, second)
        total += first * first + second * second
    if count % 2:
        i = count - 1
        last = (load(vector, i) - _weighted_sum(lower[i * (i + 1) // 2 :], vector, i)) * pivots[i]
        total += last * last
    return total


@routine
def _variance(fits: Variances, patch: int, query: np.ndarray, work: _Work) -> Lanes:
    """With k for the kernel at the members: φ(0) − 2 qᵀPᵀk + qᵀPᵀAPq − |L⁻¹ Π (k − APq)|²."""
    members, factors, terms = fits.systems.members[patch], fits.factors, len(fits.powers)
    unit, count = splat((1 / fits.systems.sizes[patch]) ** 2), 0
    while count < len(members) and members[count] >= 0:
        store(work.vector, count, apply(fits.formula, squared_distance(fits.positions, members[count], query), unit))
        count += 1
    for term in range(terms):
        store(work.monomials, term, monomial(fits.systems, patch, fits.powers, term, query))
    for term in range(terms):
        store(work.tail, term, _weighted_sum(factors.mixing[patch, term], work.monomials, terms))

    variance = apply(fits.formula, splat(0.0), unit)
    for term in range(terms):
        along = _weighted_sum(factors.basis[patch, term], work.vector, count)
        excess = along - _weighted_sum(fits.gram[patch, term], work.tail, terms)
        variance -= load(work.tail, term) * (along + excess)
        store(work.monomials, term, excess)
    for term in range(terms):
        tail, excess = load(work.tail, term), load(work.monomials, term)
        for i in range(count):
            removed = tail * factors.image[patch, term, i] + excess * factors.basis[patch, term, i]
            store(work.vector, i, load(work.vector, i) - removed)
    variance -= _explained(factors.lower[patch], factors.pivots[patch], work.vector, count)
    return maximum(variance, 0.0 - variance)  # it can be negative beside members that cannot determine the tail


@kernel
def _evaluate_each(fits: Variances, lanes: np.ndarray, work: _Work, variances: np.ndarray) -> None:
    for patch in range(len(lanes)):
        store(variances, patch, _variance(fits, patch, lanes[patch], work))


@kernel
def _blend(
    fits: Variances,
    constants: np.ndarray,
    level: Level,
    queries: Tree,
    cover: Cover,
    work: _Work,
    sums: np.ndarray,
) -> None:
    for patch in range(len(level.centres)):
        for column in range(constants.shape[1]):
            store(cover.values, 1 + column, splat(constants[patch, column]))
        count = find_covered(cover, level, patch, queries)
        for start in range(0, count, WIDTH):
            gather_queries(cover, queries, start, count)
            store(cover.values, 0, _variance(fits, patch, cover.query, work))
            add_weighted(cover, level, patch, start, count, sums)
