"""The search for neighbours, against SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from tiledinterp.spatial.closest import nearest_one
from tiledinterp.spatial.neighbourhood import count_within, nearest_rows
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


@given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 2000), st.booleans())
def test_the_nearest_one_is_that_of_scipy(seed, width, count, ordered):
    random = np.random.default_rng(seed)
    tree, _ = build_tree(np.round(random.uniform(0, 7, (count, width)), 1))
    queries = random.uniform(-3, 10, (201, width))
    rows, distances = nearest_one(tree, queries, ordered)
    np.testing.assert_allclose(distances, KDTree(tree.positions).query(queries)[0], atol=1e-12)
    np.testing.assert_allclose(distances, np.linalg.norm(tree.positions[rows] - queries, axis=1), atol=1e-12)


@given(st.integers(0, 99), st.integers(1, 4), st.floats(0, 12), st.sampled_from([1, 2, 65, 2000]))
def test_counts_in_balls_are_those_of_scipy_until_they_are_enough(seed, width, radius, enough):
    random = np.random.default_rng(seed)
    tree, _ = build_tree(random.uniform(0, 2, (2000, width)) ** 3)
    centres = np.sort(random.uniform(-1, 9, (201, width)), axis=0)
    expected = KDTree(tree.positions).query_ball_point(centres, radius, return_length=True)
    found = count_within(tree, centres, radius, enough)
    np.testing.assert_array_equal(np.minimum(found, enough), np.minimum(expected, enough))
