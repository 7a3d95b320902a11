"""What the files of one input have in common. Each keeps its own CRS, units and time until they are joined."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.core.crs import crs_label, same_crs
from tiledinterp.core.heights import height_conversion, is_length_along_vertical
from tiledinterp.core.meanings import step_labels
from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.core.units import Conversion, column_conversion, is_stated, unit_in_name
from tiledinterp.errors import InputError
from tiledinterp.readers.columns import NO_STEPS
from tiledinterp.readers.opened import OpenedTable
from tiledinterp.readers.views import FILE
from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.line_labels import short_names
from tiledinterp.spatial.loaded_points import LoadedPoints

if TYPE_CHECKING:
    from pyproj import CRS

_FEWEST, _COMPARED = 5, 10_000  # rows of two files whose places are compared
_OVERLAP = 0.5  # the least share of a step's box that lies in the next step's, if they show the same area


@dataclass(frozen=True, kw_only=True)
class Joining:
    """The standard that the first of several files sets for all."""

    first: str
    crs: CRS | None
    is_reprojected: bool
    """Whether the user has chosen a CRS, to which every file goes directly."""
    attributes: Mapping[str, Mapping[str, Any]]
    """The attributes of each column, by its role in `OpenedTable.roles`."""
    values: tuple[str, ...]
    """The names of the value columns. It is empty if the first file names none."""
    steps: tuple[str, ...]
    """The labels, such as a time, that make steps even in a file that has only one of each."""
    names: Mapping[str, str] = field(repr=False)
    """The short name of each file, by its absolute path."""

    @classmethod
    def of(cls, paths: Sequence[str], open_one: Callable[[str], OpenedTable], target: CRS | None) -> Joining:
        """Look at the first of the absolute `paths`, and at the others only if it has a single time."""
        with collect_notices():  # the main read gives these notices
            first = open_one(paths[0])
            steps = [] if first.options.by else first.chosen.by or _differing_steps(first, paths[1:], open_one)
            attributes = {role: _standard(first, name, target) for role, name in first.roles.items()}
        return cls(
            first=short_names(paths)[paths[0]],
            crs=first.crs,
            is_reprojected=target is not None,
            attributes=attributes,
            values=tuple(first.chosen.values) if first.table.named else (),
            steps=tuple(steps),
            names=short_names(paths),
        )

    def check_crs(self, opened: OpenedTable) -> None:
        """Refuse a file that cannot be placed beside the first, and say so if it will be reprojected unasked."""
        path, crs = opened.table.path, opened.crs
        if (crs is None) != (self.crs is None):
            has, lacks = (self.first, path) if crs is None else (path, self.first)
            raise InputError(
                f"{has} is in {crs_label(crs or self.crs)}, but {lacks} declares no CRS. If all inputs are in one "
                "system, give it with --crs. Otherwise convert that file first."
            )
        if not same_crs(crs, self.crs) and not self.is_reprojected:
            notify(
                "coordinates",
                f"The inputs in {crs_label(crs)} are reprojected to {crs_label(self.crs)}, as in {self.first}. "
                "--to-crs chooses the system.",
            )

    def conversions(self, opened: OpenedTable) -> dict[str, tuple[Conversion, dict[str, Any]]]:
        """Return the conversion of each column whose unit is not that of the first file, and its new attributes."""
        found = {}
        for role, name in opened.roles.items():
            own, first = opened.attributes(name), self.attributes.get(role, {})
            self._check_codes(name, own, first, opened.table.path)
            change = column_conversion(name, own, first)
            if change is None:
                raise InputError(
                    f'"{name}" is in {first["units"]} in {self.first}, but in {own["units"]} in {opened.table.path}, '
                    "and these do not convert. Give the files one unit, or grid them apart."
                )
            if is_stated(own.get("units")) and change != Conversion():
                text = f'"{name}" is converted from {own["units"]} to {first["units"]}, so that all inputs agree.'
                notify("units", text, column=name)
                found[name] = change, own | {"units": first["units"]}
            elif is_stated(own.get("units")) != is_stated(first.get("units")):
                self._review_unstated(name, own, opened)
            if {own.get("positive", "").lower(), first.get("positive", "").lower()} == {"up", "down"}:
                notify("units", f'"{name}" is negated to count {first["positive"]}, as in {self.first}.', column=name)
                found[name] = Conversion(-change.scale, -change.offset), dict(first)
        return found

    def review_steps(self, some: LoadedPoints) -> None:
        """Point out files that became steps though they show different areas, as a satellite's granules do."""
        if len(self.steps) != 1 or self.steps[0] not in some.step_positions or some.ndim < 2:
            return
        steps = some.step_positions[self.steps[0]]
        places = [some.coords[steps == step, :2] for step in np.unique(steps)[: len(self.names) + 1]]
        if not 1 < len(places) <= len(self.names):
            return
        lower, upper = (np.array([end(own, axis=0) for own in places]) for end in (np.min, np.max))
        shared = np.clip(np.minimum(upper[1:], upper[:-1]) - np.maximum(lower[1:], lower[:-1]), 0, None).prod(axis=1)
        if np.median(shared - _OVERLAP * (upper - lower).prod(axis=1)[1:]) < 0:
            notify(
                "dates",
                f'Each "{self.steps[0]}" of the inputs gets a map of its own, but they cover different areas. '
                f'For one map of all, pass --by {NO_STEPS} (by="{NO_STEPS}" in Python).',
                column=self.steps[0],
            )

    def _review_unstated(self, name: str, own: Mapping[str, Any], opened: OpenedTable) -> None:
        """Point out heights that lack a unit in one of two files whose x and y differ in theirs."""
        lengths = {crs.axis_info[0].unit_name for crs in (self.crs, opened.crs) if crs and crs.is_projected}
        if len(lengths) > 1 and is_length_along_vertical(name, own):
            notify(
                "units",
                f'Not all inputs give the unit of "{name}", so it is not converted, though their x and y are in '
                f"{' and '.join(sorted(lengths))}. Check that the heights agree.",
                column=name,
            )

    def value_names(self, opened: OpenedTable) -> dict[str, str]:
        """Return the first file's name for each value column that differs from it only in letter case or unit."""
        are_numbered = all(str(given).isdecimal() for given in opened.options.values or ["unnamed"])
        pairs = zip(opened.chosen.values, self.values, strict=False)
        return {own: first for own, first in pairs if are_numbered or _bare(own) == _bare(first)}

    def review_repeats(self, pieces: Sequence[LoadedPoints]) -> None:
        """Point out files that hold the same places, and so are likely to be different times."""
        one = pieces[0]
        other = next((piece for piece in pieces if piece.sources != one.sources), None)
        if other is None or one.by_names or one.names != other.names:
            return
        first, second = (mixed_bits(piece.coords[:_COMPARED].T) for piece in (one, other))
        if min(len(first), len(second)) >= _FEWEST and np.isin(second, first).mean() > _OVERLAP:
            notify(
                "dates",
                "The inputs hold the same places, and all their rows go into one grid. For a grid of each, pass "
                f"--by with their column of dates, or --by {FILE}. --by {NO_STEPS} confirms the one grid.",
            )

    def _check_codes(self, name: str, own: Mapping[str, Any], first: Mapping[str, Any], path: str) -> None:
        one, other = (
            dict(zip(stated.get("flag_values", ()), stated.get("flag_meanings", "").split(), strict=False))
            for stated in (first, own)
        )
        for code in one.keys() & other.keys():
            if one[code].lower() != other[code].lower():
                raise InputError(
                    f'The code {code:g} of "{name}" means {one[code]} in {self.first}, but {other[code]} in {path}. '
                    "Give the files the same codes."
                )


def _bare(name: str) -> str:
    return re.sub(r"\s*[(\[].*|_[^_]*$", "", name).casefold() if unit_in_name(name) else name.casefold()


def _standard(first: OpenedTable, name: str, target: CRS | None) -> dict[str, Any]:
    """Return the attributes of a column of the first file. A height takes the vertical unit of the common CRS."""
    attributes = first.attributes(name)
    if first.crs is None or name in first.chosen.by or "units" not in attributes:
        return attributes
    return attributes | {"units": height_conversion(name, attributes, first.crs, target or first.crs)[1]["units"]}


def _differing_steps(first: OpenedTable, paths: Sequence[str], open_one: Callable[[str], OpenedTable]) -> list[str]:
    """Return the `single_steps` of the first file that every file has, and that not all have the same label in."""
    labels = {name: _labels(first, name) for name in first.table.single_steps(first.chosen.coords, first.chosen.values)}
    for path in paths:
        if not labels:
            break
        other = open_one(path)
        has = [*other.chosen.by, *other.table.single_steps(other.chosen.coords, other.chosen.values)]
        labels = {name: seen | _labels(other, name) for name, seen in labels.items() if name in has}
    return [name for name, seen in labels.items() if len(seen) > 1]


def _labels(opened: OpenedTable, name: str) -> set[str]:
    """Return the labels in the first rows of a column."""
    batch = next(iter(opened.table.batches([], [name, opened.chosen.values[0]])), {name: np.empty(0)})
    return set(step_labels(opened.table.as_steps(name, batch[name]))[1].labels)
