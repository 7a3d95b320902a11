"""The compiled loop that evaluates fitted patches and blends them."""

from __future__ import annotations

from typing import Any

import numpy as np

from tiledinterp.jit.compiler import apply, kernel
from tiledinterp.jit.lanes import WIDTH, load, maximum, splat, sqrt, store
from tiledinterp.solvers.batched import Solutions, Systems
from tiledinterp.spatial.packets import aligned_rows
from tiledinterp.spatial.tree import MAX_DEPTH, Tree, scan_ball
from tiledinterp.spatial.walk import squared_distance


def blend(
    formula: Any,
    positions: np.ndarray,
    centres: np.ndarray,
    radius: float,
    systems: Systems,
    solutions: Solutions,
    powers: np.ndarray,
    queries: Tree,
    sums: np.ndarray,
) -> None:
    """Add each patch's weight, and its weighted values, to `sums` (m, 1 + k) at the `queries` that it covers."""
    indices = np.empty(MAX_DEPTH, dtype=np.int64), np.empty(len(sums) + 1, dtype=np.int64)
    rows = aligned_rows(centres.shape[1]), aligned_rows(sums.shape[1])
    _blend(formula, positions, centres, radius, systems, solutions, powers, queries, (*indices, *rows), sums)


@kernel
def _blend(
    formula: Any,
    positions: np.ndarray,
    centres: np.ndarray,
    radius: float,
    systems: Systems,
    solutions: Solutions,
    powers: np.ndarray,
    queries: Tree,
    scratch: tuple[np.ndarray, ...],
    sums: np.ndarray,
) -> None:
    stack, covered, query, values = scratch
    members, width, columns = systems.members, positions.shape[1], sums.shape[1] - 1
    for patch in range(len(centres)):
        count = scan_ball(queries, centres[patch], radius, stack, covered, len(covered))
        coefficients, inverse_size = solutions.coefficients[patch], 1 / systems.sizes[patch]
        for start in range(0, count, WIDTH):
            for lane in range(WIDTH):
                for axis in range(width):
                    query[axis, lane] = queries.positions[covered[min(start + lane, count - 1)], axis]
            for column in range(columns):
                store(values, column, splat(0.0))
            first = splat(0.0)
            for member in range(members.shape[1]):
                if members[patch, member] < 0:
                    break
                radial = apply(
                    formula, squared_distance(positions, members[patch, member], query), splat(inverse_size**2)
                )
                first += radial * coefficients[0, member]
                for column in range(1, columns):
                    store(values, column, load(values, column) + radial * coefficients[column, member])
            store(values, 0, first)
            for term in range(len(powers)):
                monomial = splat(1.0)
                for axis in range(width):
                    for _ in range(powers[term, axis]):
                        monomial *= (load(query, axis) - systems.origins[patch, axis]) * inverse_size
                for column in range(columns):
                    store(values, column, load(values, column) + monomial * solutions.trends[patch, column, term])
            r = sqrt(squared_distance(centres, patch, query)) / radius
            rest = maximum(1.0 - r, 0.0)
            store(values, columns, rest * rest * rest * rest * (4.0 * r + 1.0))
            for lane in range(min(WIDTH, count - start)):
                sums[covered[start + lane], 0] += values[columns, lane]
                for column in range(columns):
                    sums[covered[start + lane], 1 + column] += values[columns, lane] * values[column, lane]
