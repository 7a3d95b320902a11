"""Noticing that lines disagree, in a run that does not level them."""

from __future__ import annotations

from functools import partial

import numpy as np

from tiledinterp.core.barriers import Barriers
from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.levelling.groups import has_groups, numbered
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints, rows_within
from tiledinterp.spatial.pointset import PointSet

_LOOKED_AT = 60_000  # samples that are examined, in the middle of the survey; they take a tenth of a second
_FEWEST_SPARE = 8  # the fewest degrees of freedom among the crossovers
_WORTH_LEVELLING = 0.6  # levelling must leave less than this share of the misfit that it would leave of pure noise
_LUCK = 2  # standard errors of a median by which levelling pure noise may do better than expected
_ABOVE_NOISE = 2  # the least median misfit, in standard deviations of the noise: thrice what noise alone gives
_VISIBLE = 1e-3  # the least median misfit, relative to the standard deviation of the values


def suggest_levelling(points: PointSet, barriers: Barriers | None) -> None:
    """Give a notice if offsets would explain much of the misfit at crossings."""
    if not has_groups(points) or points.ndim == 1:
        return
    from tiledinterp.levelling.offsets import Offsets  # slow to import

    with collect_notices():
        window = numbered(_window(points)).loaded()
    for name in window.names:
        if not window.meaning(name).is_quantity:
            continue
        found = Offsets.of(window, name, barriers)
        crossings, spare = len(found.network.crossings.misfits), found.network.spare
        if not crossings or spare < _FEWEST_SPARE:
            continue
        before, after = found.typical_misfits
        by_chance = before * np.sqrt(spare / crossings) * (1 - _LUCK / np.sqrt(spare))
        least = max(_VISIBLE * np.nanstd(window.values[name]), _ABOVE_NOISE * found.network.noise)
        if after < _WORTH_LEVELLING * by_chance and before > least:
            notify(
                "crossovers",
                f'The lines of "{name}" disagree where they cross, typically by {before:.2g}, which shows as stripes. '
                f"--level (level=True in Python) removes an offset from each, and would leave about {after:.2g}.",
                column=name,
            )


def _window(points: PointSet) -> LoadedPoints:
    if len(points) <= _LOOKED_AT:
        return points.loaded()
    some = points.preview.coords[:, :2]
    centre = np.median(some, axis=0)
    reach = float(np.quantile(np.abs(some - centre).max(axis=1), _LOOKED_AT / len(points), method="lower"))
    return concatenate(points.gathered(partial(rows_within, np.array([centre - reach, centre + reach]))))
