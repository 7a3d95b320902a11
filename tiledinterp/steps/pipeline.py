"""The steps of one run, built from the options that a user gave."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tiledinterp.core.barriers import Barriers
from tiledinterp.core.settings import OPTIONS, Option
from tiledinterp.core.variables import Variable
from tiledinterp.fitting.sequence import check_covariates
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.barriers import Barrier
from tiledinterp.steps.base import Step, TileOperation, value_variables
from tiledinterp.steps.covariates import Covariates
from tiledinterp.steps.kinds import Kinds, has_codes


@dataclass(frozen=True)
class Pipeline:
    """The steps of the options that were given, in the order of `OPTIONS`. Each method runs one hook on them all."""

    steps: Mapping[str, Step]

    @classmethod
    def of(cls, **given: Any) -> Pipeline:
        """Check the options. Those at their defaults get no step, and so stay out of a store's fingerprint."""
        assert given.keys() <= {option.name for option in OPTIONS}
        steps = {}
        for option in OPTIONS:
            if _is_given(option, given.get(option.name)):
                steps[option.name] = _step_class(option)(given[option.name])
        return cls(steps)

    @property
    def thins(self) -> bool:
        return any(step.thins for step in self.steps.values())

    @property
    def looks_at_points(self) -> bool:
        return any(step.looks_at_points for step in self.steps.values())

    @property
    def blanks(self) -> bool:
        return any(step.blanks for step in self.steps.values())

    @property
    def settings(self) -> dict[str, Any]:
        return {name: step.setting for name, step in self.steps.items()}

    @property
    def identities(self) -> dict[str, Any]:
        return {name: step.identity for name, step in self.steps.items()}

    @property
    def versions(self) -> dict[str, int]:
        return {name: version for step in self.steps.values() for name, version in step.versions.items()}

    def as_begun(self, attributes: Mapping[str, Any]) -> Pipeline:
        return Pipeline({name: step.as_begun(attributes) for name, step in self.steps.items()})

    def keeping(self, records: Mapping[str, Any]) -> Pipeline:
        return Pipeline({name: step.keeping(records.get(name)) for name, step in self.steps.items()})

    def with_defaults(self, **given: Any) -> Pipeline:
        """Return the pipeline with steps for those of the `given` options that it lacks."""
        steps = {**Pipeline.of(**given).steps, **self.steps}
        return Pipeline({option.name: steps[option.name] for option in OPTIONS if option.name in steps})

    @property
    def covariates(self) -> Covariates:
        """The step of the covariates, which also decides what is read. It is empty if none were given."""
        step = self.steps.get("covariates")
        return step if isinstance(step, Covariates) else Covariates({})

    @property
    def barriers(self) -> Barriers | None:
        """The barriers, which are known once the pipeline is `planned`."""
        step = self.steps.get("barriers")
        return step.barriers if isinstance(step, Barrier) else None

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> tuple[Pipeline, PointSet]:
        """Check the steps against the run. Return them, and the points with what the steps have declared."""
        steps = self._with_implied(points)
        for step in steps.values():
            points = step.declare(points)
        check_covariates(method, points)
        planned = Pipeline({name: step.planned(points, grid, method) for name, step in steps.items()})
        if grid is not None:
            planned.covariates.check_rasters(points)
        return planned, points

    def _with_implied(self, points: PointSet) -> Mapping[str, Step]:
        """Add the step for `kinds` if a column holds text or explained codes, since such a column is a class."""
        if not any(points.meaning(name).labels or has_codes(points, name) for name in points.names):
            return self.steps
        steps = {"kinds": Kinds({}), **self.steps}
        return {option.name: steps[option.name] for option in OPTIONS if option.name in steps}

    def variables(self, points: PointSet, method: Method) -> list[Variable]:
        variables = value_variables(points, method)
        for step in self.steps.values():
            variables = step.variables(variables)
        return variables

    def note_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        for step in self.steps.values():
            footprint = step.note_files(footprint, grid)
        for step in self.steps.values():
            footprint = step.note_prepared_files(footprint, grid)
        return footprint

    def correct(self, points: PointSet) -> PointSet:
        for step in self.steps.values():
            points = step.correct(points, self.barriers)
        return points

    def operations(self, points: PointSet, grid: Grid | None) -> dict[str, TileOperation]:
        return {name: found for name, step in self.steps.items() if (found := step.operation(points, grid))}

    def prepare(self, points: PointSet, grid: Grid | None) -> PointSet:
        for step in self.steps.values():
            points = step.prepare(points, grid)
        return points


def _is_given(option: Option, value: Any) -> bool:
    if option.kind is bool:
        return bool(value)
    if option.many and hasattr(value, "__len__"):
        return len(value) > 0
    return value is not None


def _step_class(option: Option) -> type[Step]:
    module, _, name = option.step.rpartition(".")
    return getattr(importlib.import_module(f"tiledinterp.steps.{module}"), name)
