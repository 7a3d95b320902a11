"""Lines and polygons that a user gives beside the points: in a vector file, or as Shapely geometries."""

from __future__ import annotations

import hashlib
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tiledinterp.core.crs import parse_crs
from tiledinterp.errors import InputError
from tiledinterp.folders.streams import open_bytes, zip_members
from tiledinterp.readers.table import UnclearTableError
from tiledinterp.readers.vector import Layer, vector_format

if TYPE_CHECKING:
    from pyproj import CRS


class Shapes(NamedTuple):
    """Shapes as the user gave them, with their CRS. The caller must check that they are geometries."""

    shapes: list[Any]
    crs: CRS | None

    @classmethod
    def of(cls, given: Any, *, role: str, geometry: str) -> Shapes:
        """Load shapes from a path, a geometry, a sequence of geometries or a GeoDataFrame.

        In a file with several layers, the layer whose type matches the pattern `geometry` is read. Error messages call
        the file by its `role`, such as "mask".
        """
        if isinstance(given, str | os.PathLike):
            return cls._read(os.fspath(given), role, geometry)
        if hasattr(given, "geometry") and hasattr(given, "crs"):
            return cls(list(given.geometry), parse_crs(given.crs))
        return cls(list(given) if isinstance(given, list | tuple | np.ndarray) else [given], None)

    @classmethod
    def _read(cls, path: str, role: str, geometry: str) -> Shapes:
        kind = vector_format(b"", zip_members(path))
        if kind is None:
            with open_bytes(path) as stream:
                kind = vector_format(stream.read(256), [])
        if kind is None:
            raise InputError(
                f"The {role} {path} is not GeoJSON, a GeoPackage or a Shapefile. Convert it to one of them."
            )
        try:
            layer = Layer(path, kind, None, geometry)
        except UnclearTableError as error:
            raise InputError(
                f"The {role} {path} has several layers. Save the one to use in a file of its own."
            ) from error
        return cls(list(layer.read(columns=[])[0]), parse_crs(layer.info["crs"]))


def digest_of(shapes: list[Any]) -> str:
    """Return a short hash that identifies these Shapely geometries in a fingerprint."""
    return hashlib.sha256(b"".join(shape.wkb for shape in shapes)).hexdigest()[:16]
