"""The search for neighbours, against SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from tiledinterp.spatial.neighbourhood import nearest_rows
from tiledinterp.spatial.tree import build_tree


@given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 40), st.booleans())
def test_the_nearest_rows_are_those_of_scipy(seed, width, count, on_a_lattice):
    positions, queries = np.random.default_rng(seed).uniform(0, 7, (2, 2000, width))
    if on_a_lattice:  # where many tie
        positions, queries = np.round(positions, 1), np.round(queries, 1)
    tree, _ = build_tree(positions)
    rows = nearest_rows(tree, queries, count)
    distances = np.sort(np.linalg.norm(tree.positions[rows] - queries[:, None], axis=2), axis=1)
    np.testing.assert_allclose(distances, KDTree(positions).query(queries, range(1, count + 1))[0], atol=1e-12)
    assert all(len(set(found)) == count for found in rows)
