"""Finding the x and y variables of a CF dataset, their CRS, and the factors that convert them to its unit."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tiledinterp.cf.mapping import find_mapping, has_wkt, is_rotated, mapping_crs, true_degrees_crs, variables_of
from tiledinterp.core.crs import parse_crs
from tiledinterp.core.declared_crs import declared_crs
from tiledinterp.core.notices import notify
from tiledinterp.core.units import degrees_in, metres_in, same_unit

if TYPE_CHECKING:
    from pyproj import CRS

Pair = tuple[str, str]

GROUP = "group"
"""The key of a variable's encoding that holds the path of its group, if its file has groups."""

_DEGREES, _PLANAR, _ROTATED = "true degrees", "planar", "rotated degrees"
_STANDARD_NAMES = {
    "longitude": (_DEGREES, "X"),
    "latitude": (_DEGREES, "Y"),
    "projection_x_coordinate": (_PLANAR, "X"),
    "projection_y_coordinate": (_PLANAR, "Y"),
    "grid_longitude": (_ROTATED, "X"),
    "grid_latitude": (_ROTATED, "Y"),
}
_DEGREE_UNITS = {"X": r"degrees?[_ ]?e(ast)?", "Y": r"degrees?[_ ]?n(orth)?"}
_DEGREE_NAMES = {"X": ("lon", "longitude"), "Y": ("lat", "latitude")}
_USUAL_NAMES = {"X": (*_DEGREE_NAMES["X"], "x"), "Y": (*_DEGREE_NAMES["Y"], "y")}
_MESH_NAME = re.compile(r"(lon|lat)(Cell|Vertex|Edge)")  # of MPAS, which writes radians and often no unit


@dataclass(frozen=True)
class Axes:
    """The horizontal coordinates of a dataset."""

    xy: Pair | None
    crs: CRS | None
    factors: dict[str, float] = field(default_factory=dict)
    """The factors that convert x and y to the unit of the CRS, where their own unit differs."""


def find_axes(
    data: Any,
    path: str,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    measured: Sequence[str] = (),
    axes: Pair | None = None,
) -> Axes:
    """Find the x and y of an xarray object, and their CRS.

    `x`, `y` and `crs` are the user's choices. Of several pairs, the one that places the variables `measured` is
    taken. For a raster, whose `axes` are known, only the CRS and the units are sought.
    """
    variables, given_crs = variables_of(data), parse_crs(crs)
    wanted = [named_variable(given, list(variables)) for given in (x, y)]
    mapping = find_mapping(data, None, measured)
    search = _Search(variables, list(axes or variables), data.coords, measured)
    kind, xy = search.pair(wanted, _kinds_in_order(mapping, given_crs))
    if xy is None and axes is not None:
        kind, xy = _PLANAR, axes
    if xy is None and any(wanted):
        _, unused = search.pair([None, None], _kinds_in_order(mapping, given_crs))
        if unused is not None:  # the user chose other variables, as for a section, and the CRS does not apply to them
            return Axes(unused, None)

    mapping = find_mapping(data, xy[0] if xy else None, measured)
    units = {name: _unit_of(name, variables[name], path) for name in xy or ()}

    if given_crs is not None:
        crs = given_crs
    elif kind == _DEGREES:
        crs = parse_crs(true_degrees_crs(mapping))
    elif mapping is None:
        crs = None
    else:
        metres = metres_in(units[xy[0]]) if xy else None
        crs = declared_crs(path, lambda: mapping_crs(mapping, metres or 1.0))
        if crs is not None and not _suits(crs, kind, mapping, units):
            crs = None

    if crs is None:
        return Axes(xy, None)
    factors = {name: _factor(name, unit, crs, path) for name, unit in units.items()}
    return Axes(xy, crs, {name: factor for name, factor in factors.items() if factor != 1})


def role_of(name: str, attributes: Mapping[str, Any]) -> tuple[str, str] | None:
    """Return a variable's kind of coordinate and its axis, "X" or "Y", or None if it is not a horizontal coordinate."""
    standard_name = str(attributes.get("standard_name", "")).strip()
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    units = str(attributes.get("units", "")).strip().lower()
    for axis, spellings in _DEGREE_UNITS.items():
        if re.fullmatch(spellings, units):
            return _DEGREES, axis
    if mesh := _MESH_NAME.fullmatch(name):
        return _DEGREES, "X" if mesh[1] == "lon" else "Y"
    axis = str(attributes.get("axis", "")).upper()
    if axis in _DEGREE_NAMES:
        is_angle = name.lower() in _DEGREE_NAMES[axis] and units.startswith(("deg", "rad"))
        return (_DEGREES if is_angle else _PLANAR), axis
    if name.lower() in ("x", "y") and metres_in(units):
        return _PLANAR, name.upper()
    return None


def is_longitude(name: str, attributes: Mapping[str, Any]) -> bool:
    """Tell whether a variable holds true longitudes, as opposed to rotated ones."""
    return role_of(name, attributes) == (_DEGREES, "X")


def is_vertical(attributes: Mapping[str, Any]) -> bool:
    """Tell whether a coordinate with these `attributes` runs up or down."""
    return attributes.get("axis") == "Z" or "positive" in attributes


def named_variable(given: str | None, names: list[str]) -> str | None:
    """Return the variable among `names` that an option means: by exact name, ignoring case, or by its number."""
    if given is None or given in names:
        return given
    wanted = str(given).strip().casefold()
    matches = (name for number, name in enumerate(names, 1) if wanted in (name.casefold(), str(number)))
    return next(matches, None)


@dataclass(frozen=True)
class _Search:
    """The search for x and y among the variables of a dataset."""

    variables: Mapping[str, Any]
    candidates: list[str]
    listed: Collection[str]
    """The variables that the dataset lists as coordinates."""
    measured: Sequence[str]

    def pair(self, wanted: list[str | None], kinds: Sequence[str]) -> tuple[str | None, Pair | None]:
        """Return the first of the `kinds` of coordinate that has both axes, and their variables."""
        roles = {name: role_of(name, self.variables[name].attrs) for name in self.candidates}
        for kind in kinds:
            pair = []
            for axis, chosen in zip("XY", wanted, strict=True):
                fitting = [name for name, role in roles.items() if role == (kind, axis) and chosen in (None, name)]
                pair.append(self._likeliest(fitting, axis))
            x, y = pair
            if x is not None and y is not None and (any(wanted) or not _may_be_index(x, self.variables, roles)):
                return kind, (x, y)
        return None, None

    def _likeliest(self, names: list[str], axis: str) -> str | None:
        """Choose among several candidates for an axis, such as a glider's longitudes. Return None if they tie."""
        measured = [self.variables[name] for name in self.measured]
        stated = " ".join(str({**one.attrs, **one.encoding}.get("coordinates", "")) for one in measured).split()
        groups = {one.encoding.get(GROUP) for one in measured}
        signs: list[Callable[[str], bool]] = [
            lambda name: all(_can_place(self.variables[name], one) for one in measured),
            lambda name: name.lower() in _USUAL_NAMES[axis],
            lambda name: "axis" in self.variables[name].attrs,
            lambda name: name in stated,
            lambda name: self.variables[name].encoding.get(GROUP) in groups,
            lambda name: name in self.listed,
        ]
        for has_sign in signs:
            names = list(filter(has_sign, names)) or names
        return names[0] if len(names) == 1 else None


def _can_place(coordinate: Any, values: Any) -> bool:
    return set(coordinate.dims) <= set(values.dims) or coordinate.shape == values.shape


def _kinds_in_order(mapping: Mapping[str, Any] | None, given_crs: CRS | None) -> tuple[str, ...]:
    """Return the kinds of coordinate by preference. True degrees lead, unless a projected or rotated CRS is stated."""
    if given_crs is not None and is_rotated(given_crs):
        return _ROTATED, _PLANAR, _DEGREES
    if given_crs is not None:
        is_projected = not given_crs.is_geographic
    else:
        is_projected = any("PROJC" in str(value) for value in (mapping or {}).values())  # PROJCS or PROJCRS, in WKT
    return (_PLANAR, _DEGREES, _ROTATED) if is_projected else (_DEGREES, _PLANAR, _ROTATED)


def _unit_of(name: str, variable: Any, path: str) -> str:
    unit = str(variable.attrs.get("units", "")).strip()
    if unit or not _MESH_NAME.fullmatch(name) or float(abs(variable).max()) > (7 if name.startswith("lon") else 1.6):
        return unit
    notify(
        "coordinates",
        f'"{name}" in {path} states no unit. It is read in radians, as MPAS writes it. If it is in degrees, say so '
        'in its attribute "units".',
        column=name,
    )
    return "radian"


def _may_be_index(x: str, variables: Mapping[str, Any], roles: Mapping[str, Any]) -> bool:
    """Tell whether `x` may be a mere index: it has no standard name, and a "lon" without CF attributes exists too."""
    if roles[x][0] == _DEGREES or "standard_name" in variables[x].attrs:
        return False
    return any(name.lower() in _DEGREE_NAMES["X"] and role is None for name, role in roles.items())


def _suits(crs: CRS, kind: str | None, mapping: Mapping[str, Any], units: Mapping[str, str]) -> bool:
    """Tell whether a grid mapping can belong to the chosen coordinates, rather than to others in the dataset."""
    if kind == _ROTATED:
        return is_rotated(crs)
    if kind is None:
        return has_wkt(mapping) or not is_rotated(crs)
    return not (crs.is_geographic and any(map(metres_in, units.values())))


def _factor(name: str, unit: str, crs: CRS, path: str) -> float:
    if crs.is_geographic:
        return degrees_in(unit) or 1.0
    axis, metres = crs.axis_info[0], metres_in(unit)
    if metres is not None:
        return 1.0 if same_unit(metres, axis.unit_conversion_factor) else metres / axis.unit_conversion_factor
    if unit and unit.lower() not in ("1", "unknown", axis.unit_name.lower()):
        notify(
            "coordinates",
            f'"{name}" in {path} is in "{unit}", which is not a known length. It is read in the unit of its CRS, '
            f"{axis.unit_name}. If that is wrong, convert it first.",
            column=name,
        )
    return 1.0
