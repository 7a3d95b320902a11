"""Streaming the elements of an XML document. Entities are refused, and no external resource is ever opened."""

from __future__ import annotations

import codecs
import io
import json
import re
from collections.abc import Collection, Iterator
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from tiledinterp.errors import InputError
from tiledinterp.folders.streams import open_bytes

_BLOCK = 2**18  # characters that are parsed at once
_HEAD = 2**16  # bytes that are read to detect the encoding
_LONGEST = 2**25  # characters between two tags; a line of a million vertices has about as many
_DEEPEST = 200  # levels of elements; real documents have a dozen
_DECLARED = re.compile(rb"\s*<\?xml[^>]*?encoding\s*=\s*[\"']([\w.-]+)")
_START = re.compile(r"\s*<(\?xml\s|!DOCTYPE\s|(\w+:)?(gpx|kml|html)[\s>])", re.IGNORECASE)
_COMMENT = re.compile(r"<!--.*?(-->|$)", re.DOTALL)


def xml_root(start: bytes) -> str | None:
    """Return the name of the root element of a file that begins with `start`, or None if it is not XML."""
    text = _COMMENT.sub("", start.decode(json.detect_encoding(start), errors="replace"))
    if not _START.match(text):
        return None
    root = re.search(r"<(?:\w+:)?(\w[\w.-]*)", text)
    return root[1] if root else "?"


def iter_elements(path: str, tags: Collection[str], encoding: str | None) -> Iterator[tuple[Element, list[Element]]]:
    """Yield each element named in `tags`, with its ancestors as parsed so far. Namespace prefixes are removed."""
    collector = _Collector(path, tags)
    with open_bytes(path) as stream:
        encoding = encoding or _encoding(stream.read(_HEAD))
        stream.seek(0)
        try:
            text = io.TextIOWrapper(stream, encoding, errors="replace")
        except LookupError as error:
            raise InputError(f'"{encoding}" is not a known encoding. Pass one, such as --encoding utf-8.') from error
        block = text.read(_BLOCK).lstrip("\ufeff \t\n")
        while block:
            following = text.read(_BLOCK)
            yield from collector.feed(block, is_last=not following)
            block = following


def _encoding(head: bytes) -> str:
    """Detect the encoding. The bytes overrule the declaration, which editors keep when they change the encoding."""
    detected = json.detect_encoding(head)  # uses the byte-order mark or zero bytes, so it works for XML too
    if detected != "utf-8":
        return detected
    found = _DECLARED.match(head)
    declared = found[1].decode() if found else "utf-8"
    is_unicode = declared.lower().startswith("utf")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252" if is_unicode else declared
    return declared if head.isascii() and not is_unicode else "utf-8"


class _Collector:
    """A parser that removes each wanted element from the tree once it is complete, so that the tree stays small."""

    def __init__(self, path: str, tags: Collection[str]) -> None:
        self._path, self._tags = path, tags
        self._builder = TreeBuilder()
        self._open: list[Element] = []
        self._whole: list[tuple[Element, list[Element]]] = []
        self._since_tag = 0
        self._parser = expat.ParserCreate()
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._builder.data
        self._parser.EntityDeclHandler = self._refuse_entity
        self._parser.SkippedEntityHandler = self._refuse_entity

    def feed(self, text: str, *, is_last: bool) -> list[tuple[Element, list[Element]]]:
        self._since_tag += len(text)
        if self._since_tag > _LONGEST:
            raise InputError(
                f"{self._path}, line {self._parser.CurrentLineNumber}, has over {_LONGEST:,} characters in one text or "
                "tag, which is the limit. Export the points without it."
            )
        try:
            self._parser.Parse(text, is_last)
        except expat.ExpatError as error:
            raise InputError(
                f"{self._path}, line {error.lineno}, is not well-formed XML: {expat.ErrorString(error.code)}. "
                "Correct it, or export the file again."
            ) from error
        whole, self._whole = self._whole, []
        return whole

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._since_tag = 0
        if len(self._open) >= _DEEPEST:
            raise InputError(f"{self._path} nests elements over {_DEEPEST} deep, which is the limit. Export it again.")
        self._open.append(self._builder.start(name.rpartition(":")[2], attributes))

    def _end(self, name: str) -> None:
        element = self._open.pop()
        self._builder.end(element.tag)
        if element.tag in self._tags:
            self._whole.append((element, self._open.copy()))
            if self._open:
                del self._open[-1][-1]

    def _refuse_entity(self, name: str, *details: Any) -> None:
        raise InputError(
            f'{self._path}, line {self._parser.CurrentLineNumber}, has the XML entity "{name}". Entities can exhaust '
            "memory or open other files, so they are not read. Write out its text, and remove the <!DOCTYPE>."
        )
