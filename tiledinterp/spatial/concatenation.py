"""Joining sets of points."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from tiledinterp.core.crs import crs_label, same_crs
from tiledinterp.core.drops import NoPointsError
from tiledinterp.core.meanings import merged_meanings
from tiledinterp.core.notices import collect_notices, pass_on
from tiledinterp.core.units import Conversion, column_conversion, is_stated
from tiledinterp.errors import InputError
from tiledinterp.spatial.loaded_points import LoadedPoints

_ROW_BY_ROW = ("coords", "values", "weights", "gradients", "groups", "covariates", "step_positions")


def concatenate(pieces: list[LoadedPoints]) -> LoadedPoints:
    """Join sets of points that have the same columns and coordinate system."""
    for piece in pieces[1:]:
        _check_alike(pieces[0], piece)
    _check_units(pieces)
    meanings = merged_meanings([piece.meanings for piece in pieces])
    pieces = [piece.with_meanings(meanings) for piece in pieces]
    return pieces[0].changed(**{part: _joined([getattr(piece, part) for piece in pieces]) for part in _ROW_BY_ROW})


def _check_alike(first: LoadedPoints, other: LoadedPoints) -> None:
    one, another = " ".join(first.sources), " ".join(other.sources)
    if (other.names, other.ndim) != (first.names, first.ndim):
        raise InputError(
            f"{one} gives {first.ndim}-D points of {', '.join(first.names)}, but {another} gives {other.ndim}-D "
            f"points of {', '.join(other.names)}. Name the columns alike, or choose them by number."
        )
    if differing := {*other.covariates, *other.step_positions} ^ {*first.covariates, *first.step_positions}:
        raise InputError(
            f"Only one of {one} and {another} has {', '.join(sorted(differing))}. Give all inputs the same columns."
        )
    if not same_crs(other.crs, first.crs):
        raise InputError(
            f"{one} is in {crs_label(first.crs)}, but {another} is in {crs_label(other.crs)}. "
            "Convert them to one system."
        )


def _check_units(pieces: list[LoadedPoints]) -> None:
    """Refuse units that differ. Readers convert to those of the first file, but that may state none."""
    for name in pieces[0].names:
        by_unit = {piece.attributes.get(name, {}).get("units"): piece for piece in pieces}
        first, *others = [piece for unit, piece in by_unit.items() if is_stated(unit)] or pieces[:1]
        for other in others:
            own, wanted = other.attributes[name], first.attributes[name]
            if column_conversion(name, own, wanted) != Conversion():
                raise InputError(
                    f'"{name}" is in {wanted["units"]} in {" ".join(first.sources)}, but in {own["units"]} in '
                    f"{' '.join(other.sources)}. The first input sets the unit, so put one first that states it."
                )


def reprojected(piece: LoadedPoints, crs: Any, dropped: Counter[str]) -> LoadedPoints | None:
    """Return `piece` in `crs`, or None if no row can be projected. Count the lost rows in `dropped`."""
    try:
        with collect_notices() as notices:
            moved = piece.changed(dropped={}).to_crs(crs)
    except NoPointsError as error:
        dropped.update(error.dropped)
        return None
    pass_on(notice for notice in notices if notice.kind != "dropped")
    dropped.update(moved.dropped)
    return moved


def _joined(arrays: list[Any]) -> Any:
    """Concatenate arrays, or dicts of arrays name by name. Return None if any of them is None."""
    if any(array is None for array in arrays):
        return None
    if isinstance(arrays[0], dict):
        return {name: _joined([columns[name] for columns in arrays]) for name in arrays[0]}
    return np.concatenate(arrays) if len(arrays) > 1 else arrays[0]
