"""The coordinate system of a LAS file, from its WKT or its GeoTIFF keys."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

from tiledinterp.core.crs import with_unit
from tiledinterp.core.units import length_unit

if TYPE_CHECKING:
    from pyproj import CRS

# The numbers of the keys, from the GeoTIFF standard.
_MODEL, _GEOGRAPHIC, _PROJECTED, _PROJECTION, _LINEAR_UNIT = 1024, 2048, 3072, 3074, 3076
_VERTICAL, _VERTICAL_UNIT = 4096, 4099
_PROJECTED_MODEL = 1
_EPSG_CODES = range(1024, 32767)  # other values stand for "undefined" and "user-defined"
_BLANKS = "'\" \t\r\n\0"  # some writers put a pair of quotes for no WKT


def lidar_crs(header: Any) -> CRS | None:
    """Return the header's CRS, preferring WKT. Raise `CRSError` or `ValueError` if a declared CRS is unreadable."""
    import pyproj

    texts = [record.string for record in _records(header) if getattr(record, "string", "").strip(_BLANKS)]
    keys = _keys(header)
    if not texts:
        return _from_keys(keys)
    try:
        return pyproj.CRS.from_wkt(texts[-1])
    except pyproj.exceptions.CRSError:
        if (crs := _from_keys(keys)) is None:
            raise
        return crs


def height_unit(header: Any) -> str | None:
    """Return the unit of z if the GeoTIFF keys give it. A WKT gives it in its vertical axis."""
    import pyproj

    codes = {key: value for key, value in _keys(header).items() if value in _EPSG_CODES}
    if unit := _linear_unit(codes.get(_VERTICAL_UNIT)):
        return length_unit(unit.conv_factor)
    with suppress(KeyError, pyproj.exceptions.CRSError):
        if (crs := pyproj.CRS.from_epsg(codes[_VERTICAL])).is_vertical:
            return length_unit(crs.axis_info[0].unit_conversion_factor)
    return None


def _records(header: Any) -> list[Any]:
    return [record for record in (*header.vlrs, *(header.evlrs or ())) if record.user_id == "LASF_Projection"]


def _keys(header: Any) -> dict[int, int]:
    keys = [key for record in _records(header) for key in getattr(record, "geo_keys", ())]
    return {key.id: key.value_offset for key in keys if key.tiff_tag_location == 0}  # the value is in the key itself


def _linear_unit(code: int | None) -> Any:
    import pyproj

    units = pyproj.get_units_map("EPSG", "linear").values() if code else ()
    return next((unit for unit in units if unit.code == str(code)), None)


def _from_keys(keys: dict[int, int]) -> CRS | None:
    import pyproj

    codes = {key: value for key, value in keys.items() if value in _EPSG_CODES}
    if _PROJECTED in codes:
        crs = pyproj.CRS.from_epsg(codes[_PROJECTED])
    elif _PROJECTION in codes and _GEOGRAPHIC in codes:
        projection = pyproj.crs.CoordinateOperation.from_epsg(codes[_PROJECTION])
        datum = pyproj.CRS.from_epsg(codes[_GEOGRAPHIC])
        built = pyproj.crs.ProjectedCRS(projection, name=f"{datum.name} / {projection.name}", geodetic_crs=datum)
        crs = pyproj.CRS(built.to_wkt())
    elif keys.get(_PROJECTED) or (keys.get(_MODEL) == _PROJECTED_MODEL and _GEOGRAPHIC in codes):
        raise ValueError("its GeoTIFF keys give a projection without an EPSG code")
    else:
        return pyproj.CRS.from_epsg(codes[_GEOGRAPHIC]) if _GEOGRAPHIC in codes else None

    unit = _linear_unit(codes.get(_LINEAR_UNIT)) if crs.is_projected else None
    return crs if unit is None else with_unit(crs, unit.name, unit.conv_factor)
