"""Slopes at the samples, from local weighted plane fits."""

from __future__ import annotations

import numpy as np

from tiledinterp.spatial.neighbourhood import Neighbourhood, Pairs, neighbour_pairs
from tiledinterp.spatial.samples import Samples

_NEIGHBOURS = 13
_FLAT = 0.02  # neighbours whose spread across is less than this share of their spread along lie on a line
_BATCH = 2**16


def estimate_gradients(samples: Samples) -> np.ndarray:
    """(n, k, width): the slope of each value column with respect to position, at each sample."""
    starts = range(0, len(samples), _BATCH)
    return np.concatenate([_fit_planes(samples, np.arange(s, min(s + _BATCH, len(samples)))) for s in starts])


def _fit_planes(samples: Samples, rows: np.ndarray) -> np.ndarray:
    """Least squares on the differences from each sample, weighted by 1/d².

    On a survey line the nearest samples say nothing of the slope across it. There we add the samples nearest
    to two probes on either side, moving the probes outward until the fit is determined.
    """
    space, centres = samples.space, samples.positions[rows]
    frames = space.frames(centres)
    if space.spherical and space.stretch is not None:
        frames = np.linalg.qr((frames @ space.stretch.T).mT)[0].mT
    pairs = neighbour_pairs(samples.tree, space, centres, Neighbourhood(_NEIGHBOURS))
    spread, trend = _moments(samples, rows, frames, pairs)
    size = samples.tree.diameter
    reach = np.full(len(rows), 1e-6 * size)
    np.maximum.at(reach, pairs.queries, np.sqrt(pairs.squared))
    flat = np.arange(len(rows))
    while True:
        scales, directions = np.linalg.eigh(spread[flat])
        weak = (scales[:, 0] <= _FLAT * scales[:, -1]) & (reach[flat] < 4 * size)
        flat, directions = flat[weak], directions[weak]
        if not len(flat):
            return (np.linalg.pinv(spread, rcond=1e-9, hermitian=True) @ trend).mT @ frames
        for direction in range(max(frames.shape[1] - 1, 1)):
            across = np.einsum("ni,niw->nw", directions[:, :, direction], frames[flat]) * reach[flat, None]
            for probes in (centres[flat] + across, centres[flat] - across):
                pairs = neighbour_pairs(samples.tree, space, probes, Neighbourhood(1))
                more_spread, more_trend = _moments(samples, rows[flat], frames[flat], pairs)
                spread[flat] += more_spread
                trend[flat] += more_trend
        reach[flat] *= 2


def _moments(samples: Samples, rows: np.ndarray, frames: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations, (m, d, d) and (m, d, k), in each sample's own frame."""
    own = rows[pairs.queries]
    offsets = samples.positions[pairs.rows] - samples.positions[own]
    squared = np.einsum("pw,pw->p", offsets, offsets)
    steps = np.einsum("piw,pw->pi", frames[pairs.queries], offsets)
    weighted = steps.T * samples.weights[pairs.rows] / np.where(squared > samples.space.slack**2, squared, np.inf)
    terms = np.concatenate([steps, samples.values[pairs.rows] - samples.values[own]], axis=1).T
    sums = np.array([[np.bincount(pairs.queries, a * b, len(rows)) for b in terms] for a in weighted])
    return sums[:, : len(weighted)].transpose(2, 0, 1), sums[:, len(weighted) :].transpose(2, 0, 1)
