"""From the settings of a command or a job file to points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tiledinterp.errors import InputError
from tiledinterp.points import Points
from tiledinterp.readers.files import PointStream, scan_points
from tiledinterp.readers.misplaced import review_extent


def point_stream(inputs: list[str], reading: Mapping[str, Any]) -> PointStream:
    """The points of `inputs`, with values for `settings.READING`."""
    keywords = dict(reading)
    weights = keywords.pop("weight", None)
    groups = keywords.pop("group", None)
    return scan_points(inputs, weights=weights, groups=groups, **keywords)


def projected(points: Points, to_crs: str | None) -> Points:
    """`points` in the system of ``--to-crs``."""
    if to_crs is not None and points.crs is None:
        raise InputError("--to-crs needs to know the input's coordinate system. Give it with --crs.")
    review_extent(points._survey.extent)
    return points.to_crs(to_crs)
