"""Keeping a fit in the store, so that no later run and no other shard tunes or solves again."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tiledinterp.core.notices import Notice, collect_notices, pass_on
from tiledinterp.covariates.drift import Drift
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.stacked import AnyGridder
from tiledinterp.fitting.guards import unguarded
from tiledinterp.fitting.parts import Part, ordinary_points
from tiledinterp.fitting.sequence import accept
from tiledinterp.fitting.specs import method_name, method_settings
from tiledinterp.fitting.surface import SolvedSurface, Surface
from tiledinterp.fitting.traits import traits_of
from tiledinterp.fitting.user_methods import is_built_in
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model, build_model, drift_of, fit_model
from tiledinterp.methods.per_column import PerColumn
from tiledinterp.methods.registry import build_method, parse_spec, parse_value
from tiledinterp.screening.strays import within_precision
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.store.arrays import load_arrays, save_arrays
from tiledinterp.store.grid_store import GridStore

_DRIFT = "work/drift.npz"


@dataclass(frozen=True)
class Checkpoint:
    """The resolved settings and the notices as JSON, and each global solve as plain arrays."""

    store: GridStore
    run: str | None
    """The name of a run that is replacing the store. Only a fit that this run has saved then counts."""

    def description(self) -> dict[str, Any] | None:
        """Return the JSON that `save` wrote, or None if it is missing or damaged."""
        try:
            found = json.loads(self.store.folder.read(self.store.key("fit.json")) or "")
            return found if self.run in (None, found["run"]) else None
        except (ValueError, KeyError, TypeError):
            return None

    def exists(self) -> bool:
        """Tell whether a fit has been saved."""
        return self.description() is not None

    def deals_whole_chunks(self) -> bool:
        """Tell whether the shards of a series take whole chunks of steps. Up to 0.2 they took tiles in turn."""
        return (found := self.description()) is None or found.get("shards") == "chunks"

    def points_key(self) -> str:
        """Return the folder for the points' working files. A run that replaces the store gets a new one."""
        run = self.run or (self.description() or {}).get("run")
        return self.store.key(f"work/points-{run}" if re.fullmatch(r"\w+", run or "") else "work/points")

    def save(self, gridder: AnyGridder, attributes: dict[str, Any]) -> None:
        """Write the arrays first and the description last, so that a description implies whole arrays."""
        model = gridder.model
        for number, (_, surface) in enumerate(model.parts):
            if isinstance(solved := unguarded(surface), SolvedSurface):
                save_arrays(self.store.folder, self._solve_key(number), solved.arrays())
        if (drift := drift_of(model)) is not None:
            save_arrays(self.store.folder, self.store.key(_DRIFT), drift.arrays())
        described = {
            "method": method_name(model.method),
            "settings": method_settings(model.method),
            "run": self.run,
            "shards": "chunks",
            "notices": gridder.notices,
            "notice_details": [notice.as_dict() for notice in gridder.notices],
            "attributes": attributes,
        }
        self.store.folder.write(self.store.key("fit.json"), json.dumps(described, indent=1).encode())

    def chosen(self, plan: Plan) -> Method | None:
        """Return the saved settings, and give the notices of their fit again. Return None if they must be chosen."""
        found = self.description()
        if found is None or (method := _resolved(plan.method, found["method"], found["settings"])) is None:
            return None
        details = found.get("notice_details") or [{"text": text} for text in found["notices"]]  # 0.2 kept no kinds
        pass_on(Notice(**one) for one in details)
        return method

    def fit(self, plan: Plan, points: PointSet) -> Model:
        """Restore the saved model, or else fit a new one."""
        method = self.chosen(plan)
        if method is None:
            return fit_model(plan.method, points, plan.grid)
        with collect_notices():  # they were saved, and have been given
            return refit(method, points, plan.grid, self._saved_drift(points), partial(self._saved_solve, plan.grid))

    def _saved_drift(self, points: PointSet) -> Drift | None:
        arrays = load_arrays(self.store.folder, self.store.key(_DRIFT)) if points.covariate_names else None
        return Drift(names=tuple(points.covariate_names), **arrays) if arrays else None

    def _saved_solve(self, grid: Grid, number: int, part: Part) -> Surface | None:
        restore = traits_of(part.method).restore
        if restore is None or not (arrays := load_arrays(self.store.folder, self._solve_key(number))):
            return None
        return restore(arrays, ordinary_points(part.method, part.points), grid)

    def _solve_key(self, number: int) -> str:
        return self.store.key(f"work/solve{number}.npz")


def refit(
    method: Method,
    points: PointSet,
    grid: Grid,
    drift: Drift | None,
    restore: Callable[[int, Part], Surface | None] = lambda number, part: None,
) -> Model:
    """Fit settings that were resolved before, without choosing anything. `build_model` explains the last two."""
    return build_model(method, within_precision(accept(method, points, grid)[0], grid), grid, drift, restore)


def _resolved(given: Method, name: str, settings: dict[str, str]) -> Method | None:
    """Rebuild a method from the texts of its `settings`. A user's class gives None, as its texts may lose detail."""
    if name == PerColumn.__name__:
        return PerColumn(methods=tuple((column, parse_spec(spec)) for column, spec in settings.items()))
    if not is_built_in(given):
        return None
    if name != method_name(given):
        return build_method(name, {key: parse_value(text) for key, text in settings.items()})
    before = method_settings(given)  # arrays and functions cannot be read back from text, but they never change
    return replace(given, **{key: parse_value(text) for key, text in settings.items() if text != before[key]})
