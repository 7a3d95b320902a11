"""Giving an update only the points near the tiles that it computes, so that its cost follows the change."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import partial

import numpy as np

from tiledinterp.core.drops import NoPointsError
from tiledinterp.engine.plan import Plan
from tiledinterp.fitting.traits import traits_of
from tiledinterp.partition.inputs import ready_to_index
from tiledinterp.partition.spill import Scratch
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.reach import boxes_around, grown, joined, overlap, places

FEWEST_POINTS = 100_000
"""Fewer points are fitted in no time."""
_MOST_SHARE = 0.6  # of the points; with more, picking them costs what it saves
_MOST_BOXES = 16
_SPARE = 0.1  # of a tile's earlier reach, on each side, since the new one may differ


def narrowed(
    plan: Plan, census: Census, reaches: np.ndarray, scratch: Scratch | None
) -> tuple[Plan, np.ndarray | None]:
    """Return the plan with only the points in some boxes around the earlier `reaches` (n, 2, width), and those boxes.

    Where that would not pay, or would alter the result, return the plan as it is, and None.
    """
    if not len(reaches) or not np.isfinite(reaches).all() or not _may_narrow(plan):
        return plan, None
    boxes = _merged(grown(reaches, _SPARE * np.diff(reaches, axis=1)))
    near = overlap(boxes_around(census.centres, census.edge, plan.grid.crs), boxes)
    if census.counts[near].sum() > _MOST_SHARE * census.counts.sum():
        return plan, None
    name = f"within {hashlib.sha256(boxes.tobytes()).hexdigest()[:16]}"
    try:
        if scratch is None:
            points = plan.points.kept(name, partial(_are_within, boxes))
        else:
            points = ready_to_index(plan.points, scratch).split(name, partial(_zero_if_within, boxes))[0]
    except (KeyError, NoPointsError):
        return plan, None
    # Far-flung pieces could be taken for strays, and a column without values for a mistake.
    if not len(points) or np.isnan(points.value_range).any() or points.survey.strays:
        return plan, None
    return replace(plan, points=points), boxes


def _may_narrow(plan: Plan) -> bool:
    """Tell whether nothing is decided by the survey as a whole, as outliers and strays are."""
    if len(plan.points) < FEWEST_POINTS or plan.points.survey.strays:
        return False
    each = [traits_of(plan.method, name) for name in plan.points.names]
    are_local = all(traits.notes_reach and traits.screening.outliers is None for traits in each)
    return are_local and not any(step.needs_all_points for step in plan.options.steps.values())


def _merged(boxes: np.ndarray) -> np.ndarray:
    """Replace boxes that overlap by the box around them, and then the closest, until few are left."""
    found = boxes[:1]
    for box in boxes[1:]:
        gaps = np.maximum(found[:, 0] - box[1], box[0] - found[:, 1]).max(axis=1)
        joins = gaps <= (0 if len(found) < _MOST_BOXES else max(gaps.min(), 0))
        group = np.concatenate([found[joins], box[None]])
        found = np.concatenate([found[~joins], joined(group)[None]])
    return found


def _are_within(boxes: np.ndarray, points: LoadedPoints) -> np.ndarray:
    axes, found = places(points.coords, points.crs).T, np.zeros(len(points), dtype=bool)
    for box in boxes:
        found |= np.logical_and.reduce(
            [(low <= axis) & (axis <= high) for axis, low, high in zip(axes, *box, strict=True)]
        )
    return found


def _zero_if_within(boxes: np.ndarray, points: LoadedPoints) -> np.ndarray:
    return _are_within(boxes, points) - 1
