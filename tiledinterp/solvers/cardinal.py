"""A preconditioner for kernel systems, from local cardinal functions in a coarse-to-fine order.

Each sample gets the small expansion that is 1 there and 0 at its nearest neighbours among the samples before
it. These are nearly orthogonal under A, because near samples screen far ones. Normalised, they are the rows of
a sparse G with GᵀG ≈ A⁻¹.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tiledinterp.resources import in_parallel, pieces
from tiledinterp.solvers.batched import Systems, solve_systems
from tiledinterp.solvers.polynomials import exponents
from tiledinterp.solvers.system import System
from tiledinterp.spatial.neighbourhood import nearest_rows
from tiledinterp.spatial.thinning import coarse_to_fine
from tiledinterp.spatial.tree import Tree, build_tree

_GROWTH = 1.4  # of the sets that are searched; the later samples in a set are discarded as neighbours


def cardinal_factor(system: System, neighbours: int, degree: int) -> sparse.csr_array:
    """G, with about `neighbours` entries per row. Its rows are orthogonal to polynomials up to `degree`."""
    samples, order = system.samples, coarse_to_fine(system.samples.tree)
    rank, powers = np.argsort(order), exponents(samples.space.width, degree)
    stops = [min(neighbours, len(order))]
    while stops[-1] < len(order):
        stops.append(min(int(stops[-1] * _GROWTH), len(order)))
    blocks = []
    for start, stop in zip([0, *stops], stops, strict=False):
        known, own = np.sort(order[:stop]), np.sort(order[start:stop])
        tree, rows = build_tree(samples.positions[known])

        def cardinals(
            part: slice, tree: Tree = tree, known: np.ndarray = known[rows], own: np.ndarray = own
        ) -> sparse.csr_array:
            origins = samples.positions[own[part]]
            near = known[nearest_rows(tree, origins, neighbours, ordered=True)]
            members = np.column_stack([own[part], np.where(rank[near] < rank[own[part], None], near, -1)])
            members = np.take_along_axis(members, np.argsort(members < 0, axis=1, kind="stable"), axis=1)
            sizes = np.abs(samples.positions[near[:, 0]] - origins).sum(axis=1) + 1e-6 * samples.tree.diameter
            systems = Systems(members, origins, sizes)
            weights = solve_systems(system.formula, samples, system.smoothing, systems, powers, 1e-10, True)[0][:, 0]
            weights /= np.sqrt(np.where(weights[:, :1] > 0, weights[:, :1], np.inf))
            starts = np.concatenate([[0], np.cumsum((members >= 0).sum(axis=1))]).astype(np.int32)
            entries = weights[members >= 0], members[members >= 0].astype(np.int32), starts
            return sparse.csr_array(entries, shape=(len(members), len(order)))

        blocks += in_parallel(cardinals, pieces(len(own), 2**13))
    return sparse.vstack(blocks, format="csr")
