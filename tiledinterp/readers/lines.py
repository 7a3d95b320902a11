"""A text file as blocks of whole lines in UTF-8, whatever its encoding and line ends."""

from __future__ import annotations

import codecs
import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import IO

from tiledinterp.errors import InputError
from tiledinterp.folders.streams import open_bytes, plain_size
from tiledinterp.readers.table import Part

MAX_LINE = 2**20
WHOLE_FILE = (0, 2**62)  # a byte range that covers any file
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Lines:
    """A text file that is read in blocks of whole lines."""

    path: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    encoding: str | None
    """None means UTF-8, falling back to Windows-1252 where that fails. Numbers are the same in both."""
    splittable: bool
    """Whether reading can start at any byte offset by skipping to the next line."""

    @classmethod
    def of(cls, path: str, encoding: str | None, content: bytes | None = None) -> Lines:
        """Detect the encoding and line ends of the file at `path`, or of `content` if that is given."""
        opener = partial(open_bytes, path) if content is None else partial(io.BytesIO, content)
        with opener() as stream:
            start = stream.read(2**16)
        marked = next((name for bom, name in _BOMS.items() if start.startswith(bom)), None)
        if encoding is not None:
            try:
                b"ascii".decode(encoding, "replace")
            except (LookupError, ValueError):
                raise InputError(f'"{encoding}" is not a text encoding. Give one such as utf-8 or cp1251.') from None
        elif marked is None and start.count(0) > len(start) // 4:  # UTF-16 without a byte-order mark
            marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        encoding = marked or encoding
        splittable = encoding is None and b"\n" in start and b"\r" not in start.replace(b"\r\n", b"")[:-1]
        return cls(path, opener, encoding, splittable)

    def parts(self, size: int) -> list[Part]:
        """Divide the file into ranges of `size` bytes, or return [None] if it can only be read from its start."""
        total = plain_size(self.path) if self.splittable else None
        return [(start, start + size) for start in range(0, total, size)] if total else [None]

    def locate(self, part_start: int, lines_before_block: int, place: int) -> str:
        """Name line `place` of a block for a message. Counting the earlier parts is slow, so it is left until now."""
        lines_before_part = sum(block.count(b"\n") for block in self.blocks(2**22, 0, part_start))
        return f"{self.path}, line {lines_before_part + lines_before_block + place + 1}"

    def blocks(self, size: int, start: int = 0, stop: int = WHOLE_FILE[1]) -> Iterator[bytes]:
        """Yield blocks of about `size` bytes: the lines that start from byte `start` to `stop`, each ending in \\n."""
        decoder = self.encoding and codecs.getincrementaldecoder(self.encoding)("replace")
        with self.open() as stream:
            if start:
                stream.seek(start - 1)
                start += len(stream.readline(MAX_LINE)) - 1
            rest, at = b"", start
            while at < stop and (raw := stream.read(min(size, stop - at))):
                first, at = not at, at + len(raw)
                if at >= stop and not raw.endswith(b"\n"):
                    raw += stream.readline(MAX_LINE)
                text = rest + (self._decode(decoder, raw) if decoder else raw)
                text = text.removeprefix(codecs.BOM_UTF8) if first else text
                end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1  # a last \r may be half of \r\n
                if len(rest := text[end:]) > MAX_LINE:
                    raise InputError(f"{self.path} has a line of over {MAX_LINE:,} bytes. It is not a table of points.")
                if end:
                    yield self._tidy(text[:end])
            if rest.strip(b"\x1a\r"):
                yield self._tidy(rest.rstrip(b"\x1a\r") + b"\n")

    def _decode(self, decoder: codecs.IncrementalDecoder, raw: bytes) -> bytes:
        try:
            return decoder.decode(raw).encode(errors="replace")
        except UnicodeError as error:
            raise InputError(f"{self.path} is not in {self.encoding}: {error}. Give its --encoding.") from error

    def _tidy(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise InputError(f"{self.path} is damaged, or is not text nor any other format that tiledinterp reads.")
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError:
                return block.decode("cp1252", "replace").encode()
        return block
