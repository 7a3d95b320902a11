"""Warnings about swapped axes and wrong units, judged from the names of the coordinate columns."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.core.conditions import as_flag, written_name
from tiledinterp.core.crs import parse_crs, with_unit
from tiledinterp.core.notices import muting_libraries, notify
from tiledinterp.core.units import US_FOOT, metres_in, same_unit
from tiledinterp.errors import InputError
from tiledinterp.readers.columns import Selection
from tiledinterp.readers.table import Batch

if TYPE_CHECKING:
    from pyproj import CRS

# A bare "x" or "y" says nothing, since surveyors in many countries call the northing x.
_EASTWARD = {"lon", "long", "lng", "longitude", "east", "easting"}
_NORTHWARD = {"lat", "latitude", "north", "northing"}
_FEW_ROWS = 0.1
_UNIT_NAMES = {1.0: "metre", 1000.0: "kilometre", 0.3048: "foot", US_FOOT: "US survey foot"}


def check_axis_names(names: Sequence[str], units: Sequence[str | None], crs: Any, path: str) -> None:
    """Warn if the `names` of x and y look swapped, or if their names or declared `units` disagree with `crs`.

    The notices do not depend on the rows, so all batches and parts give identical ones.
    """
    if len(names) < 2:
        return
    x, y = names[:2]
    if _names_direction(x, _NORTHWARD, _EASTWARD) and _names_direction(y, _EASTWARD, _NORTHWARD):
        notify(
            "coordinates",
            f'"{x}" in {path} is read as x and "{y}" as y, but x runs east and y north. '
            f"If they are swapped, pass --x {shlex.quote(y)} --y {shlex.quote(x)}.",
        )
    crs = parse_crs(crs)
    if crs is None or not crs.is_projected:
        return
    own = crs.axis_info[0]
    for name, declared in zip((x, y), units, strict=False):
        unit = declared or _unit_in_name(name)
        metres = metres_in(unit)
        if metres and not same_unit(metres, own.unit_conversion_factor):
            notify(
                "coordinates",
                f'"{name}" in {path} is read in the unit of its CRS, {own.unit_name}, and not in {unit}. '
                f"If it is in {unit}, pass --crs {_crs_in_unit(crs, metres)} (crs in Python).",
                column=name,
            )
            return  # y has the same fault


def check_rows_on_the_globe(batch: Batch, chosen: Selection, numbers: np.ndarray | None, path: str) -> None:
    """Refuse a few rows whose degrees do not exist, and name the first. `numbers` count the rows from 0, if known.

    If many rows are like that, the axes or the CRS are wrong, which `Points` says.
    """
    x, y = chosen.coords[:2]
    is_off = (np.abs(batch[x]) > 720) | (np.abs(batch[y]) > 90)
    if not is_off.any():
        return
    rows = np.flatnonzero(is_off & np.logical_or.reduce([batch[name] == batch[name] for name in chosen.values]))
    if not 0 < len(rows) <= max(_FEW_ROWS * len(is_off), len(is_off) > 2):
        return
    name, low, high = (x, -180, 360) if abs(batch[x][rows[0]]) > 720 else (y, -90, 90)
    where = path if numbers is None else f"{path}, row {numbers[rows[0]] + 1} of the data"
    raise InputError(
        f"{where}: {x} {batch[x][rows[0]]:.10g}, {y} {batch[y][rows[0]]:.10g} is no place on the globe. Correct it, "
        f"or drop such rows with {as_flag(f'{low} <= {written_name(name)} <= {high}')}."
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name)


def _names_direction(name: str, way: set[str], other_way: set[str]) -> bool:
    words = {word.lower() for word in _words(name)}
    return bool(words & way) and not words & other_way


def _unit_in_name(name: str) -> str:
    """Return the unit of length in a name such as "Easting (US ft)" or "x_km", or "" if there is none."""
    words = _words(name)
    candidates = [*re.findall(r"[(\[]([^()\[\]\d]*)[)\]]", name), " ".join(words[1:][-2:]), *words[1:][-1:]]
    return next((unit for unit in candidates if metres_in(unit)), "")


def _crs_in_unit(crs: CRS, metres: float) -> str:
    """Return the --crs argument for the same projection with a unit that is `metres` long."""
    # "ft" may mean either foot, so prefer the foot with which the system has an EPSG code.
    lengths = [metres, US_FOOT] if same_unit(metres, US_FOOT) else [metres]
    systems = [with_unit(crs, _UNIT_NAMES.get(length, f"{length:g} m"), length) for length in lengths]
    for system in systems:
        if code := system.to_epsg():
            return f"EPSG:{code}"
    with muting_libraries():  # pyproj warns that a PROJ string holds less than WKT
        return shlex.quote(systems[0].to_proj4())
