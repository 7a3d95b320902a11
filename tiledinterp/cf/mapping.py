"""CF grid mappings: finding the mapping of a coordinate, and the CRS that it describes."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from tiledinterp.core.crs import any_crs

if TYPE_CHECKING:
    from pyproj import CRS

WGS84 = "EPSG:4326"
SETTLED = "settled"
"""The key in the encoding of a mapping that we have derived from all the others, and that so replaces them."""
_WKT = ("crs_wkt", "spatial_ref")
_PROJ_STRINGS = ("proj4", "proj4text", "proj4_params", "proj4string")  # not CF, but usual beside it
_OWN_CRS = ("proj:code", "proj:wkt2", "proj:projjson", "proj:epsg", "_CRS")  # as GeoZarr and GDAL give it to an array
_GEOGRAPHIC = "latitude_longitude"
_OFFSETS = ("false_easting", "false_northing")
_WGS84_FIGURE = {
    "semi_major_axis": 6378137.0,
    "semi_minor_axis": 6356752.314245,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}
_SINGLE_PRECISION = 1e-7  # files often hold those numbers as float32


def variables_of(data: Any) -> dict[str, Any]:
    """Return the variables of a Dataset by name, or a DataArray's own together with its coordinates."""
    if hasattr(data, "data_vars"):
        return {str(name): variable for name, variable in data.variables.items()}
    return {str(data.name): data.variable} | {str(name): array.variable for name, array in data.coords.items()}


def find_mapping(data: Any, x: str | None, measured: Sequence[str] = ()) -> Mapping[str, Any] | None:
    """Return the attributes of the grid mapping of the coordinate `x`, or else of the whole xarray object.

    What the variables `measured` declare comes first.
    """
    variables = variables_of(data)
    if settled := [one for one in variables.values() if one.encoding.get(SETTLED)]:
        return settled[0].attrs
    in_order = [variables[name] for name in (*measured, *variables)]
    general, of_others = [], set()
    for variable in in_order:
        reference = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
        if ":" not in reference:
            general.append(reference.strip())
        # The extended form is "crs_a: x y crs_b: lat lon".
        for name, coordinates in re.findall(r"([^\s:]+)\s*:([^:]*?)(?=[^\s:]+\s*:|$)", reference):
            if name in variables and (x is None or x in coordinates.split()):
                return variables[name].attrs
            of_others.add(name)

    with_wkt = [name for name, variable in variables.items() if has_wkt(variable.attrs)]
    for name in (*general, *with_wkt, *variables):
        if name in variables and name not in of_others and _is_mapping(variables[name].attrs):
            return variables[name].attrs
    for attributes in (*(variable.attrs for variable in in_order), data.attrs):
        if own := next((attributes[key] for key in _OWN_CRS if attributes.get(key)), None):
            return {"crs_wkt": _as_text(own)}
    return None


def _as_text(crs: Any) -> str:
    """Write a CRS that an attribute holds as a code, a number, PROJJSON, or GDAL's table of ways to say it."""
    if not isinstance(crs, Mapping):
        return f"EPSG:{crs}" if str(crs).isdecimal() else str(crs)
    inner = next((crs[key] for key in ("wkt", "projjson", "url") if key in crs), None)
    return json.dumps(crs) if inner is None else _as_text(inner)


def has_wkt(mapping: Mapping[str, Any]) -> bool:
    """Tell whether a grid mapping gives its CRS as WKT."""
    return any(str(mapping.get(key, "")).strip() for key in _WKT)


def mapping_crs(mapping: Mapping[str, Any], metres: float = 1.0) -> CRS:
    """Return the CRS of a grid mapping. `metres` is the length of the unit of x and y."""
    import pyproj

    kind = mapping.get("grid_mapping_name")
    for key in _WKT:
        if str(mapping.get(key, "")).strip():
            return any_crs(mapping[key])
    if code := re.fullmatch(r"(?i)(?:epsg:+)?(\d+)", str(mapping.get("epsg_code")).strip()):
        with suppress(pyproj.exceptions.CRSError):
            crs = pyproj.CRS.from_epsg(code[1])
            if kind is None or crs.is_geographic == (kind == _GEOGRAPHIC):  # otherwise the code names only the datum
                return crs
    for key in _PROJ_STRINGS:
        if kind is None and key in mapping:
            return any_crs(mapping[key])

    parameters = {key: _as_number(value) for key, value in mapping.items() if key not in _WKT}
    if kind == _GEOGRAPHIC and _is_on_wgs84(parameters):
        return pyproj.CRS(WGS84)
    for key in parameters.keys() & _OFFSETS:  # CF uses the unit of x and y, and pyproj takes metres
        parameters[key] = parameters[key] * metres
    return pyproj.CRS.from_cf(parameters)


def true_degrees_crs(mapping: Mapping[str, Any] | None) -> CRS:
    """Return the CRS of true longitudes and latitudes: the datum of `mapping` if it has one, or else WGS 84."""
    import pyproj

    if mapping is not None:
        with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):  # fall back to WGS 84
            crs = mapping_crs(mapping)
            if crs.is_geographic and not is_rotated(crs):
                return crs
            # A model's sphere is not a datum and has no EPSG code; its longitudes and latitudes are ordinary ones.
            if crs.is_projected and crs.geodetic_crs and (code := crs.geodetic_crs.to_epsg()):
                return pyproj.CRS.from_epsg(code)
    return pyproj.CRS(WGS84)


def is_rotated(crs: CRS) -> bool:
    """Tell whether longitudes and latitudes count from a displaced pole."""
    plain = crs.source_crs if crs.is_bound and crs.source_crs else crs
    return plain.is_geographic and plain.is_derived


def _is_mapping(attributes: Mapping[str, Any]) -> bool:
    return has_wkt(attributes) or any(key in attributes for key in ("grid_mapping_name", "epsg_code", *_PROJ_STRINGS))


def _is_on_wgs84(parameters: Mapping[str, Any]) -> bool:
    if parameters.keys() & {"earth_radius", "horizontal_datum_name", "geographic_crs_name", "towgs84"}:
        return False
    return all(
        math.isclose(parameters.get(key, value), value, rel_tol=_SINGLE_PRECISION)
        for key, value in _WGS84_FIGURE.items()
    )


def _as_number(value: Any) -> Any:
    """Convert an attribute from a NumPy type or numeric text to Python numbers. Other text is returned as it is."""
    if not isinstance(value, str):
        return value.tolist() if hasattr(value, "tolist") else value
    try:
        return float(value)
    except ValueError:
        return value
