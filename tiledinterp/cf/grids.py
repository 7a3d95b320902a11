"""What an xarray object says of its grid: its axes and their steps, its CRS and its registration."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.cf.axes import find_axes, is_longitude, role_of
from tiledinterp.cf.mapping import SETTLED, variables_of
from tiledinterp.core.crs import parse_crs
from tiledinterp.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS

STEP_KIND = "step"
"""The attribute "kind" of a leading dimension, which is no z axis even if it is called depth."""


GRID_MAPPING = "spatial_ref"
"""The coordinate that holds the CRS of our own grids."""

_USUAL_NAMES = {
    "X": ("x", "lon", "longitude", "easting", "rlon"),
    "Y": ("y", "lat", "latitude", "northing", "rlat"),
    "Z": ("z", "depth", "height"),
}
# How we, GMT, GDAL and GeoZarr say that values belong to cells, and not to nodes.
_OF_CELLS = {"registration": "cell", "node_offset": "1", "AREA_OR_POINT": "area", "spatial:registration": "pixel"}


def axis_names(dataset: Any) -> list[str]:
    """Return the dimensions of an xarray object that serve as x, y and z, by their names or their CF attributes."""
    axes = {str(dim): dataset[dim].attrs for dim in dataset.dims if dim in dataset.coords}
    axes = {name: attributes for name, attributes in axes.items() if attributes.get("kind") != STEP_KIND}
    found: list[str] = []
    for axis, usual in _USUAL_NAMES.items():
        named = [name for name in axes if name.lower() in usual]
        matches = [name for name in named + [n for n in axes if _axis_of(n, axes[n]) == axis] if name not in found]
        if not matches:
            break
        found.append(matches[0])
    if not found:
        raise InputError(
            f"None of the dimensions ({', '.join(map(str, dataset.dims))}) is an x axis with coordinates. "
            'Rename them to x, y and z: dataset.rename(old="x"). A swath or a curved grid can be gridded as points.'
        )
    return found


def _axis_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    role = role_of(name, attributes)
    return role and role[1]


def georeferenced(data: Any, source: str = "the grid") -> Any:
    """Return an xarray object with its place stated as in our own grids, however the `source` stated it.

    x and y are then in the unit of the CRS. `dataset_crs` finds that CRS, and "registration" is an attribute.
    """
    data = _with_axes_as_coordinates(data)
    names = axis_names(data)
    data = data.assign_attrs(registration=_registration(data))
    if len(names) == 3 and data.sizes[names[2]] == 1 and "spacing" not in data[names[2]].attrs:
        data = data.squeeze(names[2], drop=True)  # the one depth that models give a surface; our volumes have a spacing
    if len(names) < 2:
        return data
    x, y = (data[name] for name in names[:2])
    if is_longitude(names[0], x.attrs) and not y.attrs.get("units"):
        data = data.assign_coords({y.name: y.assign_attrs(units="degrees_north")})
    measured = [name for name, variable in variables_of(data).items() if {*names[:2]} <= {*variable.dims}]
    measured = [name for name in measured if name not in data.coords]
    axes = find_axes(data, source, axes=(names[0], names[1]), measured=measured)
    if axes.crs is None:
        return data.drop_vars(GRID_MAPPING, errors="ignore")
    described = {part.get("axis"): part for part in axes.crs.cs_to_cf()}
    for name, axis in zip(names, "XY", strict=False):
        nodes, attributes = data[name].values, described.get(axis, {}) | data[name].attrs
        if name in axes.factors:
            nodes = nodes.astype(np.float64) * axes.factors[name]
            attributes = {**described.get(axis, {}), "axis": axis}
        data = data.assign_coords({name: (name, nodes, attributes)})
    wkt = axes.crs.srs if "CS[" in axes.crs.srs else axes.crs.to_wkt()  # fingerprints hold WKT as it was written
    return data.assign_coords({GRID_MAPPING: ((), 0, {"crs_wkt": wkt}, {SETTLED: True})})


def _with_axes_as_coordinates(data: Any) -> Any:
    """Make a variable such as xgrid(x) or lon(column) the coordinate of its dimension, if that has none."""
    bare = [dim for dim in data.dims if dim not in data.coords]
    found = {}
    for name, variable in variables_of(data).items() if bare else ():
        if variable.ndim == 1 and variable.dims[0] in bare and (role := role_of(name, variable.attrs)):
            found[role[1]] = variable.dims[0], (variable.dims[0], variable.values, variable.attrs)
    axes = dict(found.values())
    return data.assign_coords(axes) if len(axes) == 2 else data


def with_stated_axes(dataset: Any) -> Any:
    """Give a GeoZarr Dataset that has no coordinates those which its "spatial:transform" implies."""
    for variable in dataset.data_vars.values():
        stated = dataset.attrs | variable.attrs
        if "spatial:transform" not in stated or variable.ndim < 2:
            continue
        y, x = stated.get("spatial:dimensions", variable.dims)[-2:]
        dx, turn, west, shear, dy, north = stated["spatial:transform"][:6]
        if x not in dataset.coords and not (turn or shear):
            registration = stated.get("spatial:registration", "pixel")
            columns, rows = (np.arange(dataset.sizes[dim]) + 0.5 * (registration == "pixel") for dim in (x, y))
            axes = {x: (x, west + dx * columns, {"axis": "X"}), y: (y, north + dy * rows, {"axis": "Y"})}
            return dataset.assign_coords(axes).assign_attrs({"spatial:registration": registration})
    return dataset


def dataset_crs(data: Any) -> CRS | None:
    """Return the CRS of an xarray object that is `georeferenced`, or that we made."""
    return parse_crs(data.coords[GRID_MAPPING].attrs.get("crs_wkt")) if GRID_MAPPING in data.coords else None


def _registration(data: Any) -> str:
    for attributes in (data.attrs, *(variable.attrs for variable in variables_of(data).values())):
        if key := next((key for key in _OF_CELLS if key in attributes), None):
            return "cell" if str(attributes[key]).lower() == _OF_CELLS[key] else "node"
    return "node"


def even_step(name: str, nodes: np.ndarray, recorded: float | None, fallback: float) -> float:
    """Return the spacing of the ascending `nodes`. A `recorded` spacing is preferred, as it has no rounding error."""
    if len(nodes) == 1:
        return float(recorded or fallback)
    step = (float(nodes[-1]) - float(nodes[0])) / (len(nodes) - 1)
    if np.abs(np.diff(nodes) - step).max() > 1e-6 * step + 4 * np.spacing(np.abs(nodes).max()):
        raise InputError(f'The coordinates "{name}" are not evenly spaced. Give Grid a region and a spacing.')
    return float(recorded) if recorded and math.isclose(recorded, step, rel_tol=1e-7) else step
