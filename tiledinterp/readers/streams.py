"""The bytes of a file, whatever compresses them."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from tiledinterp.errors import InputError
from tiledinterp.folders import open_file

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}


@contextmanager
def open_bytes(path: str) -> Iterator[IO[bytes]]:
    """Open `path`, decompressing by its first bytes. Failures to read it become `InputError`s."""
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(open_file(path))
            start = stream.read(8)
            stream.seek(0)
            for magic, decompress in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(decompress(stream))
            yield stream
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {error}. Check that it is complete and readable.") from error


def plain_size(path: str) -> int | None:
    """The size of a file in bytes, or None if it is compressed and so can only be read from its start."""
    with open_bytes(path) as stream:
        return stream.seek(0, io.SEEK_END) if isinstance(stream, io.BufferedReader) else None


def line_number(path: str, offset: int) -> int:
    """The line that starts at a byte `offset`, counting from 1."""
    with open_bytes(path) as stream:
        return 1 + sum(stream.read(min(2**24, offset - at)).count(b"\n") for at in range(0, offset, 2**24))
