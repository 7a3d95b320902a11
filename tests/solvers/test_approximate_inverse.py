"""The smoother of maps, against dense algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import hills

import tiledinterp as ti
from tiledinterp.solvers.multigrid import diagonals, footprints
from tiledinterp.solvers.multigrid.approximate_inverse import Factor


def dense(stencil, offsets, entries):
    bands = [stencil.nodes(band)[: stencil.size - offset] for offset, band in zip(offsets, entries, strict=True)]
    return sparse.diags_array(bands, offsets=offsets.tolist(), shape=(stencil.size,) * 2).toarray()


@given(st.integers(0, 99), st.integers(5, 12), st.integers(5, 12), st.integers(2, 3), st.sampled_from([1, 1e3, 1e6]))
def test_each_row_solves_its_block_and_the_whole_stays_below_the_inverse(seed, rows, columns, width, weight):
    random, shape = np.random.default_rng(seed), (1, rows, columns)
    stencil = diagonals.assemble(shape, [(1.0, [sparse.eye_array(n, format="csr") for n in shape])], (1, width, width))
    axes = zip(shape, (1, width, width), strict=True)
    windows = [(random.integers(nodes - wide + 1, size=40), random.random((40, wide))) for nodes, wide in axes]
    footprints.add_normal_matrix(shape, windows, np.full(40, float(weight)), stencil)
    upper = dense(stencil, stencil.offsets, stencil.diagonals)
    matrix = upper + np.triu(upper, 1).T

    factor = dense(stencil, *Factor.of(stencil, columns))
    product = factor @ matrix
    np.testing.assert_allclose(np.triu(product * (factor != 0), 1), 0, atol=1e-9 * weight**0.5)
    assert 0.5 < np.linalg.eigvalsh(product @ factor.T).max() <= 1 + 1e-9


def test_little_smoothing_on_lines_takes_few_iterations(monkeypatch):
    monkeypatch.setattr("tiledinterp.solvers.multigrid.regularised.MAX_ITERATIONS", 25)
    x, y = np.meshgrid(np.linspace(0, 100, 900), np.arange(1.2, 100, 2.7))
    coords = np.column_stack([x.ravel(), y.ravel() + 0.3 * np.sin(x.ravel())])
    method = ti.Inverse(weights="bilinear", smoothing=0.04)
    assert not method.fit(ti.Points(coords, hills(coords)), ti.Grid((0, 100, 0, 100), 1 / 3)).notices
