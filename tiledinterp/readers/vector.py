"""Point features and polygons in GeoJSON, GeoPackage and Shapefiles."""

from __future__ import annotations

import io
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from tiledinterp.core.confinement import OutOfBoundsError, check_links, is_confined
from tiledinterp.core.notices import muting_libraries, notify
from tiledinterp.errors import InputError, import_extra
from tiledinterp.folders import exists, is_url, open_file
from tiledinterp.folders.locations import absolute, name_of
from tiledinterp.folders.streams import plain_size, read_whole, zip_members
from tiledinterp.readers.table import (
    BATCH_ROWS,
    Batch,
    Part,
    ReadOptions,
    Table,
    as_floats,
    choose_table,
    reading_errors,
    unique_names,
)

_MAGIC = {b"SQLite format 3": "GeoPackage", b"\x00\x00\x27\x0a": "Shapefile", b"{": "GeoJSON"}
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".cpg", ".prj")


def vector_format(start: bytes, members: list[str]) -> str | None:
    """Return the vector format of a file with the first bytes `start` or the zip `members`, or None."""
    if any(name.lower().endswith(".shp") for name in members):
        return "Shapefile"
    start = start.lstrip(b"\xef\xbb\xbf \t\r\n")
    return next((name for magic, name in _MAGIC.items() if start.startswith(magic)), None)


class Layer:
    """One layer of a vector file."""

    def __init__(self, path: str, kind: str, table: str | None, geometry: str, *, may_lose_crs: bool = False) -> None:
        self.path, self._kind = path, kind
        self._source = _as_gdal_reads(path, kind)
        self.lost_crs = False
        """Whether a broken .prj was left out."""
        try:
            self._describe(table, geometry)
        except InputError:  # GDAL cannot open a Shapefile whose .prj is broken
            if kind != "Shapefile" or not may_lose_crs:
                raise
            self._source, self.lost_crs = _zipped(path, _SHAPEFILE_PARTS[:-1]), True
            self._describe(table, geometry)

    def _describe(self, table: str | None, geometry: str) -> None:
        with self._reading() as pyogrio:
            layers = pyogrio.list_layers(self._source)
            fitting = [name for name, held in layers if held and (re.search(geometry, held) or held == "Unknown")]
            self.name = choose_table(self.path, table, [name for name, _ in layers], fitting)
            self.info = pyogrio.read_info(self._source, layer=self.name, force_feature_count=True)

    def read(self, **options: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the layer's Shapely geometries, and its fields by name."""
        with self._reading() as pyogrio:
            meta, _, shapes, fields = pyogrio.raw.read(
                self._source, layer=self.name, datetime_as_string=True, **options
            )
            shapely = import_extra("shapely", "vector", "Reading features")
            return shapely.from_wkb(shapes), dict(zip(meta["fields"], fields, strict=True))

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        import_extra("pyogrio.raw", "vector", f"Reading {self._kind}")
        with reading_errors(self.path, self._kind), muting_libraries():
            yield import_extra("pyogrio", "vector", f"Reading {self._kind}")


class VectorTable(Table):
    """A layer of point features, whose geometry gives the coordinates."""

    takes, xy = ("table",), ("x", "y")

    def __init__(self, path: str, options: ReadOptions, kind: str) -> None:
        self.path, self.format = path, kind
        self._layer = Layer(path, kind, options.table, "Point", may_lose_crs=True)
        if self._layer.lost_crs and options.crs is None:
            notify(
                "coordinates", f"The .prj of {path} is not understood, so the points have no CRS. Give it with --crs."
            )
        info = self._layer.info
        self._axes = ["x", "y", "z"][: 3 if "Z" in (info["geometry_type"] or "") else 2]
        self.crs, self.columns = info["crs"], unique_names([*self._axes, *info["fields"]])
        self._fields = dict(zip(self.columns[len(self._axes) :], info["fields"], strict=True))
        kinds = zip(self._fields.items(), info["dtypes"], strict=True)
        measured = [
            name for (name, own), kind in kinds if kind.startswith(("int", "float")) and own.lower() not in ("x", "y")
        ]
        self.numeric = self._axes + measured

    @property
    def companions(self) -> Sequence[str]:  # type: ignore[override]
        return _shapefile_parts(self.path) if self.format == "Shapefile" else ()

    def can_label(self, name: str, coordinates: list[str]) -> bool:
        kinds = dict(zip(self._fields, self._layer.info["dtypes"], strict=True))
        return not kinds[name].startswith("list")

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        wanted = [self._fields[name] for name in {*numbers, *labels} if name in self._fields]
        step = BATCH_ROWS if self.format != "GeoJSON" else 2**31 - 1  # GeoJSON cannot skip ahead
        for start in range(0, self._layer.info["features"], step):
            shapes, fields = self._layer.read(
                columns=wanted, skip_features=start, max_features=min(step, self._layer.info["features"])
            )
            coords, owners = point_coordinates(shapes, self.path)
            columns = dict(zip(self._axes, coords.T, strict=False))
            columns |= {name: fields[own][owners] for name, own in self._fields.items() if own in fields}
            yield {n: columns[n] for n in labels} | {n: as_floats(columns[n], n, self.path) for n in numbers}


def _as_gdal_reads(path: str, kind: str) -> Any:
    """Return an absolute path, or else the content. GDAL gets no URL, which it would fetch by rules of its own."""
    if not is_url(path):
        check_links(absolute(path))
    is_plain_path = not is_url(path) and "!" not in path  # pyogrio takes what follows that mark for another file
    if kind == "Shapefile":
        is_in_folder = any("/" in member for member in zip_members(path))  # GDAL looks only at the top of a zip
        return absolute(path) if is_plain_path and not is_in_folder else _zipped(path, _SHAPEFILE_PARTS)
    if kind == "GeoJSON" and is_confined():
        return _plain_geojson(path)
    return absolute(path) if is_plain_path and plain_size(path) is not None else read_whole(path)


def _plain_geojson(path: str) -> bytes:
    """Return the content of a file that is nothing but GeoJSON. GDAL would fetch a CRS that is given by a link."""

    def checked(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, value in pairs:
            if key.lower() == "crs" and re.search(r"(?i)\b(link|url|href)\b|/vsi", str(value)):
                raise OutOfBoundsError(f"{path} gives its CRS by a link, which the service does not follow. Name it.")
        return {key: value for key, value in pairs if key not in ("coordinates", "features")}  # these are large

    content = read_whole(path)
    with reading_errors(path, "GeoJSON"):
        json.loads(content, object_pairs_hook=checked)
    return content


def _shapefile_parts(path: str, suffixes: Sequence[str] = _SHAPEFILE_PARTS) -> list[str]:
    """List the files with `suffixes` beside a .shp file, in either letter case."""
    stem = path.rpartition(".")[0]
    choices = [filter(exists, (stem + suffix, stem + suffix.upper())) for suffix in suffixes]
    return [part for found in choices if (part := next(found, None))]


def _zipped(path: str, suffixes: tuple[str, ...]) -> bytes:
    """Repack the parts of a Shapefile that have these `suffixes` as a zip. It may be zipped already."""
    content = io.BytesIO()
    with reading_errors(path, "Shapefile"), zipfile.ZipFile(content, "w") as archive:
        members = zip_members(path)
        for member in members:
            if member.lower().endswith(suffixes) and not member.startswith("__MACOSX"):
                name = member.rpartition("/")[2]
                is_unique = sum(other.endswith(f"/{name}") or other == name for other in members) == 1
                archive.writestr(name if is_unique else member.replace("/", "_"), read_whole(path, member))
        for part in () if members else _shapefile_parts(path, suffixes):
            with open_file(part) as file:
                archive.writestr(name_of(part), file.read())
    return content.getvalue()


def point_coordinates(shapes: np.ndarray, path: str) -> tuple[np.ndarray, np.ndarray]:
    """Return x, y and z (n, 3) of points and multipoints, NaN where missing, and the index of each point's feature."""
    shapely = import_extra("shapely", "vector", "Reading features")
    others = ~np.isin(shapely.get_type_id(shapes), [-1, shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT])
    if others.any():
        raise InputError(f"{path} has features of type {shapes[others][0].geom_type}. Convert them to points first.")
    coords, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    empty = np.setdiff1d(np.arange(len(shapes)), owners)
    order = np.argsort(owners := np.concatenate([owners, empty]), kind="stable")
    return np.vstack([coords, np.full((len(empty), 3), np.nan)])[order], owners[order]
