"""No sample beyond the reach of a tile can change its values."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import clustered, hills, quiet

import tiledinterp as ti
from tiledinterp.engine.settling import settled
from tiledinterp.methods.registry import parse_spec
from tiledinterp.spatial.reach import grown, note_tile, noting_reach, overlap, places

SPECS = [
    "local-rbf:kernel=linear,neighbors=8",
    "local-rbf:kernel=linear,neighbors=8,blending=biweight",
    "local-rbf:kernel=linear,neighbors=16,blending=biweight,blocks=2",
    "shepard:neighbors=5",
    "average:neighbors=30",
    "nearest",
    "kernel",
]
# The number of axes, the scale and the origin of the coordinates, the CRS, and an anisotropy.
SPACES = [
    (1, 1, 0, None, None),
    (2, 1, 0, None, None),
    (2, 1, 0, None, (30, 3)),
    (2, 0.2, (170, 60), 4326, None),
    (2, 0.01, (-40, -20), 4326, (120, 2)),
    (3, 1, 0, None, None),
]


def tile_and_reach(method, points, axes, fence):
    with noting_reach(fence) as reach:
        values = method.fit(points).fill(axes)
        note_tile(axes, points.crs)
    return values, reach.boxes(margin=1e-6), grown(np.concatenate(reach.parts), 1e-6)


@pytest.mark.parametrize("spec", SPECS)
@settings(max_examples=20, phases=[Phase.generate])
@given(space=st.sampled_from(SPACES), seed=st.integers(0, 9999), size=st.sampled_from([0.5, 3, 10]))
def test_samples_beyond_the_reach_do_not_matter(spec, space, seed, size):
    (ndim, scale, origin, crs, anisotropy), random = space, np.random.default_rng(seed)
    coords = np.vstack([clustered(ndim, 6000, seed), random.uniform(0, 100, (5000 * (seed % 3), ndim))])
    others = np.vstack([clustered(ndim, 2000, seed + 1), random.uniform(-30, 130, (200, ndim))])
    corner = coords[random.integers(len(coords))] if seed % 2 else random.uniform(-5, 100, ndim)
    axes = list((origin + scale * (corner + np.linspace(0, size, 6)[:, None])).T)

    def points_at(coords):
        return ti.Points(origin + scale * coords, hills(coords) + np.sin(1e4 * coords[:, 0]), crs=crs)

    def are_within(coords, box):
        at = places(origin + scale * coords, points.crs)
        return np.all((box[0] <= at) & (at <= box[1]), axis=1)

    spec = spec.replace("blocks=2", f"blocks={2 * scale}")
    if anisotropy:
        spec += f"{',' if ':' in spec else ':'}anisotropy={anisotropy[0]}/{anisotropy[1]}"
    with quiet():
        method = settled(parse_spec(spec).fit(points := points_at(coords)), ["value"]).method
        at = places(points.coords, points.crs)
        fence = np.array([at.min(axis=0), at.max(axis=0)])
        values, (anywhere, fenced), parts = tile_and_reach(method, points, axes, fence)
        for changed in (
            coords[overlap(grown(at[:, None], 0), parts)],
            coords[are_within(coords, fenced)],
            np.vstack(
                [coords[are_within(coords, fenced)], others[are_within(others, fence) & ~are_within(others, fenced)]]
            ),
            np.vstack([coords[are_within(coords, anywhere)], others[~are_within(others, anywhere)]]),
        ):
            # A weighted mean records no frame, and on the sphere its anisotropy holds at the samples' centre.
            if len(changed) > 30 and (hasattr(method, "frame") or not (crs and anisotropy)):
                np.testing.assert_allclose(method.fit(points_at(changed)).fill(axes), values, rtol=0, atol=1e-7)
