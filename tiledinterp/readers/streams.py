"""The bytes of a file, whatever compresses them."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from tiledinterp.errors import InputError

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}


@contextmanager
def open_bytes(path: str) -> Iterator[IO[bytes]]:
    """Open `path`, decompressing by its first bytes. Failures to read it become `InputError`s."""
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(Path(path).open("rb"))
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
