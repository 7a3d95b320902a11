"""Units as files write them, and conversions between them.

Lengths and angles are known here, since coordinates need them on every install. Other units go through UDUNITS.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from tiledinterp.core.notices import notify
from tiledinterp.errors import import_extra

US_FOOT = 1200 / 3937  # metres
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"(int(ernational|l)?)?(ft|foot|feet)": 0.3048,
    r"us(survey)?(ft|foot|feet)|(ft|foot|feet)us": US_FOOT,
    r"fathoms?": 1.8288,
    r"mi|miles?": 1609.344,
    r"nmi|nauticalmiles?": 1852.0,
}
_FOOT_NAMES = {0.3048: "ft", US_FOOT: "US_survey_foot"}
_SCALED = re.compile(r"(?P<factor>\d+\.?\d*(e[+-]?\d+)?)?(?P<unit>.*)", re.DOTALL)
_ALIKE = 1e-5  # the two feet differ by 2e-6, and "ft" is written for both
_RADIANS = re.compile(r"(?i)rad(ians?)?([ _](east|north))?")
_NO_UNIT = ("", "-", "?", "unknown", "none", "n/a", "unitless", "dimensionless")
# UDUNITS would read C as coulomb, F as farad and mb as millibarn, and refuse the others.
_SPELLINGS = {
    r"(deg(rees?)?\.?[ _]?|[°º] ?)?(c|celsius|centigrade)|its-?90|ipts-?68": "degC",
    r"(deg(rees?)?\.?[ _]?|[°º] ?)?(f|fahrenheit)": "degF",
    r"(deg(rees?)?\.?[ _]?|[°º] ?)?(k|kelvins?)": "K",
    r"deg\.?|degrees?([ _](true|from[ _](true[ _])?north))?|[°º]": "degree",
    r"mb|hpa": "hPa",
    r"dbars?|decibars?": "dbar",
    r"m\.? ?a\.?m?\.?s\.?l\.?|gpm": "m",
}
# Each set has one meaning in practice. Salinity is written in all of the first, and a depth of water in the second.
_SYNONYMS = (
    {"psu", "pss", "pss78", "pss-78", "ppt", "ppth", "‰", "1", "1e-3", "0.001", "g/kg", "g kg-1"},
    {"mm", "kg m-2", "kg/m2", "kg/m^2", "kg m**-2"},
    {"db", "dbar"},
    {"db", "decibel"},
)
_DATUM = re.compile(r"(?i)[ _]*([(\[].*|[ _](above|below|a?msl|mllw|agl|asl|relative|ngvd|navd)(?![a-z]).*)")
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]{1,40})[)\]]\s*$")
_AS_SUFFIX = re.compile(r"(?<=.)_(m|km|ft|degC|degF|dbar|hPa)$")
_ANGLE_IN_RADIANS = re.compile(r"(?i).*(lon|lat|angle|phase|dir|azi|strike|dip|heading|theta|phi)[a-z]*_rad")
_COMMON = re.compile(
    r"degC|degF|K|[hk]?Pa|m?bar|dbar|nT|mGal|pp[mb]|%|[mµuk]?g/(m3|m³|kg|[lLt])|(mm?|km)/(s|h|d|day)|knots"
)
_DESCRIBING = ("long_name", "standard_name", "units_metadata")
_DIFFERENCE = re.compile(r"(?i)anom|difference|departure|bias|error|uncertainty|deviation|increment")
_TURNS = {"direction": 1.0, "axis": 0.5}


class Conversion(NamedTuple):
    """A change of unit. A number in the new unit is the old one times `scale`, plus `offset`."""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, numbers: Any) -> Any:
        return numbers if self == Conversion() else numbers * self.scale + self.offset


def conversion(source: str | None, target: str | None) -> Conversion | None:
    """Return the conversion between two units, or None if they measure different things.

    If either unit is not stated, nothing is known to differ, and the numbers stay as they are. They also stay if a
    unit is not understood, which gives a notice.

    >>> conversion("km", "metres"), conversion("m", "radian")
    (Conversion(scale=1000.0, offset=0.0), None)
    """
    if not (is_stated(source) and is_stated(target)):
        return Conversion()
    source, target = _usual_spelling(str(source)), _usual_spelling(str(target))
    if source == target or any({source.lower(), target.lower()} <= names for names in _SYNONYMS):
        return Conversion()
    for size_of in (metres_in, degrees_in):
        old, new = size_of(source), size_of(target)
        if old and new:
            return Conversion(1.0 if math.isclose(old, new, rel_tol=1e-12) else old / new)
    is_known = all(metres_in(unit) or degrees_in(unit) for unit in (source, target))
    return None if is_known else _by_udunits(source, target)


def column_conversion(name: str, own: Mapping[str, Any], wanted: Mapping[str, Any]) -> Conversion | None:
    """Return the `conversion` between columns with these attributes. A difference of 1 K is one of 1 °C."""
    change = conversion(own.get("units"), wanted.get("units"))
    texts = [name, *(str(one.get(key, "")) for one in (own, wanted) for key in _DESCRIBING)]
    return Conversion(change.scale) if change and _DIFFERENCE.search(" ".join(texts)) else change


def is_stated(unit: str | None) -> bool:
    """Tell whether `unit` says anything, unlike None, an empty text or "unknown"."""
    return unit is not None and unit.strip().lower() not in _NO_UNIT


def unit_in_name(name: str) -> str | None:
    """Return the unit in the name of a column, such as "Depth (ft)" or "phase_rad", if it plainly is one."""
    if match := _IN_BRACKETS.search(name):
        unit = match[1].strip()
        is_known = metres_in(unit) or degrees_in(unit) or _COMMON.fullmatch(_usual_spelling(unit))
        return unit if is_known and not unit[0].isdigit() and unit not in ("M", "MM") else None
    if _ANGLE_IN_RADIANS.fullmatch(name):  # in other names, "rad" is radiation
        return "rad"
    return match[1] if (match := _AS_SUFFIX.search(name)) else None


def degrees_in(unit: str | None) -> float | None:
    """Return the size of `unit` in degrees, or None if it is no unit of angle."""
    if _RADIANS.fullmatch(text := (unit or "").strip()):
        return math.degrees(1)
    return 1.0 if _usual_spelling(text) == "degree" else None


def period_of(kind: str | None, unit: str | None) -> float | None:
    """Return the angle at which a direction or an axis repeats, in `unit`. Other kinds of column have none."""
    return 360 * _TURNS[kind] / (degrees_in(unit) or 1) if kind in _TURNS else None


@lru_cache(maxsize=256)
def _usual_spelling(unit: str) -> str:
    unit = " ".join(unit.split())
    if metres_in(bare := _DATUM.sub("", unit)) and not metres_in(unit):  # such as "feet above NAVD 88"
        return bare
    return next((usual for pattern, usual in _SPELLINGS.items() if re.fullmatch(pattern, unit.lower())), unit)


def _by_udunits(source: str, target: str) -> Conversion | None:
    # Older formats write all units in capitals. A capital M may be a prefix, though, as in MPa beside mPa.
    if source.casefold() == target.casefold() and (source.isupper() or target.isupper()):
        return Conversion()
    cf_units = import_extra("cf_units", "units", f'Converting "{source}" to "{target}"')
    with cf_units.suppress_errors():
        try:
            old, new = cf_units.Unit(source), cf_units.Unit(target)
        except ValueError:
            text = (
                f'The units "{source}" and "{target}" are not both understood, so their numbers are used as they are.'
            )
            notify("units", f"{text} If they differ, convert one first.")
            return Conversion()
        if not old.is_convertible(new):
            return None
        offset, at_one, at_thousand = (float(old.convert(number, new)) for number in (0.0, 1.0, 1000.0))
    scale = (at_thousand - offset) / 1000
    if not math.isclose(at_one - offset, scale, rel_tol=1e-6):  # UDUNITS also converts to reciprocals and logarithms
        return None
    return Conversion(float(f"{scale:.14g}"), float(f"{offset:.14g}"))


def metres_in(unit: str) -> float | None:
    """Return the length of `unit` in metres, or None if it is not a known unit of length.

    >>> metres_in("km"), metres_in("100 km"), metres_in("degrees")
    (1000.0, 100000.0, None)
    """
    scaled = _SCALED.match(re.sub(r"[\s_]", "", unit.lower()))
    assert scaled is not None
    for pattern, metres in _METRES.items():
        if re.fullmatch(pattern, scaled["unit"].replace("-", "")):
            return float(scaled["factor"] or 1) * metres
    return None


def same_unit(first: float, second: float) -> bool:
    """Tell whether two units, given in metres, are the same. The international and US survey feet count as one."""
    return math.isclose(first, second, rel_tol=_ALIKE)


def length_unit(metres: float) -> str:
    """Write a unit of length that is so many `metres` long, in a way that UDUNITS reads."""
    names = {1.0: "m", 1000.0: "km", **_FOOT_NAMES}
    return next((name for size, name in names.items() if math.isclose(size, metres)), f"{metres:.15g} m")
