"""Coordinate reference systems, and the arithmetic of longitudes."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.core.confinement import OutOfBoundsError, is_confined
from tiledinterp.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS

_NAMES_A_FILE = re.compile(r"(?i)(init|grids|file|model)['\s]*[=:]\s*\S*[/\\]|PARAMETERFILE[^\]]*[/\\]")
EARTH_RADIUS = 6_371_008.8
DEGREES_HINT = (
    "The coordinates look like longitude and latitude, but no CRS is given, so distances are planar. "
    'If they are degrees, pass --crs EPSG:4326 (crs="EPSG:4326" in Python).'
)


def parse_crs(crs: Any) -> CRS | None:
    """Turn anything that pyproj accepts into a CRS; None stays None."""
    if crs is None:
        return None
    import pyproj

    try:
        parsed = any_crs(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f'"{crs}" is not a known coordinate system. Give a code such as EPSG:4326, WKT or a PROJ string.'
        ) from error
    if parsed.is_geographic and not math.isclose(parsed.axis_info[0].unit_conversion_factor, math.pi / 180):
        raise InputError(
            f"{parsed.name} measures angles in {parsed.axis_info[0].unit_name}. "
            "Convert the coordinates to a system in degrees, such as EPSG:4326."
        )
    return parsed


def any_crs(crs: Any) -> CRS:
    """Call pyproj's own parser. In the service, refuse a description that would make PROJ open a file by its path."""
    import pyproj

    if is_confined() and not isinstance(crs, pyproj.CRS):
        text = str(crs)
        with suppress(ValueError, RecursionError):  # pyproj also takes the parameters as JSON
            text = str(json.loads(text))
        if _NAMES_A_FILE.search(text):
            raise OutOfBoundsError("A CRS cannot name a file in the service. Give it by its code, such as EPSG:32632.")
    return pyproj.CRS.from_user_input(crs)


def is_geographic(crs: CRS | None) -> bool:
    """Tell whether x and y are longitude and latitude, in degrees."""
    return crs is not None and crs.is_geographic


def check_degrees(coords: np.ndarray, crs: CRS | None) -> None:
    """Refuse `coords` (n, d) that a geographic `crs` has no place for."""
    if is_geographic(crs):
        longitude, latitude = (float(np.fmax.reduce(np.abs(axis), initial=0)) for axis in coords.T[:2])
        if latitude > 90 or longitude > 720:
            raise InputError(
                f"The CRS is geographic, but |x| reaches {longitude:g} and |y| {latitude:g}. x must be the "
                "longitude and y the latitude, in degrees: swap them, or give the projected CRS they are in."
            )


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Tell whether two systems give x and y the same meaning."""
    if first is None or second is None:
        return first is second
    return first.srs == second.srs or first.equals(second, ignore_axis_order=True)


def crs_label(crs: CRS | None) -> str:
    """Return a short name for summaries, such as "EPSG:32754 (WGS 84 / UTM zone 54S)"."""
    if crs is None:
        return "no CRS"
    code = crs.to_authority()
    if code:
        return f"{':'.join(code)} ({crs.name})"
    is_nameless = crs.name in ("undefined", "unknown", "unnamed")  # as one that is built from CF's parameters
    return crs.coordinate_operation.method_name if is_nameless and crs.coordinate_operation else crs.name


def with_unit(crs: CRS, name: str, metres: float) -> CRS:
    """Return a projected `crs` with a unit of so many `metres` for x and y, by its EPSG code if it has one."""
    import pyproj

    if math.isclose(crs.axis_info[0].unit_conversion_factor, metres):
        return crs
    description = crs.to_2d().to_json_dict()
    projected = description.get("source_crs", description)  # a datum shift may be wrapped around it
    projected.pop("id", None)
    projected["name"] = f"{crs.name} ({name})"
    projected["coordinate_system"].pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    changed = pyproj.CRS.from_json_dict(description)
    code = changed.to_epsg()
    return pyproj.CRS.from_epsg(code) if code else changed


def transform(coords: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Reproject x and y of `coords` (n, 2 or 3). z is kept; what cannot be projected becomes infinite."""
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"There is no transformation from {crs_label(source)} to {crs_label(target)}. Check both systems."
        ) from error
    result = np.array(coords, dtype=np.float64)
    result[:, 0], result[:, 1] = transformer.transform(coords[:, 0], coords[:, 1])
    return result


def step(coords: np.ndarray, axis: int, length: float, crs: CRS | None) -> np.ndarray:
    """Move `coords` (n, d) a short `length` along `axis`: in metres if geographic, else in their own unit."""
    moved = coords.copy()
    if is_geographic(crs) and axis < 2:
        shrink = np.cos(np.radians(coords[:, 1])) if axis == 0 else 1.0
        moved[:, axis] += np.degrees(length / (EARTH_RADIUS * shrink))
    else:
        moved[:, axis] += length
    return moved


def wrap_longitudes(longitudes: np.ndarray, west: float) -> np.ndarray:
    """Shift longitudes by whole turns into [west, west + 360). Those already inside keep every bit."""
    return longitudes - 360.0 * np.floor((longitudes - west) / 360.0)


def longitude_spans(longitudes: np.ndarray) -> np.ndarray:
    """Return the lowest and highest longitude (2, 3): as given, counted from 0°, and counted from −180°."""
    turns = (longitudes, wrap_longitudes(longitudes, 0), wrap_longitudes(longitudes, -180))
    return np.array([[turn.min() for turn in turns], [turn.max() for turn in turns]])


def longitude_arc(spans: np.ndarray) -> tuple[float, float]:
    """Return the west and east edge of a short arc that holds all longitudes, in their convention if possible."""
    west, east = spans[:, 0].tolist()
    for low, high in spans.T[1:].tolist() if east - west > 180 else ():
        # Data all round the globe keep their convention: a gain of a few degrees is no reason to move the map.
        if high - low < east - west - 30:
            west, east = low, high
    return west, east


def jacobian(coords: np.ndarray, crs: CRS, other: CRS) -> np.ndarray:
    """Return an array [n, i, j] of how far a unit step along axis i of `crs` goes along axis j of `other`."""
    rows = []
    for axis in range(coords.shape[1]):
        ahead, behind = (transform(step(coords, axis, s, crs), crs, other) for s in (0.5, -0.5))
        change = ahead - behind
        if other.is_geographic:
            change[:, 0] = wrap_longitudes(change[:, 0], -180) * np.cos(np.radians(ahead[:, 1]))
            change[:, :2] *= np.radians(EARTH_RADIUS)
        rows.append(change)
    return np.stack(rows, axis=1)
