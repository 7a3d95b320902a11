"""Many small radial basis systems, sixteen at a time, one per lane.

The algebra is that of `dense`: project the tail out, then factorise by Cholesky. A sample whose pivot is lost
in rounding is left out of its system, and shows in the residual.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.jit.compiler import apply_to_rows, inline, kernel, routine
from tiledinterp.jit.lanes import WIDTH, Lanes, load, maximum, some, splat, sqrt, store, where
from tiledinterp.spatial.packets import aligned_rows
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.space import Space


class Systems(NamedTuple):
    """Small systems on subsets of some samples."""

    members: np.ndarray
    """(m, n): the rows of the samples in each system, padded at the end with −1."""
    origins: np.ndarray
    """(m, width): the origin of each system's polynomial."""
    sizes: np.ndarray
    """(m,): a length that is typical of each."""


class Solutions(NamedTuple):
    """Of `Systems`."""

    coefficients: np.ndarray
    """λ: (m, k, n)."""
    trends: np.ndarray
    """μ: (m, k, terms), for monomials of (position − origin) / size."""
    residuals: np.ndarray
    """(m, k): the largest at every eighth sample and at any that was left out."""


class Factors(NamedTuple):
    """What is left of solving `Systems`. With A for the kernel matrix, and Π for the projection that removes P."""

    lower: np.ndarray
    """(m, n (n + 1) / 2): the Cholesky factor of Π A Π + c PPᵀ, row by row. Its diagonal is in `pivots`."""
    pivots: np.ndarray
    """(m, n): reciprocals, or 0."""
    basis: np.ndarray
    """(m, terms, n): P, the tail at the members, orthonormal."""
    image: np.ndarray
    """(m, terms, n): A P."""
    mixing: np.ndarray
    """(m, terms, terms): the columns of P as sums of monomials."""

    @classmethod
    def room(cls, count: int, size: int, terms: int) -> Factors:
        """For `count` systems with so many members at most."""
        shapes = (size * (size + 1) // 2,), (size,), (terms, size), (terms, size), (terms, terms)
        return cls(*(np.zeros((count, *shape)) for shape in shapes))


class _Work(NamedTuple):
    positions: np.ndarray  # (n, width, 16), from the origin
    active: np.ndarray  # 1, or 0 in padding
    nugget: np.ndarray
    values: np.ndarray
    matrix: np.ndarray  # the lower triangle, row by row
    basis: np.ndarray  # P, orthonormal
    mixing: np.ndarray  # P's columns as sums of monomials
    image: np.ndarray  # A P
    update: np.ndarray
    pivots: np.ndarray  # reciprocals, or 0
    vector: np.ndarray
    row: np.ndarray
    small: np.ndarray


def flatness(space: Space) -> float:
    """For `solve_systems`. On the sphere, the bulge of a patch must not pass for a third dimension."""
    return 1e-2 if space.spherical and space.width == 3 else 1e-6


def solve_systems(
    formula: Any,
    samples: Samples | Rows,
    smoothing: float,
    systems: Systems,
    powers: np.ndarray,
    flat: float,
    cardinal: bool,
    factors: Factors | None = None,
    checked: bool = False,
) -> Solutions:
    """Solve `systems` with the monomials `powers`, dropping those that vary by less than `flat` on the members.

    The right-hand sides are the samples' values or, if `cardinal`, 1 at the first member and 0 at the others.
    Any `factors` are filled. Only if they are `checked` are there residuals, which take a tenth of the time.
    """
    (count, size), terms = systems.members.shape, len(powers)
    columns, padded = 1 if cardinal else samples.values.shape[1], size + 1
    shapes = [
        (padded, samples.positions.shape[1]),
        (padded,),
        (padded,),
        (columns, padded),
        (padded * (padded + 1) // 2,),
    ]
    shapes += [
        (terms, padded),
        (terms, terms),
        (terms, padded),
        (terms, padded),
        (padded,),
        (padded,),
        (padded,),
        (terms + 2,),
    ]
    work = _Work(*(aligned_rows(math.prod(shape)).reshape(*shape, WIDTH) for shape in shapes))
    solutions = Solutions(
        np.zeros((count, columns, size)), np.empty((count, columns, terms)), np.zeros((count * checked, columns))
    )
    factors = factors or Factors.room(0, 0, 0)
    data = samples.positions, samples.values, samples.weights
    order = np.argsort((systems.members >= 0).sum(axis=1), kind="stable")  # sixteen cost as much as their largest
    _solve_all(formula, *data, float(smoothing), systems, order, powers, flat, cardinal, work, solutions, factors)
    return solutions


@inline
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> Lanes:
    result = splat(0.0)
    for index in range(count):
        result += load(a, index) * load(b, index)
    return result


@inline
def _subtract(target: np.ndarray, factor: Lanes, source: np.ndarray, count: int) -> None:
    for index in range(count):
        store(target, index, load(target, index) - factor * load(source, index))


@inline
def _scale(target: np.ndarray, factor: Lanes, count: int) -> None:
    for index in range(count):
        store(target, index, load(target, index) * factor)


@inline
def _kernel_row(formula: Any, positions: np.ndarray, i: int, count: int, unit: Lanes, row: np.ndarray) -> None:
    """Fill `row` with the kernel between member i and the first `count`."""
    own = positions[i]
    for j in range(count):
        squared = splat(-0.0)
        for axis in range(4):  # a constant, so that the compiler unrolls it
            if axis < len(own):
                step = load(own, axis) - load(positions, (j, axis))
                squared += step * step
        store(row, j, squared)
    apply_to_rows(formula, row, count, unit)


@routine
def _orthonormalise(work: _Work, count: int, powers: np.ndarray, inverse_size: Lanes, flat: float) -> None:
    basis, mixing, terms = work.basis, work.mixing, len(powers)
    members = _dot(work.active, work.active, count)
    for term in range(terms):
        for i in range(count):
            monomial = load(work.active, i)
            for axis in range(powers.shape[1]):
                for _ in range(powers[term, axis]):
                    monomial *= load(work.positions, (i, axis)) * inverse_size
            store(basis, (term, i), monomial)
        for other in range(terms):
            store(mixing, (term, other), splat(other == term))
        for step in range(2 * term):  # Gram and Schmidt, twice
            share = _dot(basis[term], basis[step % term], count)
            _subtract(basis[term], share, basis[step % term], count)
            _subtract(mixing[term], share, mixing[step % term], terms)
        squared = _dot(basis[term], basis[term], count)
        factor = where(squared > members * (flat * flat), 1.0 / sqrt(squared), 0.0)
        _scale(basis[term], factor, count)
        _scale(mixing[term], factor, terms)


@inline
def _add_row_product(row: np.ndarray, i: int, vector: np.ndarray, product: np.ndarray) -> None:
    """Add what row i of a lower triangle, and its mirror image, give to the `product` with a `vector`."""
    own = load(vector, i)
    total = load(row, i) * own
    for j in range(i):
        entry = load(row, j)
        total += entry * load(vector, j)
        store(product, j, load(product, j) + entry * own)
    store(product, i, total)


@routine
def _assemble(formula: Any, work: _Work, count: int, unit: Lanes) -> Lanes:
    """Fill the matrix with Π A Π + c PPᵀ, and return c."""
    basis, image, update, largest = work.basis, work.image, work.update, splat(1e-300)
    for i in range(count):
        row = work.matrix[i * (i + 1) // 2 :]
        _kernel_row(formula, work.positions, i, i + 1, unit, row)
        is_active = load(work.active, i)
        for j in range(i + 1):
            entry = load(row, j) * (is_active * load(work.active, j))
            largest = maximum(largest, maximum(entry, 0.0 - entry))
            store(row, j, entry)
        store(row, i, load(row, i) + load(work.nugget, i))
        for term in range(len(basis)):
            _add_row_product(row, i, basis[term], image[term])
    largest = where(largest > 1e-300, largest, 1.0)
    for term in range(len(basis)):
        for i in range(count):
            store(update, (term, i), load(image, (term, i)) - 0.5 * largest * load(basis, (term, i)))
        for other in range(len(basis)):
            _subtract(update[term], 0.5 * _dot(basis[other], image[term], count), basis[other], count)
    for i in range(count):
        row = work.matrix[i * (i + 1) // 2 :]
        for term in range(len(basis)):
            own, mixed = load(basis, (term, i)), load(update, (term, i))
            for j in range(i + 1):
                store(row, j, load(row, j) - own * load(update, (term, j)) - mixed * load(basis, (term, j)))
    return largest


@inline
def _reciprocal_root(pivot: Lanes, floor: Lanes) -> Lanes:
    return where(pivot > floor, 1.0 / sqrt(pivot), 0.0)


@inline
def _finish_pair(row: np.ndarray, j: int, first: Lanes, second: Lanes, between: Lanes, pivots: np.ndarray) -> None:
    """Store entries j and j + 1 of a `row` of the factor, given the entry `between` those two columns."""
    first *= load(pivots, j)
    store(row, j, first)
    store(row, j + 1, (second - first * between) * load(pivots, j + 1))


@inline
def _four_rows(matrix: np.ndarray, pivots: np.ndarray, i: int) -> None:
    """Their columns before i. The rows above no longer fit the nearest cache, and are read once for all four."""
    one, two = matrix[i * (i + 1) // 2 :], matrix[(i + 1) * (i + 2) // 2 :]
    three, four = matrix[(i + 2) * (i + 3) // 2 :], matrix[(i + 3) * (i + 4) // 2 :]
    for j in range(0, i, 2):
        left, right = matrix[j * (j + 1) // 2 :], matrix[(j + 1) * (j + 2) // 2 :]
        a, b, c, d = load(one, j), load(one, j + 1), load(two, j), load(two, j + 1)
        e, f, g, h = load(three, j), load(three, j + 1), load(four, j), load(four, j + 1)
        for k in range(j):
            first, second = load(left, k), load(right, k)
            a, b = a - load(one, k) * first, b - load(one, k) * second
            c, d = c - load(two, k) * first, d - load(two, k) * second
            e, f = e - load(three, k) * first, f - load(three, k) * second
            g, h = g - load(four, k) * first, h - load(four, k) * second
        between = load(right, j)
        _finish_pair(one, j, a, b, between, pivots)
        _finish_pair(two, j, c, d, between, pivots)
        _finish_pair(three, j, e, f, between, pivots)
        _finish_pair(four, j, g, h, between, pivots)


@routine
def _factorise(matrix: np.ndarray, pivots: np.ndarray, count: int, floor: Lanes) -> None:
    """Cholesky in blocks of 4 × 2, or of 2 × 2 at the diagonal and in the last rows. `count` is even."""
    for i in range(0, count, 2):
        done = i // 4 * 4 if i < count // 4 * 4 else 0  # columns
        if done == i > 0:
            _four_rows(matrix, pivots, i)
        upper, lower = matrix[i * (i + 1) // 2 :], matrix[(i + 1) * (i + 2) // 2 :]
        for j in range(done, i + 1, 2):
            left, right = matrix[j * (j + 1) // 2 :], matrix[(j + 1) * (j + 2) // 2 :]
            a, b, c, d = load(upper, j), load(upper, j + 1), load(lower, j), load(lower, j + 1)
            for k in range(j):
                up, down, first, second = load(upper, k), load(lower, k), load(left, k), load(right, k)
                a, b, c, d = a - up * first, b - up * second, c - down * first, d - down * second
            if j == i:
                store(pivots, i, _reciprocal_root(a, floor))
                c *= load(pivots, i)
                store(pivots, i + 1, _reciprocal_root(d - c * c, floor))
                store(lower, j, c)
            else:
                _finish_pair(upper, j, a, b, load(right, j), pivots)
                _finish_pair(lower, j, c, d, load(right, j), pivots)


@routine
def _substitute(work: _Work, values: np.ndarray, count: int) -> None:
    """Leave λ in `work.vector`, and the tail's weights in the orthonormal basis in `work.small`."""
    vector, basis = work.vector, work.basis
    for i in range(count):
        store(vector, i, load(values, i))
    for step in range(2 * len(basis)):
        _subtract(vector, _dot(vector, basis[step % len(basis)], count), basis[step % len(basis)], count)
    for i in range(count):
        store(vector, i, (load(vector, i) - _dot(work.matrix[i * (i + 1) // 2 :], vector, i)) * load(work.pivots, i))
    for i in range(count - 1, -1, -1):
        store(vector, i, load(vector, i) * load(work.pivots, i))
        _subtract(vector, load(vector, i), work.matrix[i * (i + 1) // 2 :], i)
    for term in range(len(basis)):
        _subtract(vector, _dot(vector, basis[term], count), basis[term], count)
    for term in range(len(basis)):
        store(work.small, term, _dot(basis[term], values, count) - _dot(work.image[term], vector, count))


@routine
def _residual(formula: Any, work: _Work, values: np.ndarray, count: int, unit: Lanes) -> Lanes:
    worst = splat(0.0)
    for i in range(count):
        if i % 8 == 0 or some((load(work.pivots, i) <= 0.0) & (load(work.active, i) > 0.0)):
            error = load(work.nugget, i) * load(work.vector, i) - load(values, i)
            _kernel_row(formula, work.positions, i, count, unit, work.row)
            error += _dot(work.row, work.vector, count) * load(work.active, i)
            for term in range(len(work.basis)):
                error += load(work.basis, (term, i)) * load(work.small, term)
            worst = maximum(worst, maximum(error, 0.0 - error))
    return worst


@inline
def _keep(work: _Work, lane: int, count: int, factors: Factors, system: int) -> None:
    for entry in range(count * (count + 1) // 2):
        factors.lower[system, entry] = work.matrix[entry, lane]
    for i in range(count):
        factors.pivots[system, i] = work.pivots[i, lane]
    for term in range(len(work.basis)):
        for i in range(count):
            factors.basis[system, term, i] = work.basis[term, i, lane]
            factors.image[system, term, i] = work.image[term, i, lane]
        for other in range(len(work.basis)):
            factors.mixing[system, term, other] = work.mixing[term, other, lane]


@kernel
def _solve_all(
    formula: Any,
    positions: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    smoothing: float,
    systems: Systems,
    order: np.ndarray,
    powers: np.ndarray,
    flat: float,
    cardinal: bool,
    work: _Work,
    solutions: Solutions,
    factors: Factors,
) -> None:
    members, terms, small = systems.members, len(powers), work.small
    for start in range(0, len(members), WIDTH):
        count: Any = np.intp(0)  # with a literal, Numba would compile every routine below twice
        used = min(WIDTH, len(members) - start)
        for lane in range(WIDTH):
            system = order[start + min(lane, used - 1)]
            small[terms, lane] = 1 / systems.sizes[system]
            for i in range(len(work.active)):
                row = members[system, i] if i < members.shape[1] else -1
                present = row >= 0
                count = max(count, (i + 2) // 2 * 2 * present)
                work.active[i, lane], work.nugget[i, lane] = present, present * smoothing / weights[row]
                for axis in range(positions.shape[1]):
                    work.positions[i, axis, lane] = present * (positions[row, axis] - systems.origins[system, axis])
                for column in range(len(work.values)):
                    work.values[column, i, lane] = present * (1.0 * (i == 0) if cardinal else values[row, column])
        inverse_size = load(small, terms)
        unit = inverse_size * inverse_size
        _orthonormalise(work, count, powers, inverse_size, flat)
        _factorise(work.matrix, work.pivots, count, 4e-16 * _assemble(formula, work, count, unit))
        for lane in range(used if len(factors.lower) else 0):
            _keep(work, lane, min(count, members.shape[1]), factors, order[start + lane])
        for column in range(len(work.values)):
            _substitute(work, work.values[column], count)
            if len(solutions.residuals):
                store(small, terms + 1, _residual(formula, work, work.values[column], count, unit))
            for lane in range(used):
                system = order[start + lane]
                for i in range(min(count, members.shape[1])):
                    solutions.coefficients[system, column, i] = work.vector[i, lane]
                for term in range(0 if cardinal else terms):
                    share = 0.0
                    for other in range(terms):
                        share += small[other, lane] * work.mixing[other, term, lane]
                    solutions.trends[system, column, term] = share
                if len(solutions.residuals):
                    solutions.residuals[system, column] = small[terms + 1, lane]
