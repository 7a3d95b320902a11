"""Opening a file as bytes, whether it is plain, compressed or zipped."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from tiledinterp.core.resources import require_memory
from tiledinterp.errors import InputError, reraise_storage_error
from tiledinterp.folders import open_file

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
_DAMAGE: tuple[type[Exception], ...] = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)
_BLOCK = 2**24
_COPIES = 2  # of a file's content, as its library holds one too
_PAPERWORK = (".pdf", ".prj", ".xml", ".md", ".html", ".doc", ".docx", ".png", ".jpg", ".des", ".dfn", ".met")


@contextmanager
def open_bytes(path: str, member: str | None = None) -> Iterator[IO[bytes]]:
    """Open `path`, and decompress it if its first bytes call for that. Read failures become `InputError`s.

    In a zip archive, open `member`, or else the only table.
    """
    with _errors(path), ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(open_file(path))
        start = stream.read(8)
        stream.seek(0)
        for magic, decompress in _DECOMPRESSORS.items():
            if start.startswith(magic):
                stream = stack.enter_context(decompress(stream))
        if start.startswith(b"PK\3\4"):
            with _errors(path, RuntimeError, ValueError):  # a password, or a method that Python lacks
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(member or only_member(path, archive.namelist())))
        yield stream


def read_whole(path: str, member: str | None = None) -> bytes:
    """Return the unpacked content of a file, for a library that reads no streams. Refuse more than memory holds."""
    content = io.BytesIO()
    with open_bytes(path, member) as stream:
        while block := stream.read(_BLOCK):
            content.write(block)
            way_out = "Unpack it on a disk, and name that file."
            require_memory(_COPIES * content.tell(), f"Unpacking {path}", way_out)
    return content.getvalue()


def zip_members(path: str) -> list[str]:
    """List the names in a zip archive. The list is empty if the file is not a zip."""
    with _errors(path, RuntimeError, ValueError), open_file(path) as file:
        return zipfile.ZipFile(file).namelist() if file.read(4) == b"PK\3\4" else []


def plain_size(path: str) -> int | None:
    """Return a file's size in bytes, or None if it is compressed and so can only be read from its start."""
    with open_bytes(path) as stream:
        return stream.seek(0, io.SEEK_END) if isinstance(stream, io.BufferedReader) else None


def only_member(path: str, names: list[str]) -> str:
    """Return the only table among the `names` in a zip archive, ignoring documentation and sidecar files."""
    files = [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]
    files = [name for name in files if not name.rpartition("/")[2].lower().startswith((".", "readme", "licen"))]
    data = [name for name in files if not name.lower().endswith(_PAPERWORK)]
    documents = [name for name in data if name.lower().endswith(".kml")]
    outermost = sorted(documents, key=lambda name: (name.count("/"), name != "doc.kml"))
    if outermost and (outermost[0] == "doc.kml" or path.lower().endswith(".kmz")):
        return outermost[0]  # the rest of a KMZ are its icons, overlays and linked documents
    if len(data) != 1:
        raise InputError(f"{path} must hold one table, but holds: {', '.join(files[:20])}. Unpack the one you want.")
    return data[0]


@contextmanager
def _errors(path: str, *more: type[Exception]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except _DAMAGE + more as error:
        reraise_storage_error(error)
        raise InputError(f"{path} cannot be read: {error}. Check that it is complete and readable.") from error
