"""The geometry of a GeoParquet file: which column it is, its CRS, and the coordinates of its points."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tiledinterp.errors import InputError, import_extra
from tiledinterp.readers.table import arrow_floats
from tiledinterp.readers.vector import point_coordinates

_DEFAULT_CRS = "OGC:CRS84"
_WKB_HEADER = 5  # bytes: the byte order and the type
_PLAIN_POINTS = {b"\1\1\0\0\0": 2, b"\1\xe9\3\0\0": 3}  # the headers of little-endian points, and their dimensions


@dataclass(frozen=True)
class Geometry:
    """A column of geometries."""

    column: str
    encoding: str
    """Either wkb or a GeoArrow encoding: point, multipoint, linestring and so on."""
    crs: Any
    has_z: bool

    def coordinates(self, shapes: pa.Array, path: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Return x, y and z (n, 3), NaN where missing, and each point's row (None if every row has one point)."""
        shapes = getattr(shapes, "storage", shapes)
        if self.encoding == "point":
            return _arrow_points(shapes), None
        if self.encoding == "multipoint":
            return _arrow_multipoints(shapes)
        if self.encoding != "wkb":
            raise InputError(f"{path} has features of type {self.encoding}. Convert them to points first.")
        if (coords := _plain_points(shapes)) is not None:
            return coords, None
        shapely = import_extra("shapely", "vector", "Reading these geometries")
        return point_coordinates(shapely.from_wkb(shapes.to_numpy(zero_copy_only=False)), path)


def find_geometry(file: pq.ParquetFile) -> Geometry | None:
    """Return the primary geometry that the file's footer declares, or else its first column of that type."""
    return _declared_geometry(file) or _native_geometry(file)


def _native_geometry(file: pq.ParquetFile) -> Geometry | None:
    """Return the first column of Parquet's own type GEOMETRY or GEOGRAPHY."""
    for column in map(file.schema.column, range(len(file.schema))):
        if str(column.logical_type).startswith(("Geometry", "Geography")):
            crs = re.fullmatch(r"(?s)\w+\(crs=(.*?)(, algorithm=\w+)?\)", str(column.logical_type))
            text = crs[1] if crs and crs[1] else _DEFAULT_CRS
            if text.startswith("projjson:"):  # the name of an entry in the footer
                text = (file.metadata.metadata or {}).get(text.partition(":")[2].encode(), b"?").decode()
            return Geometry(column.path, "wkb", None if text == "srid:0" else text.replace("srid:", "EPSG:"), False)
    return None


def _declared_geometry(file: pq.ParquetFile) -> Geometry | None:
    schema = file.schema_arrow
    try:
        declared = json.loads({**(schema.metadata or {}), **(file.metadata.metadata or {})}[b"geo"])
        name = declared["primary_column"]
        column = declared["columns"][name]
        geometry = Geometry(
            column=name,
            encoding=column["encoding"].lower(),
            crs=column.get("crs", _DEFAULT_CRS),  # an explicit null means that the CRS is unknown
            has_z=any(" Z" in kind for kind in column.get("geometry_types", ())),
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return geometry if name in schema.names else None


def _plain_points(shapes: pa.Array) -> np.ndarray | None:
    """Decode plain WKB points without Shapely, which is optional and many times slower. Return None for other WKB."""
    present = shapes.drop_null().cast(pa.large_binary())
    coords = np.full((len(shapes), 3), np.nan)
    if not len(present):
        return coords
    header = present[0].as_py()[:_WKB_HEADER]
    if header not in _PLAIN_POINTS:
        return None

    ndim = _PLAIN_POINTS[header]
    record = np.dtype([("header", np.uint8, _WKB_HEADER), ("coords", "<f8", ndim)])
    _, offsets, content = present.buffers()
    edges = np.frombuffer(offsets, dtype=np.int64, count=present.offset + len(present) + 1)[present.offset :]
    if (np.diff(edges) != record.itemsize).any():
        return None
    records = np.frombuffer(content, dtype=record, count=len(present), offset=int(edges[0]))
    if (records["header"] != list(header)).any():
        return None
    rows = shapes.is_valid().to_numpy(zero_copy_only=False) if shapes.null_count else slice(None)
    coords[rows, :ndim] = records["coords"]
    return coords


def _arrow_points(points: pa.StructArray) -> np.ndarray:
    children = dict(zip((field.name for field in points.type), points.flatten(), strict=True))
    coords = np.full((len(points), 3), np.nan)
    for axis, name in enumerate("xyz"):
        if name in children:
            coords[:, axis] = arrow_floats(children[name].cast(pa.float64()))
    return coords


def _arrow_multipoints(shapes: pa.ListArray) -> tuple[np.ndarray, np.ndarray]:
    counts = shapes.value_lengths().fill_null(0).to_numpy()
    owners = np.repeat(np.arange(len(shapes)), np.maximum(counts, 1))  # an empty multipoint keeps one row, of NaN
    coords = np.full((len(owners), 3), np.nan)
    coords[counts[owners] > 0] = _arrow_points(shapes.flatten())
    return coords, owners
