"""The patches of a local fit: their kernels, their weights, and that they cover every place."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, at, clustered, hills, plane, quiet, refused

import tiledinterp as ti


@pytest.mark.parametrize("exponent", [0.25, 0.5, 0.75, 1, 1.25, 1.3, 1.5, 1.75])
@pytest.mark.parametrize("kernel", [{"kernel": "power"}, {"kernel": "multiquadric", "epsilon": 0.3}])
def test_patches_that_hold_all_samples_equal_the_global_fit(kernel, exponent):
    coords, places = np.split(np.random.default_rng(0).uniform(0, 100, (90, 2)), [40])
    local, whole = (
        at(kind(**kernel, exponent=exponent), coords, hills(coords), places) for kind in (ti.LocalRBF, ti.RBF)
    )
    assert_same(local, whole, 1e-9)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_biweights_pass_through_the_samples_and_keep_a_plane(ndim):
    method, coords = ti.LocalRBF(kernel="cubic", blending="biweight"), clustered(ndim, 900)
    places = np.random.default_rng(0).uniform(-50, 150, (300, ndim))
    with quiet():
        assert_same(at(method, coords, hills(coords), coords), hills(coords), 1e-6)
        assert_same(at(method, coords, plane(coords), places), plane(places), 1e-6)


def test_biweights_are_continuous_and_differ_from_wendlands():
    coords = clustered(count=3000)
    soft, usual = (
        ti.LocalRBF(blending=name).fit(ti.Points(coords, hills(coords))) for name in ("biweight", "wendland")
    )
    coarse, fine = (np.linspace((-20, 10), (120, 80), count) for count in (3001, 30_001))
    assert np.abs(np.diff(soft.predict(fine))).max() < 0.12 * np.abs(np.diff(soft.predict(coarse))).max()
    assert np.abs(soft.predict(coarse) - usual.predict(coarse)).max() > 1e-6
    with refused("blending.*biweight"):
        ti.LocalRBF(blending="soft")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    longitude=st.floats(-180, 180),
    latitude=st.floats(-90, 90),
    width=st.sampled_from([1e-4, 0.1, 30, 180]),
    anisotropy=st.sampled_from([None, (30, 3), (100, 0.2)]),
    has_heights=st.booleans(),
)
def test_biweights_cover_the_sphere(longitude, latitude, width, anisotropy, has_heights):
    random = np.random.default_rng(0)

    def scattered(count, spread):
        coords = [longitude, latitude, 0] + spread * random.uniform(-1, 1, (count, 3)) * [1, 1, 1e4]
        coords[:, 0] = (coords[:, 0] + 180) % 360 - 180
        coords[:, 1] = np.degrees(np.arcsin(np.sin(np.radians(coords[:, 1]))))
        return coords[:, : 2 + has_heights]

    coords = scattered(400, width)
    places = np.vstack([coords, scattered(300, 2 * width), scattered(30, 180)])
    method = ti.LocalRBF(kernel="linear", blending="biweight", anisotropy=anisotropy)
    with quiet():
        assert_same(at(method, coords, np.full(len(coords), 7.0), places, crs=4326), np.full(len(places), 7.0))
