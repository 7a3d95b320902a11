"""Splitting points into time steps by their labels, and merging the notices of the steps."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tiledinterp.core.meanings import looked_up, step_labels
from tiledinterp.core.notices import Notice, notify
from tiledinterp.errors import InputError, counted
from tiledinterp.series.dates import review_short_years
from tiledinterp.series.labels import calendar_of, sorted_labels
from tiledinterp.series.stack import Stack
from tiledinterp.spatial.loaded_points import LoadedPoints, rows_by_number
from tiledinterp.spatial.pointset import PointSet

Outcome = TypeVar("Outcome")
_MOST_STEPS = 10**6
_FEWEST_ROWS = 2  # in a step, on average; with fewer the column is a time stamp of each row, and no series
_STEPS_LISTED = 4


@dataclass(frozen=True, eq=False)
class Series:
    """The time steps that the labels in `by` define. Points without such labels have an empty stack."""

    stack: Stack
    positions: Mapping[str, np.ndarray]
    """For each column of labels, the position of each of its texts along its dimension."""

    @classmethod
    def of(cls, points: PointSet, *, strict: bool = True) -> Series:
        """Parse the labels in `by`. Unless `strict`, dates that cannot be parsed count as words, without a notice."""
        labels, positions = [], {}
        for name in points.by_names:
            meaning = points.meaning(name)
            try:
                found, positions[name] = sorted_labels(name, meaning.labels, meaning)
            except InputError:
                if strict:
                    raise
                found, positions[name] = np.unique(meaning.labels, return_inverse=True)
            labels.append(found)
        attributes = tuple(points.attributes.get(name, {}) for name in positions)
        series = cls(Stack(tuple(positions), tuple(labels), attributes), positions)
        if strict:
            series._review(len(points))
            series._review_dates(points)
        return series

    def numbers(self, points: LoadedPoints) -> np.ndarray:
        """Return the step (n,) of each row."""
        along = [positions[points.step_positions[name].astype(np.int64)] for name, positions in self.positions.items()]
        if len(along) == 1:
            return along[0]
        return np.ravel_multi_index(along, self.stack.shape) if along else np.zeros(len(points), dtype=np.int64)

    def rows(self, points: LoadedPoints) -> dict[int, np.ndarray]:
        """Return the row numbers of each step that has any rows."""
        return rows_by_number(self.numbers(points))

    def locate(self, points: PointSet, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the step (m,) that each row of other label `columns` names, in any spelling, or else −1."""
        along = []
        for name, positions in self.positions.items():
            known, (rows, asked) = points.meaning(name), step_labels(columns[name])
            _, ranks = sorted_labels(name, [*known.labels, *asked.labels], known)
            by_rank = dict(zip(ranks[: len(positions)].tolist(), positions.tolist(), strict=True))
            table = np.array([by_rank.get(rank, -1) for rank in ranks[len(positions) :].tolist()] + [-1])
            along.append(looked_up(rows, table, missing=-1))
        steps = np.ravel_multi_index(along, self.stack.shape, mode="clip")
        return np.where(np.min(along, axis=0) >= 0, steps, -1)

    def split(self, points: PointSet) -> Mapping[int, PointSet]:
        """Return the points of each step that has any. Points without labels are the single step 0."""
        return points.split("steps", self.numbers) if self.stack else {0: points}

    def listed(self, steps: Sequence[int]) -> str:
        """Name the first few `steps`, for a notice."""
        more = len(steps) - _STEPS_LISTED
        names = "; ".join(self.stack.name(step) for step in steps[:_STEPS_LISTED])
        return f"{names} and {counted(more, 'more step')}" if more > 0 else names

    def merge_notices(self, notices: Mapping[int, Sequence[Notice]]) -> None:
        """Give the `notices` of the steps. Of those with the same kind and column, the first stands for all."""
        alike: dict[tuple[Any, ...], dict[int, Notice]] = {}
        for step in sorted(notices):
            seen: Counter[tuple[str, str | None]] = Counter()  # a step may have several of one kind
            for notice in notices[step]:
                seen[notice.kind, notice.column] += 1
                alike.setdefault((notice.kind, notice.column, seen[notice.kind, notice.column]), {})[step] = notice
        for (kind, column, _), each in alike.items():
            first, *others = each
            also = f" The like holds for {self.listed(others)}." if others else ""
            affected = sum(notice.affected or 0 for notice in each.values()) or None
            notify(kind, f"For {self.stack.name(first)}: {each[first]}{also}", column=column, affected=affected)

    def successes(
        self, outcomes: Mapping[int, Outcome | InputError], notices: Callable[[Outcome], Sequence[Notice]]
    ) -> dict[int, Outcome]:
        """Give the notices of all steps, and return those that succeeded. If none did, raise the first error."""
        refusals = {step: outcome for step, outcome in outcomes.items() if isinstance(outcome, InputError)}
        if len(refusals) == len(outcomes):
            raise next(iter(refusals.values()))
        self.merge_notices({step: [failure(why)] for step, why in refusals.items()})
        succeeded = {step: outcome for step, outcome in outcomes.items() if not isinstance(outcome, InputError)}
        self.merge_notices({step: notices(outcome) for step, outcome in succeeded.items()})
        return succeeded

    def _review_dates(self, points: PointSet) -> None:
        for name, labels in zip(self.stack.dims, self.stack.labels, strict=True):
            meaning = points.meaning(name)
            if labels.dtype.kind == "M" or calendar_of(labels):
                review_short_years(name, meaning)
            elif meaning.date_order is not None or meaning.last_year is not None:
                flag = "--date-order" if meaning.date_order else "--last-year"
                raise InputError(f'{flag} is for dates, but "{name}" holds labels such as "{labels[0]}". Leave it out.')

    def _review(self, rows: int) -> None:
        steps, names = math.prod(self.stack.shape), " and ".join(f'"{name}"' for name in self.stack.dims)
        if steps > _MOST_STEPS:
            raise InputError(f"{names} would make {steps:,} grids; the limit is {_MOST_STEPS:,}. Use coarser labels.")
        if steps > 1 and rows < _FEWEST_ROWS * steps:
            notify(
                "dates",
                f"{names} parts {counted(rows, 'row')} into {steps:,} steps. Coarser labels may be what you want.",
            )


def failure(error: InputError) -> Notice:
    """Return the notice about a step whose fit has raised `error`."""
    return Notice(f"There is no result, since the fit failed: {error}", "failed-fit")


def empty_columns(points: PointSet) -> list[int]:
    """Return the numbers of the columns that have no value."""
    return np.flatnonzero(np.isnan(points.value_range[0])).tolist()


def without_empty_columns(points: PointSet) -> PointSet:
    """Fill the empty columns with zeros, so that a step can be fitted. The caller must blank those columns' results."""
    empty = [points.names[column] for column in empty_columns(points)]
    return points.mapped("zeros", partial(_with_zeros, empty)) if empty else points


def _with_zeros(names: list[str], points: LoadedPoints) -> LoadedPoints:
    meanings = {**points.meanings, **{name: points.meaning(name)._replace(is_placeholder=True) for name in names}}
    return points.changed(values=points.values | dict.fromkeys(names, np.zeros(len(points))), meanings=meanings)
