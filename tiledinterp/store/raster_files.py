"""Opening a raster with GDAL, on a disk or at a URL. GDAL gets no URL, which it would fetch by its own rules."""

from __future__ import annotations

import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from tiledinterp.core.confinement import OutOfBoundsError, check_links, is_confined
from tiledinterp.core.notices import muting_libraries
from tiledinterp.errors import InputError, import_extra
from tiledinterp.folders import exists, folder_and_name, open_file
from tiledinterp.folders.base import FileState, at_once
from tiledinterp.folders.locations import Location, absolute, beside, is_url, name_of
from tiledinterp.folders.object_files import ObjectFile
from tiledinterp.folders.streams import only_member, zip_members

_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PACKED = {b"\x1f\x8b": "/vsigzip/", b"PK\3\4": "/vsizip/"}
# These drivers read a description of where the data are, which may be any other file or host.
_POINTING = re.compile(
    r"(?i)VRT|GTI|GDALG|DERIVED|HTTP|WMS|WMTS|WCS|OGCAPI|STAC.*|DAAS|EEDAI|PL(MOSAIC|SCENES)|NGW|KMLSuperOverlay|MRF|MAP"
    r"|PostGISRaster|GeoRaster|TileDB|Zarr|MEM"
)
# Many more formats have a header that names the data's file. The service opens only these, which cannot.
_SELF_CONTAINED = re.compile(
    r"GTiff|AAIGrid|GRASSASCIIGrid|GS[AB]G|GS7BG|GXF|GRIB|SRTMHGT|USGSDEM|DTED|XYZ|ENVI|EHdr|SAGA"
)
_SAFE_SETTINGS = {"GDAL_VRT_ENABLE_PYTHON": "NO", "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}
_SIDECAR_SUFFIXES = (".prj", ".hdr", ".tfw", ".wld", ".sgrd", ".ovr", ".stx")
_DEEPEST_MOSAIC = 5
_SOURCE_TAGS = ("sourcefilename", "sourcedataset")


class RasterFile(NamedTuple):
    """A file that GDAL can read, with the driver that recognised it."""

    location: str
    driver: str
    unpacking: str = ""
    """GDAL's prefix for a compressed file."""

    @classmethod
    def of(cls, location: Location, depth: int = 0) -> RasterFile:
        """Recognise a raster by its content. Raise `OSError` if GDAL does not."""
        path = absolute(location)
        if Path(path).is_dir():
            start = b""
        else:
            with open_file(path) as file:
                start = file.read(1024)
        if is_confined():
            _check_sidecars(path)
        if start.startswith(_TIFF_STARTS):
            return cls(path, "GTiff")
        if b"<VRTDataset" in start:
            if is_confined():
                raise OutOfBoundsError(
                    f"{name_of(path)} is a VRT, which may point to any file. Convert it with gdal_translate."
                )
            for source in _mosaic_sources(path, depth):
                cls.of(source, depth + 1)
            return cls(path, "VRT")
        unpacking = next((prefix for magic, prefix in _PACKED.items() if start.startswith(magic)), "")
        with open_raster(path, driver=None, unpacking=unpacking) as raster:
            return cls(path, raster.driver, unpacking)

    def open(self) -> AbstractContextManager[Any]:
        return open_raster(self.location, driver=self.driver, unpacking=self.unpacking)

    def files(self) -> list[str]:
        """List the raster's own file, and those that hold its place, its mask or its parts."""
        if self.driver == "GTiff":
            return [self.location, *filter(exists, sidecars_of(self.location))]
        if is_url(self.location) or self.unpacking:
            return [self.location]
        with self.open() as raster:
            return list(dict.fromkeys([self.location, *raster.files]))


@contextmanager
def open_raster(location: Location, driver: str | None = "GTiff", unpacking: str = "", **options: Any) -> Iterator[Any]:
    """Open a file with one `driver`. With None, try all drivers that read the data from the file itself."""
    rasterio = import_extra("rasterio", "geotiff", "Reading GeoTIFF and GDAL's other rasters")
    name, failures = absolute(location), list[OSError]()
    try:
        # By default rasterio would look up AWS credentials at each opening, which is slow, and GDAL needs none.
        with rasterio.Env(session=rasterio.session.DummySession(), **_SAFE_SETTINGS) as gdal, ExitStack() as stack:
            if is_url(name) and driver == "GTiff" and not unpacking:
                options["opener"] = partial(_open_for_gdal, name, ObjectFile(name).state, _sidecars(name), failures)
                name = name_of(name)
            elif is_url(name):  # other formats have no index by which to read a part
                name = _downloaded(name, ObjectFile(name).state).name + os.sep + name_of(name)
            name = unpacking + (f"{{{name}}}/{_only_raster(location)}" if unpacking == "/vsizip/" else name)
            with muting_libraries():
                if driver is None:
                    drivers = [one for one in gdal.drivers() if _may_try(one)]
                    raster = stack.enter_context(rasterio.io.DatasetReader(name, driver=drivers))
                else:
                    raster = stack.enter_context(rasterio.open(name, driver=driver, **options))
            yield raster
    finally:
        if failures:  # GDAL takes a failed read for a damaged file, or for the end of one
            raise failures[0]


def sidecars_of(location: str) -> list[str]:
    """List the files that may hold a GeoTIFF's place, its missing-value marker or its mask."""
    return [f"{location}.aux.xml", f"{location}.msk", f"{location.rpartition('.')[0]}.tfw"]


def _may_try(driver: str) -> bool:
    return bool(_SELF_CONTAINED.fullmatch(driver)) if is_confined() else not _POINTING.fullmatch(driver)


def _check_sidecars(path: str) -> None:
    """Refuse a mask or overviews that are no TIFF, since GDAL opens them with any driver, in any letter case."""
    if is_url(path):
        names = [f"{name_of(path)}.{suffix}" for suffix in ("msk", "ovr")]
    else:
        check_links(path)
        names = [one.name for one in Path(path).parent.iterdir()]
    for name in names:
        is_sidecar = re.fullmatch(rf"(?i){re.escape(name_of(path))}(\.msk|\.ovr)+", name)
        if is_sidecar and exists(sidecar := beside(path, name)):
            with open_file(sidecar) as file:
                if not file.read(4).startswith(_TIFF_STARTS):
                    raise OutOfBoundsError(f"{name} is no TIFF, and may point to other files. Remove it.")


def _mosaic_sources(path: str, depth: int) -> list[str]:
    """List the rasters that a VRT file is made of. Refuse any that is not a file on a disk."""
    with open_file(path) as file:
        text = file.read().decode(errors="replace")
    if is_url(path) or depth > _DEEPEST_MOSAIC or re.search(r"(?i)<!(ENTITY|DOCTYPE)", text):
        raise InputError(f"{path} is a VRT that is remote or nested too deep. Convert it with gdal_translate.")
    try:
        elements = list(ElementTree.fromstring(text).iter())
    except ElementTree.ParseError as error:
        raise OSError(f"its XML is damaged: {error}") from error
    sources = []
    for element in elements:
        attributes = {key.lower(): one for key, one in element.attrib.items()}
        if attributes.keys() & set(_SOURCE_TAGS) or attributes.get("relativetovrt", "0") not in ("0", "1"):
            raise InputError(f"{path} names its sources in an unusual way. Convert it with gdal_translate.")
        if element.tag.rpartition("}")[2].lower() in _SOURCE_TAGS:  # GDAL ignores a namespace
            is_relative = attributes.get("relativetovrt") == "1"
            source = Path(Path(path).parent if is_relative else "", (element.text or "").strip())
            if not Path(absolute(source)).is_file():
                raise InputError(
                    f'{path} points to "{element.text}", which is no file on a disk here. Correct the path, or '
                    "convert the VRT with gdal_translate."
                )
            sources.append(str(source))
    return list(dict.fromkeys(sources))


def _only_raster(location: Location) -> str:
    members = [name for name in zip_members(str(location)) if not name.lower().endswith(_SIDECAR_SUFFIXES)]
    return only_member(str(location), members)


@lru_cache(maxsize=8)
def _downloaded(url: str, state: FileState) -> tempfile.TemporaryDirectory[str]:
    """Copy a remote raster to a temporary folder, with the files beside it that describe it."""
    folder, stem = tempfile.TemporaryDirectory(prefix="tiledinterp-"), url.rpartition(".")[0]
    beside = [f"{url}.aux.xml", *(stem + suffix for suffix in _SIDECAR_SUFFIXES)]
    for one in (url, *filter(exists, beside)):
        with open_file(one) as source, Path(folder.name, name_of(one)).open("wb") as target:
            shutil.copyfileobj(source, target)
    return folder


class _GdalFile(ObjectFile):
    """A remote file that notes its errors, since none can pass through GDAL."""

    failures: list[OSError]

    def read(self, size: int = -1) -> bytes:
        content = b""
        try:
            while len(content) != size and (more := super().read(size - len(content) if size > 0 else -1)):
                content += more
        except OSError as error:
            self.failures.append(error)
        return content


def _open_for_gdal(
    url: str, state: FileState, sidecars: dict[str, bytes | None], failures: list[OSError], path: str, mode: str = "rb"
) -> IO[bytes]:
    """Open the GeoTIFF at `url`, or one of the files beside it that GDAL asks for by `path`."""
    name = PurePosixPath(path).name
    if name == name_of(url):
        file = _GdalFile(url, state)
        file.failures = failures
        return file  # type: ignore[return-value]
    if content := sidecars.get(name):
        return io.BytesIO(content)
    raise FileNotFoundError(path)


def _sidecars(url: str) -> dict[str, bytes | None]:
    folder, name = folder_and_name(url)
    names = sidecars_of(name)

    def read(key: str) -> bytes | None:
        with suppress(PermissionError):  # S3 answers so for a missing key if one may not list the bucket
            return folder.read(key)
        return None

    return dict(zip(names, at_once(read, names), strict=True))
