"""Names and CF attributes, which are the same in a lazy Dataset and in every output format."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tiledinterp._version import __version__
from tiledinterp.cf.grids import GRID_MAPPING
from tiledinterp.cf.ranges import attribute_numbers
from tiledinterp.core.crs import is_geographic
from tiledinterp.core.heights import direction_of, is_length_along_vertical, with_vertical_unit
from tiledinterp.core.notices import notify
from tiledinterp.grid import AXIS_NAMES, Grid
from tiledinterp.series.labels import TIME_UNITS

if TYPE_CHECKING:
    pass

AxisAttributes = Sequence[Mapping[str, Any]]
"""What the input says of x, y and z."""

CHECKSUM = "values_checksum"
"""The attribute that shows whether an exported file still holds the values that we wrote."""
SIGNATURE = {"Conventions": "CF-1.8", "source": f"tiledinterp {__version__}"}


def variable_names(columns: Iterable[str], grid: Grid) -> list[str]:
    """Return a name for each column that Zarr, NetCDF and every file system accept. Most names stay the same."""
    taken = {*grid.dims, GRID_MAPPING, "zarr.json", "pam.aux.xml", "_tiledinterp"}
    names = []
    for column in columns:
        stem = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|]', "_", column)
        stem = re.sub(r"^[\W_]+", "", stem).encode()[:200].decode(errors="ignore").rstrip(". ") or "value"
        name, number = stem, 0
        while name.casefold() in taken:
            number += 1
            name = f"{stem}_{number}"
        if name != column:
            notify(
                "output", f'The column "{column}" cannot name a variable, so its variable is "{name}".', column=column
            )
        taken.add(name.casefold())
        names.append(name)
    return names


def axis_attributes(grid: Grid, given: AxisAttributes = ()) -> dict[str, dict[str, Any]]:
    """Return the attributes of each coordinate, by name. Those that the input has `given` yield to the CRS."""
    described = {} if grid.crs is None else {part.get("axis"): part for part in grid.crs.cs_to_cf()}
    attributes = {}
    for axis, (name, spacing) in enumerate(zip(AXIS_NAMES, grid.spacing, strict=False)):
        known = described.get(name.upper()) if name != "z" else None
        if known is None:
            known = _free_axis(descriptive(given[axis] if axis < len(given) else {}, of_axis=True), grid, axis)
        attributes[name] = {**known, "axis": name.upper(), "spacing": spacing}
    return attributes


def _free_axis(given: dict[str, Any], grid: Grid, axis: int) -> dict[str, Any]:
    """Describe an axis that no CRS defines, such as z, or the pressure of a section."""
    described = {"long_name": AXIS_NAMES[axis]} | given
    unit = described.get("units", "")
    if " since " in unit:  # xarray would turn the axis into dates, which have no spacing
        described = {"long_name": f"{described['long_name']}, {unit}", "units": unit.split()[0].removesuffix("s")}
    elif unit in TIME_UNITS:  # or into durations
        described["units"] = unit.removesuffix("s")

    direction = direction_of(described["long_name"], described)
    if direction == "down" and "positive" not in described and grid.region[2 * axis + 1] <= 0:
        direction = "up"  # depths that are written as negative numbers
    if axis == 2:
        described = with_vertical_unit(described["long_name"], described, grid.crs)
        is_in_metres = is_geographic(grid.crs) and is_length_along_vertical(described["long_name"], described)
        return {"units": "m" if is_in_metres else "1"} | described | {"positive": direction or "up"}
    return described | ({"positive": direction} if direction and (direction == "down" or "positive" in given) else {})


def mapping_attributes(grid: Grid) -> dict[str, Any]:
    """Return the attributes of the CF grid mapping variable. The grid must have a CRS."""
    assert grid.crs is not None
    attributes = grid.crs.to_cf()
    return {**attributes, "long_name": "coordinate reference system", "spatial_ref": attributes["crs_wkt"]}


def variable_attributes(column: str, grid: Grid) -> dict[str, Any]:
    """Return the attributes of the variable that holds `column`."""
    attributes = {"long_name": column, "registration": grid.registration}
    return attributes if grid.crs is None else {**attributes, "grid_mapping": GRID_MAPPING}


def descriptive(attributes: Mapping[Any, Any], *, of_axis: bool = False) -> dict[str, Any]:
    """Return the `attributes` of a variable that stay true after regridding or conversion to another format."""
    texts = ("units", "long_name", "standard_name", *(("positive",) if of_axis else ("kind", "range", "flag_meanings")))
    kept: dict[str, Any] = {key: str(attributes[key]) for key in texts if key in attributes}
    if "flag_values" in attributes and not of_axis:
        kept["flag_values"] = attribute_numbers(attributes["flag_values"]).astype(float).tolist()
    return kept


def is_signed(attributes: Mapping[Any, Any]) -> bool:
    """Tell whether the global attributes of a grid say that tiledinterp wrote it."""
    return str(attributes.get("source")).startswith("tiledinterp ")


def provenance(
    method: str, settings: dict[str, Any], inputs: Iterable[str], variables: Iterable[str], grid: Grid
) -> dict[str, Any]:
    """Return the global attributes of a grid. They are plain text and numbers, so that NetCDF can hold them."""
    return {
        **SIGNATURE,
        "method": method,
        "settings": json.dumps(settings),
        "inputs": json.dumps(list(inputs), ensure_ascii=False),
        "variables": "/".join(variables),
        "registration": grid.registration,
    }
