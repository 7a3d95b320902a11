"""The option `kinds`: directions, axes and classes, which must not be blended as numbers.

A method gets the sine and the cosine of a direction, or of twice an axis, and for each class the share of it: 1 or 0
at a sample. The result is the direction of the blended vector, or the class with the largest share.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from tiledinterp.core.meanings import KINDS, Meaning
from tiledinterp.core.notices import notify
from tiledinterp.core.units import period_of
from tiledinterp.errors import InputError, check_choice, unknown
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Step, Tile, TileOperation

_MOST_CLASSES = 64  # that are blended; each takes as much memory as a column
_DIGITS = 9  # kept of degrees and shares, so that rounding decides neither a tie nor a side of north


class Kinds(Step):
    """Takes a mapping of columns to kinds, or texts such as ``wind=direction``."""

    changes_the_fit = True

    def __init__(self, given: Any) -> None:
        self._kinds = _parsed(given)
        self._codings: dict[str, _Coding] = {}

    def declare(self, points: PointSet) -> PointSet:
        kinds = {_column(name, points.names): kind for name, kind in self._kinds.items()}
        meanings = {}
        for name in points.names:
            meaning, kind = points.meaning(name), kinds.get(name, "class" if has_codes(points, name) else None)
            if meaning.labels and kind is None:
                notify(
                    "column-kind",
                    f'"{name}" holds text, so it is gridded as a class. --kind "{name}=class" says so.',
                    column=name,
                )
            elif meaning.labels and kind != "class":
                raise InputError(f'"{name}" holds text such as "{meaning.labels[0]}", so its kind can only be class.')
            meanings[name] = meaning._replace(kind="class" if meaning.labels else kind)
        return points.with_meanings(meanings)

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        planned = copy.copy(self)
        planned._codings = {name: _coding(points, name, traits_of(method, name).blends) for name in points.names}
        return planned

    @property
    def setting(self) -> dict[str, str]:
        return self._kinds

    @property
    def identity(self) -> Any:
        """The setting, and the columns in radians, which version 0.2 took for degrees."""
        angles = {name: coding for name, coding in self._codings.items() if isinstance(coding, _Angle)}
        in_radians = [name for name, angle in angles.items() if angle.period not in (180, 360)]
        return [self._kinds, in_radians] if in_radians else self._kinds

    def operation(self, points: PointSet, grid: Grid | None) -> TileOperation:
        return _Decoding(tuple(self._codings.values()))

    def prepare(self, points: PointSet, grid: Grid | None) -> PointSet:
        if all(isinstance(coding, _AsItIs) for coding in self._codings.values()):
            return points
        return points.mapped(f"kinds {list(self._codings.values())}", partial(_encoded, self._codings))


class _Coding(ABC):
    """How one of the user's columns reaches the method, and comes back."""

    @property
    def size(self) -> int:
        """The number of the method's columns that stand for the user's column."""
        return 1

    @abstractmethod
    def encode(self, values: np.ndarray) -> Sequence[np.ndarray]:
        """Turn the user's `values` (n,) into `size` columns."""

    @abstractmethod
    def decode(self, parts: np.ndarray) -> np.ndarray:
        """Turn the method's results (size, ...) back into the user's column."""


@dataclass(frozen=True)
class _AsItIs(_Coding):
    """No coding, which suits a number, and any kind of column if the method never blends."""

    meaning: Meaning

    def encode(self, values: np.ndarray) -> Sequence[np.ndarray]:
        return [values]

    def decode(self, parts: np.ndarray) -> np.ndarray:
        return parts[0]


@dataclass(frozen=True)
class _Angle(_Coding):
    period: float
    """The angle at which the column repeats, in its own unit."""

    @property
    def size(self) -> int:
        return 2

    def encode(self, values: np.ndarray) -> Sequence[np.ndarray]:
        turned = np.radians(values * (360 / self.period))
        return [np.sin(turned), np.cos(turned)]

    def decode(self, parts: np.ndarray) -> np.ndarray:
        return np.round(np.degrees(np.arctan2(*parts)), _DIGITS) * (self.period / 360)


@dataclass(frozen=True)
class _Shares(_Coding):
    codes: tuple[float, ...]

    @property
    def size(self) -> int:
        return len(self.codes)

    def encode(self, values: np.ndarray) -> Sequence[np.ndarray]:
        return [np.where(np.isnan(values), np.nan, values == code) for code in self.codes]

    def decode(self, parts: np.ndarray) -> np.ndarray:
        largest = np.argmax(np.round(parts, _DIGITS), axis=0)  # a tie goes to the lowest code
        return np.where(np.isnan(parts[0]), np.nan, np.array(self.codes)[largest])


@dataclass(frozen=True)
class _Decoding(TileOperation):
    codings: tuple[_Coding, ...]

    @property
    def record(self) -> list[Any]:
        return [coding.codes if isinstance(coding, _Shares) else None for coding in self.codings]

    def apply(self, tile: Tile) -> None:
        parts = np.split(tile.fitted, np.cumsum([coding.size for coding in self.codings])[:-1])
        tile.arrays = [coding.decode(own) for coding, own in zip(self.codings, parts, strict=True)]
        tile.change(lambda variable, array: array % variable.period if variable.period else array)


def has_codes(points: PointSet, name: str) -> bool:
    """Tell whether the input explains the values of a column as the codes of classes."""
    return "flag_meanings" in points.attributes.get(name, {})


def _parsed(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping):
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, Sequence) or not all(isinstance(text, str) and "=" in text for text in texts):
            raise InputError(
                f"kinds is {given!r}, but each must name its column: --kind wind=direction, "
                'or {"wind": "direction"} in Python.'
            )
        given = dict(text.rsplit("=", 1) for text in texts)
    for kind in given.values():
        check_choice("kind", kind, KINDS)
    return {str(name): kind for name, kind in given.items()}


def _column(wanted: str, names: list[str]) -> str:
    """Find the column that a user means, as ``--value`` does: ignoring case, or by its first word."""
    if wanted in names:
        return wanted
    matches = [name for name in names if wanted.strip().casefold() in (name.casefold(), *name.casefold().split()[:1])]
    if len(matches) != 1:
        raise unknown("value column", wanted, names, " in kinds")
    return matches[0]


def _coding(points: PointSet, name: str, blends: bool) -> _Coding:
    meaning = points.meaning(name)
    if meaning.is_quantity or not blends:
        return _AsItIs(meaning)
    if period := period_of(meaning.kind, points.attributes.get(name, {}).get("units")):
        return _Angle(period)
    codes = np.unique(np.concatenate(points.with_columns([name]).gathered(_first_codes)))
    if len(codes) > _MOST_CLASSES:
        raise InputError(
            f'"{name}" has over {_MOST_CLASSES} different values, which are too many classes to weigh against each '
            "other. Use --method nearest, which takes any number."
        )
    return _Shares(tuple(codes.tolist()))


def _first_codes(points: LoadedPoints) -> np.ndarray:
    (values,) = points.values.values()
    return np.unique(values[~np.isnan(values)])[: _MOST_CLASSES + 1]


def _encoded(codings: Mapping[str, _Coding], points: LoadedPoints) -> LoadedPoints:
    values, meanings = {}, {}
    for name, coding in codings.items():
        if isinstance(coding, _AsItIs):
            values[name], meanings[name] = points.values[name], coding.meaning
            continue
        for number, part in enumerate(coding.encode(points.values[name])):
            values[f"{name} #{number}"] = part
            meanings[f"{name} #{number}"] = Meaning(points.meaning(name).kind, part_of=name)
    return points.changed(values=values, meanings=meanings, gradients=None)
