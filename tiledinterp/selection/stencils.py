"""Small kriging systems around single places, for predicting one value and its variance at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tiledinterp.methods.radial import Covariance
from tiledinterp.resources import in_parallel, pieces
from tiledinterp.solvers.batched import Systems, flatness, solve_systems
from tiledinterp.solvers.polynomials import exponents
from tiledinterp.spatial.index import Index, halving
from tiledinterp.spatial.neighbourhood import Neighbourhood, nearest_rows
from tiledinterp.spatial.patches import probe_steps
from tiledinterp.spatial.samples import Rows
from tiledinterp.spatial.space import Space

# Queries are nudged by this share of the spacing, so that on a lattice no two samples tie.
NUDGE = 1e-6 * np.array([0.7548, 0.5698, 0.3247, 0.1673])
_CONE = 0.95  # the cosine of the angle within which a sample is on the line


class Cuts(NamedTuple):
    """What is left out around each of m places."""

    holes: np.ndarray
    """(m,): a radius, or −1 to keep even a sample at the place."""
    lines: np.ndarray
    """(m, width): the unit direction of a survey line to leave out, or zeros."""
    reach: np.ndarray
    """(m,): the least radius of the rings of probes."""

    @classmethod
    def none(cls, count: int, width: int) -> Cuts:
        return cls(np.full(count, -1.0), np.zeros((count, width)), np.zeros(count))


class Stencils(NamedTuple):
    """For each of m places: the place itself, and then the samples around it, nearest first."""

    positions: np.ndarray
    """(m, n, width), from the place."""
    values: np.ndarray
    """(m, n, k)."""
    weights: np.ndarray
    """(m, n), with 0 in the padding at the end."""

    @classmethod
    def around(
        cls, index: Index, places: Rows, cuts: Cuts, count: int, rings: tuple[float, ...], length: float
    ) -> Stencils:
        """The `count` nearest samples, and those nearest to `rings` of probes, less the `cuts`.

        `length` is of the order of the data's spacing. Successive places should be close.
        """

        def gather(part: slice) -> Stencils:
            return _gather(
                index,
                Rows(*(array[part] for array in places)),
                Cuts(*(array[part] for array in cuts)),
                count,
                rings,
                length,
            )

        parts = in_parallel(
            lambda part: halving(gather, part.stop - part.start, part.start), pieces(len(cuts.holes), 1024)
        )
        return cls(*map(np.concatenate, zip(*(stencils for part in parts for stencils in part), strict=True)))

    def solve(
        self, covariance: Covariance, space: Space, stretch: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each place's value minus its prediction (m, k), and the kriging variance of that (m,); NaN if undetermined.

        With the cardinal function λ of the place, these are λ·f / λ₀ and 1 / λ₀, as in Rippa's formula.
        """
        powers = exponents(space.width, covariance.degree)

        def cardinals(part: slice) -> np.ndarray:
            positions, weights = (
                self.positions[part] if stretch is None else self.positions[part] @ stretch.T,
                self.weights[part],
            )
            members = np.where(weights > 0, np.arange(weights.size).reshape(weights.shape), -1)
            sizes = np.abs(positions).max(axis=(1, 2))
            systems = Systems(members, np.zeros((len(members), space.width)), np.where(sizes > 0, sizes, 1.0))
            rows = Rows(positions.reshape(-1, space.width), np.empty((1, 1)), np.where(weights > 0, weights, 1).ravel())
            return solve_systems(
                covariance.formula, rows, covariance.smoothing, systems, powers, flatness(space), True
            )[0][:, 0]

        shares = np.concatenate(in_parallel(cardinals, pieces(len(self.weights), 256)))
        own = np.where(shares[:, 0] > 1e-9 * np.abs(shares).max(axis=1), shares[:, 0], np.nan)
        differences = self.values - self.values[:, 1:2] * (covariance.degree >= 0)
        return np.einsum("mn,mnk->mk", shares, differences) / own[:, None], 1 / own


def _gather(index: Index, places: Rows, cuts: Cuts, count: int, rings: tuple[float, ...], length: float) -> Stencils:
    space, centres = index.space, places.positions
    nudged = centres + length * NUDGE[: space.width]
    local = index.around(nudged, Neighbourhood(count))
    near = nearest_rows(local.tree, nudged, count)
    found = [local.pick(near)]
    distances = np.sort(np.linalg.norm(found[0].positions - centres[:, None], axis=2), axis=1)
    reach = np.maximum(cuts.reach, distances[:, distances.shape[1] // 2])
    probes = (nudged[:, None] + reach[:, None, None] * probe_steps(space, centres, rings)).reshape(-1, space.width)
    local = index.around(probes, Neighbourhood(1))
    far = nearest_rows(local.tree, probes, 1).reshape(len(centres), -1)
    found.append(local.pick(far))
    positions, values, weights = (np.concatenate(parts, axis=1) for parts in zip(*found, strict=True))

    each, keys = np.arange(len(centres))[:, None], np.linalg.norm(positions - nudged[:, None], axis=2)
    order = np.argsort(keys, axis=1)
    unwanted = np.diff(keys[each, order], prepend=-1) == 0  # found twice
    steps = positions[each, order] - centres[:, None]
    lengths = np.linalg.norm(steps, axis=2)
    unwanted |= (lengths <= cuts.holes[:, None]) | (
        np.abs(np.einsum("mnw,mw->mn", steps, cuts.lines)) > _CONE * lengths
    )
    last = np.argsort(unwanted, axis=1, kind="stable")
    order, kept = order[each, last], ~unwanted[each, last]
    spare = ((0, 0), (0, count + far.shape[1] - order.shape[1]))  # so that all parts have one shape
    columns = (
        (positions[each, order] - centres[:, None]) * kept[..., None],
        values[each, order],
        weights[each, order] * kept,
    )
    firsts = np.zeros_like(centres), places.values, places.weights
    return Stencils(
        *(
            np.pad(np.concatenate([first[:, None], rest], axis=1), (*spare, (0, 0))[: rest.ndim])
            for first, rest in zip(firsts, columns, strict=True)
        )
    )
