"""Refusing lengths that cannot be meant for the points' units, as when a spec for metres meets degrees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.core.extent import Extent
from tiledinterp.errors import InputError
from tiledinterp.fitting.specs import format_value

_FAR_TOO_LONG = 200  # in widths of the survey
_FAR_TOO_SHORT = 1e-4  # in mean spacings of the samples
_A_METRE = 1  # a longer reach may be meant for small surveys that lie far apart
_OTHER_UNITS = "A spec holds the lengths of the job that it was made for."
_PROJECT = "give the points' --crs and the --to-crs of that job"


def check_blocks(edges: Sequence[float] | None, extent: Extent, frame: Sequence[float] | None = None) -> None:
    """Refuse blocks that would leave a single sample, or that a projected `frame` shows to be no degrees."""
    sides = extent.sides()
    if edges is None or len(edges) not in (1, extent.ndim) or not sides.any():
        return
    are_degrees, blocks = is_geographic(extent.crs), f"blocks={format_value(edges).rstrip('/')}"
    if are_degrees and (max(edges[:2]) > 90 or (frame is not None and np.abs(frame[:4]).max() > 720)):
        raise InputError(
            f"{blocks} cannot be meant for these points, since blocks are in their unit, which is degrees. "
            f"{_OTHER_UNITS} Give blocks in degrees, leave them out, or {_PROJECT}."
        )
    if np.all(np.array(edges) > 2 * sides):
        raise InputError(
            f"{blocks} would average all points into one, since they span only {extent.described()}. "
            f"{_OTHER_UNITS} Give blocks in the points' unit, leave them out, or {_PROJECT}."
        )


def check_length(name: str, length: float | None, extent: Extent) -> None:
    """Refuse a `length` in metres for degrees that are taken as planar."""
    width = extent.sides()[:2].max()
    if length and extent.crs is None and extent.looks_geographic and length > _FAR_TOO_LONG * width > 0:
        raise InputError(
            f"{name} is {length:.6g} long, but the points span only {extent.described()}, and look like degrees. "
            f"{_OTHER_UNITS} If they are degrees, give --crs EPSG:4326, with which lengths are in metres."
        )


def check_reach(name: str, length: float | None, extent: Extent) -> None:
    """Do what `check_length` does for the reach of a kernel. Also refuse one in degrees where metres count."""
    check_length(name, length, extent)
    if length and is_geographic(extent.crs) and length < min(_A_METRE, _FAR_TOO_SHORT * extent.spacing(metres=True)):
        raise InputError(
            f"{name} is {length:.6g} long, which looks like degrees. With a geographic CRS it is in metres, and a "
            "degree of latitude has 111,000 of those. Give it in metres."
        )
