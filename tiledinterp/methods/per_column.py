"""A method for each value column."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from tiledinterp.core.extent import Extent
from tiledinterp.fitting.parts import split_into_parts
from tiledinterp.fitting.sequence import check_method, choose
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import EngineTraits, Resolved, for_column, note_files, traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.pointset import PointSet, columns_by_users_name, users_names


@dataclass(frozen=True, kw_only=True)
class PerColumn(Method):
    """What `Auto` resolves to where columns differ. Its spec is ``rain@rbf:kernel=linear+height@local-rbf``."""

    methods: tuple[tuple[str, Method], ...]
    """The name of each column, and its method."""

    @staticmethod
    def of(methods: Mapping[str, Method]) -> Method:
        """Combine the `methods` of the columns. If all columns have the same one, return just that."""
        first, *others = methods.values()
        return first if all(other == first for other in others) else PerColumn(methods=tuple(methods.items()))

    @property
    def traits(self) -> EngineTraits:
        each = [traits_of(method) for _, method in self.methods]
        return EngineTraits(
            needs_grid=any(traits.needs_grid for traits in each),
            is_local=all(traits.is_local for traits in each),
            notes_reach=all(traits.notes_reach for traits in each),
            storage_limit=min(math.inf if traits.is_local else traits.storage_limit for traits in each),
            per_column=dict(self.methods),
            choose=self._choose,
            note_files=self._note_files,
        )

    def check(self, extent: Extent, grid: Grid | None) -> None:
        for _, method in self.methods:
            check_method(method, extent, grid)

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        raise NotImplementedError("each column is fitted by its own method")

    def _choose(self, steps: Sequence[PointSet], whole: PointSet, grid: Grid | None) -> Resolved:
        by_user = columns_by_users_name(steps[0])
        groups = list(by_user.values())
        if len(steps) == 1:  # in a series, the columns that share their rows differ from step to step
            groups = [part.points.names for part in split_into_parts(self, steps[0])]
        methods, errors = {}, {}
        for names in groups:
            own = [step.with_columns(names) for step in steps]
            columns = users_names(own[0])
            method, found = choose(for_column(self, columns[0]), own, whole, grid)
            methods.update({name: for_column(method, name) for name in columns})
            errors.update(found)
        return Resolved(PerColumn.of({name: methods[name] for name in by_user}), errors)

    def _note_files(self, footprint: Footprint, grid: Grid) -> None:
        for name, method in self.methods:
            if name in footprint.points.names:
                note_files(method, replace(footprint, points=footprint.points.with_columns([name])), grid)
