"""Columns and axes that run up or down, and what a CRS with a vertical axis says about them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from tiledinterp.core.notices import notify
from tiledinterp.core.units import is_stated, length_unit, metres_in, same_unit

if TYPE_CHECKING:
    from pyproj import CRS

ORIGINAL_UNIT = "original_units"
"""The attribute that gives the unit which heights had before they were converted to a CRS."""

_UPWARD = re.compile(r"z|h|ele|elev|elevation|height|alt|altitude|rl")
_DOWNWARD = re.compile(r"(sea|water|air)?(depth|deph|dep|pressure|pres|press|prs|plev)|ctdprs")
_BESIDE_THE_NAME = re.compile(r"[(\[].*?[)\]]|(?<=.)[ _](m|km|ft|feet|dbar|db|hpa|adjusted)$|[\W_]")


class Vertical(NamedTuple):
    """The vertical axis of a CRS."""

    metres: float
    """The length of its unit."""
    direction: str
    datum: str

    @classmethod
    def of(cls, crs: CRS | None) -> Vertical | None:
        """Return the vertical axis of `crs`, or None if it has none."""
        if crs is None or len(crs.axis_info) < 3 or crs.axis_info[2].direction not in ("up", "down"):
            return None
        part = crs.sub_crs_list[-1] if crs.is_compound else crs
        datum = (part.source_crs if part.is_bound and part.source_crs else part).datum
        return cls(crs.axis_info[2].unit_conversion_factor, crs.axis_info[2].direction, datum.name if datum else "")


def direction_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    """Return "up" or "down" for a height, a depth or a pressure, as its attributes or else its name tell."""
    if (stated := str(attributes.get("positive", "")).lower()) in ("up", "down"):
        return stated
    for text in (name, str(attributes.get("standard_name", ""))):
        bare = _BESIDE_THE_NAME.sub("", text.lower().removeprefix("sea_water_"))
        if _UPWARD.fullmatch(bare) or _DOWNWARD.fullmatch(bare):
            return "up" if _UPWARD.fullmatch(bare) else "down"
    return None


def with_vertical_unit(name: str, attributes: Mapping[str, Any], crs: CRS | None) -> dict[str, Any]:
    """Return the `attributes` of a column, with the vertical unit of `crs` if it is a height that states none."""
    vertical = Vertical.of(crs)
    if vertical is None or is_stated(attributes.get("units")) or not is_length_along_vertical(name, attributes):
        return dict(attributes)
    return {**attributes, "units": length_unit(vertical.metres)}


def height_conversion(
    name: str, attributes: Mapping[str, Any], source: CRS, target: CRS
) -> tuple[float, dict[str, Any]]:
    """Return the factor that brings a column to the vertical axis of `target`, and its attributes afterwards.

    The factor is 1 for any column that is no height or depth. Heights are never shifted to another datum.
    """
    old, new = Vertical.of(source), Vertical.of(target)
    if new is None or not is_length_along_vertical(name, attributes):
        return 1.0, dict(attributes)
    attributes = with_vertical_unit(name, attributes, source)
    if old is not None and old.datum != new.datum:
        text = f'"{name}" is not shifted from {old.datum} to {new.datum}. Shift it first, as PDAL or cs2cs does.'
        notify("coordinates", text, column=name)
    if (metres := metres_in(str(attributes.get("units", "")))) is None:
        if source.is_projected and not same_unit(source.axis_info[0].unit_conversion_factor, new.metres):
            text = f'The input does not give the unit of "{name}", so it is not converted. Add a vertical CRS to --crs.'
            notify("coordinates", text, column=name)
        return 1.0, attributes

    is_reversed = old is not None and old.direction != new.direction and direction_of(name, {}) == "up"
    if not is_reversed and length_unit(metres) == length_unit(new.metres):
        return 1.0, attributes
    changed = {ORIGINAL_UNIT: attributes["units"], "units": length_unit(new.metres)}
    if is_reversed:
        attributes.pop("standard_name", None)
        changed["positive"] = new.direction
    return (-1 if is_reversed else 1) * metres / new.metres, attributes | changed


def is_length_along_vertical(name: str, attributes: Mapping[str, Any]) -> bool:
    """Tell whether a column is a height or a depth, as opposed to a pressure or anything else."""
    unit = attributes.get("units")
    if is_stated(unit):
        return metres_in(str(unit)) is not None and direction_of(name, attributes) is not None
    return direction_of(name, attributes) is not None and not re.search(r"(?i)pr[es]|plev|[(\[]", name)
