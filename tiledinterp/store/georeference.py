"""The place of a Zarr store, for readers that know no CF: GeoZarr's attributes, and a sidecar for GDAL.

No attribute holds a table, because xarray could not write such a store to NetCDF.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from xml.etree import ElementTree

from tiledinterp.grid import Grid

GDAL_SIDECAR = "pam.aux.xml"


def geozarr_attributes(grid: Grid) -> dict[str, Any]:
    """Return the attributes of the conventions "spatial" and "proj", which describe y and x."""
    if grid.ndim < 2:
        return {}
    (west, east, south, north), (dx, dy) = grid.region[:4], grid.spacing[:2]
    attributes = {
        "spatial:dimensions": ["y", "x"],
        "spatial:shape": list(grid.shape[-2:]),
        "spatial:bbox": [west, south, east, north],
        "spatial:transform_type": "affine",
        "spatial:transform": [dx, 0.0, west, 0.0, dy, south],  # to the first node, or to the corner of the first cell
        "spatial:registration": "pixel" if grid.registration == "cell" else "node",
    }
    if grid.crs is None:
        return attributes
    code = grid.crs.to_authority(min_confidence=100)
    return attributes | ({"proj:code": ":".join(code)} if code else {"proj:wkt2": grid.crs.to_wkt()})


def gdal_sidecar(grid: Grid, variables: Iterable[str], ndim: int) -> bytes:
    """Return the file that tells GDAL the CRS of `variables` with `ndim` dimensions, and which of them is east."""
    assert grid.crs is not None
    first, second = (axis.direction for axis in grid.crs.axis_info[:2])
    is_north_first = first in ("north", "south") and second in ("east", "west")
    mapping = f"{ndim - 1},{ndim}" if is_north_first else f"{ndim},{ndim - 1}"
    root = ElementTree.Element("PAMDataset")
    for name in variables:
        array = ElementTree.SubElement(root, "Array", name=f"/{name}")
        ElementTree.SubElement(array, "SRS", dataAxisToSRSAxisMapping=mapping).text = grid.crs.to_wkt()
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=False)
