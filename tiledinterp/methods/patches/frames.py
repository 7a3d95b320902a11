"""The frame of `LocalRBF`: the box from which its patches and blocks are laid out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.errors import InputError, check_number
from tiledinterp.spatial.space import Space

_FARTHEST = 4  # radii of the frame, between its circle and that of the samples
_MOST_GROWTH = 100  # of the samples' radius over the frame's; the largest patches would then be too small for the gaps


def parse_frame(frame: Any) -> tuple[float, ...] | None:
    """Check ``(x0, x1, y0, y1, ...)`` and make it a tuple of floats."""
    if frame is None:
        return None
    if np.ndim(frame) != 1 or len(frame) not in (2, 4, 6):
        raise InputError(f"frame is {frame!r}, but it must be two edges for each axis, written 0/10/0/5 in a spec.")
    for edge in frame:
        check_number("An edge of the frame", edge)
    if np.any(np.less(frame[1::2], frame[::2])):
        raise InputError(f"frame is {frame!r}, which runs backwards. Order it x0, x1, y0, y1.")
    return tuple(map(float, frame))


def edges_of(extent: Extent) -> tuple[float, ...]:
    """Return the box of `extent` as a frame."""
    return tuple(edge for pair in zip(extent.lower, extent.upper, strict=True) for edge in pair)


def is_near(frame: tuple[float, ...], extent: Extent) -> bool:
    """Tell whether `frame` can serve samples within `extent`. It cannot if its spec was made for another survey."""
    if len(frame) != 2 * extent.ndim:
        return False
    space = Space.of(replace(extent, lower=frame[::2], upper=frame[1::2]))
    _, radius = space.ball(list(np.reshape(frame, (-1, 2))))
    centre, own_radius = space.ball(list(np.reshape(edges_of(extent), (-1, 2))))
    gap = np.linalg.norm(centre) - radius - own_radius
    return bool(gap <= _FARTHEST * radius and radius / _MOST_GROWTH**2 <= own_radius <= _MOST_GROWTH * radius)
