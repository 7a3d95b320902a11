"""Notices about what an update keeps and the data have outgrown: the settings, and the region."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.core.progress import stage
from tiledinterp.covariates.drift import Drift
from tiledinterp.engine.recording import mean_spacing
from tiledinterp.engine.updates.comparison import Comparison
from tiledinterp.engine.updates.settings import region_text
from tiledinterp.errors import InputError, counted, listed_places
from tiledinterp.fitting.sequence import choose, estimate_drift, first_residuals, has_derived_lengths
from tiledinterp.fitting.specs import format_spec
from tiledinterp.fitting.traits import for_column, traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.methods.registry import as_method
from tiledinterp.screening.screen import Screening, screen
from tiledinterp.spatial.cells import cell_indices, grid_coords
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints, rows_within
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.reach import is_within

_ANEW = "--overwrite chooses the settings anew, but then changes the whole map."
_LOOKED_AT = 20_000  # samples around the largest change, on which the settings are tried
_FEWEST = 50  # samples; the errors of fewer are chance
_OTHER_SPACING = 2  # the factor by which the samples' spacing must have changed to put the settings in doubt
_WORSE = 2  # the same for the hold-out error
_BETTER = 0.85  # the hold-out error of new settings, relative to the kept ones', that deserves a notice
_FAR_WORSE, _A_LITTLE_BETTER = 10, 0.97  # once the error has grown that much, a smaller gain deserves one
_NEGLIGIBLE = 1e-3  # a hold-out error, relative to the standard deviation of the values
_SURE, _SHIFTED = 3, 0.25  # the least change of a covariate's effect, in its standard errors and as a share of it
_MOST_GLOBAL = 3000  # samples in a global system that `auto` chose; it takes patches from a third of that


@dataclass(frozen=True, kw_only=True)
class Review:
    """Tries the kept settings on the changed data. It holds no points, so it is cheap to send to the fit."""

    method: Method
    grid: Grid
    was_chosen: bool
    """Whether `auto` chose the settings."""
    chosen_errors: dict[str, float]
    """The cross-validated error of each column at that time, unless its samples were too few."""
    spans: dict[str, tuple[float, float]]
    """The range of each column in the earlier grid, as far as it is known."""
    has_other_spacing: bool
    window: np.ndarray | None
    """The corners (2, d) of a box around the largest change, or None to look at all samples."""

    @classmethod
    def of(cls, comparison: Comparison, asked: Method) -> Review:
        """Give the notices that need no fit, and return the rest of the review."""
        plan, earlier = comparison.plan, comparison.earlier
        _review_region(comparison)
        ratio = mean_spacing(plan) / earlier.first_spacing if earlier.first_spacing else 1.0
        has_other_spacing = not 1 / _OTHER_SPACING < ratio < _OTHER_SPACING
        if has_other_spacing and type(asked) is type(plan.method) and has_derived_lengths(asked, plan.method):
            notify(
                "outdated",
                f"The settings {format_spec(plan.method)} no longer suit the data. They were derived from samples that "
                f"lay {earlier.first_spacing:.3g} apart, and now these lie {mean_spacing(plan):.3g} apart. {_ANEW}",
            )
        spans = zip(plan.points.names, earlier.value_range.values() if earlier.basis else (), strict=False)
        return cls(
            method=plan.method,
            grid=plan.grid,
            was_chosen="cv_rmse" in earlier.attributes or earlier.asked.startswith("auto"),
            chosen_errors=json.loads(earlier.attributes.get("cv_rmse", "{}")),
            spans={name: span for name, span in spans if span and span[1] > span[0]},
            has_other_spacing=has_other_spacing,
            window=_window(comparison.census, comparison.changed_cells),
        )

    def __call__(self, steps: Sequence[PointSet]) -> None:
        """Review what `auto` chose, on the prepared points of a single map, or of the changed time steps."""
        points = max(steps, key=len)
        lowest = dict(zip(points.names, np.fmin.reduce([step.value_range[0] for step in steps]), strict=True))
        meanings = {name: points.meaning(name) for name in points.names if self.was_chosen}
        names = [name for name, meaning in meanings.items() if meaning.is_quantity and not meaning.is_placeholder]
        near = points
        stage("Trying the recorded settings on the changed samples")
        if names and self.window is not None:
            near = concatenate(points.gathered(partial(rows_within, self.window)))
        for name in names:
            method, column, some = for_column(self.method, name), points.with_columns([name]), near.with_columns([name])
            doubt = (
                self._floor(method, lowest[name]) or self._size(method, column) or self._outliers(method, column, some)
            )
            if doubt := doubt or self._errors(method, some):
                notify("outdated", f'The recorded settings no longer suit "{name}": {doubt} {_ANEW}', column=name)

    def _floor(self, method: Method, lowest: float) -> str | None:
        floor = traits_of(method).floor
        if floor is None or lowest >= floor:
            return None
        return f"they keep its map at or above {floor:g}, but it now has samples down to {lowest:.6g}."

    def _size(self, method: Method, column: PointSet) -> str | None:
        is_averaged = getattr(method, "blocks", None) is not None  # the system then has fewer samples
        if len(column) <= _MOST_GLOBAL or traits_of(method).is_local or (is_averaged and not self.has_other_spacing):
            return None
        return f"they solve one global system, which is slow for {len(column):,} samples."

    def _outliers(self, method: Method, column: PointSet, some: PointSet) -> str | None:
        """Search `some` samples, or the whole `column` if it goes well beyond the earlier grid's range."""
        name = column.names[0]
        if traits_of(method).screening.outliers or column.covariate_names or name not in self.spans:
            return None
        (low, high), (least, most) = self.spans[name], column.value_range[:, 0]
        if max(low - least, most - high) > (high - low) / 4:
            some = column
        if len(some) < _FEWEST:
            return None
        _, near, found = screen(some, Screening(strays=True, outliers="keep", outlier_jump=(high - low) / 2))
        if found is None:
            return None
        rows = found.rows(near)
        places = listed_places(rows.coords)
        return f"they expect no outliers, but it now has {len(rows):,}, at {places}, which may distort the map."

    def _errors(self, method: Method, column: PointSet) -> str | None:
        from tiledinterp.selection.consensus import holdout_rmses  # slow to import

        if len(column) < _FEWEST:
            return None
        name = column.names[0]
        first = self.chosen_errors.get(name)
        with collect_notices():
            try:
                some = first_residuals(column)
                (error,) = holdout_rmses([method], some)
                is_in_doubt = first is None or self.has_other_spacing or error > _WORSE * first
                if not is_in_doubt or not error > _NEGLIGIBLE * np.std(some.preview.values[name]):
                    return None
                anew = choose(as_method("auto:steering=none,compression=none"), [some], some, self.grid).method
                error, least = holdout_rmses([method, anew], some)
            except InputError:  # the samples in the window need not make a survey
                return None
        if not least < (_A_LITTLE_BETTER if first is not None and error > _FAR_WORSE * first else _BETTER) * error:
            return None
        at_first = "" if first is None else f", against {first:.3g} at first"
        others = f"Other settings would miss them by {least:.3g}."
        return f"where the data have changed, they miss withheld samples by {error:.3g}{at_first}. {others}"


def review_effects(kept: Drift, method: Method, points: PointSet) -> None:
    """Point out effects of covariates that all the `points` now estimate quite differently."""
    with collect_notices():
        anew = estimate_drift(method, points)
    assert anew is not None
    errors, shifts = np.sqrt(np.einsum("kii->ki", anew.covariances)), np.abs(anew.effects - kept.effects)
    for column, place in np.argwhere((shifts > _SURE * errors) & (shifts > _SHIFTED * np.abs(anew.effects))):
        name, figures = points.names[column], (kept.effects[column, place], anew.effects[column, place])
        notify(
            "outdated",
            f'The recorded effect of {kept.names[place]} no longer suits "{name}": it is {figures[0]:.4g} per unit, '
            f"but the data now give {figures[1]:.4g}. {_ANEW}",
            column=name,
        )


def _window(census: Census, changed: Census | None) -> np.ndarray | None:
    """Return the corners of a box of about `_LOOKED_AT` samples, around the cell that has gained the most."""
    if changed is None or not len(changed.counts) or census.counts.sum() <= _LOOKED_AT:
        return None
    centre = changed.centres[np.argmax(changed.counts)]
    distances = np.abs(census.centres - centre).max(axis=1) + census.edge / 2
    order = np.argsort(distances)
    half = distances[order][np.searchsorted(np.cumsum(census.counts[order]), _LOOKED_AT)]
    half *= (_LOOKED_AT / census.counts[distances <= half].sum()) ** (1 / len(centre))
    return np.array([centre - half, centre + half])


def _review_region(comparison: Comparison) -> None:
    """Point out samples beyond the region, unless it is known that all of them were there before."""
    points, grid, cells = comparison.plan.points, comparison.plan.grid, comparison.changed_cells
    extent = points.survey.extent
    corners = _node_indexes(grid, np.array([extent.lower, extent.upper]))
    if not _are_beyond(grid, corners).any() and not is_geographic(grid.crs):
        return
    bounds = np.array([points.extent.lower, points.extent.upper])
    if cells is None and comparison.earlier.bounds and is_within(bounds, np.array(comparison.earlier.bounds)):
        return
    if cells is not None:
        centres = cells.centres[cells.counts >= 0]
        if not any(_are_beyond(grid, _node_indexes(grid, centres + side * cells.edge)).any() for side in (-0.5, 0.5)):
            return
    if count := sum(points.gathered(partial(_count_beyond, grid))):
        added = np.transpose([np.minimum(corners.min(axis=0), 0), np.maximum(corners.max(axis=0) + 1 - grid.size, 0)])
        region = np.reshape(grid.region, (-1, 2)) + added * np.array(grid.spacing)[:, None]
        notify(
            "outside-region",
            f"The region {region_text(grid.region)}, which an update keeps, leaves out {counted(count, 'sample')}. "
            f"To enlarge it, add --region {region_text(region.ravel())} (in Python, give a larger grid).",
            affected=count,
        )


def _node_indexes(grid: Grid, coords: np.ndarray) -> np.ndarray:
    return cell_indices(grid_coords(coords, grid), grid)


def _are_beyond(grid: Grid, indexes: np.ndarray) -> np.ndarray:
    return np.any((indexes < 0) | (indexes >= grid.size), axis=1)


def _count_beyond(grid: Grid, points: LoadedPoints) -> int:
    coords, edges = grid_coords(points.coords, grid), np.reshape(grid.region, (-1, 2)).T
    is_on_edge = np.all((edges[0] <= coords) & (coords <= edges[1]), axis=1)  # which a cell leaves to the next
    return int(np.count_nonzero(_are_beyond(grid, cell_indices(coords, grid)) & ~is_on_edge))
