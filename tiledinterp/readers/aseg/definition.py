"""The .dfn file of an ASEG-GDF2 table: where it is, and the fields that it defines."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import NamedTuple

from tiledinterp.errors import InputError, StorageError
from tiledinterp.folders import exists, is_url, open_folder
from tiledinterp.folders.streams import only_member, open_bytes
from tiledinterp.readers.lines import Lines
from tiledinterp.readers.table import MAX_COLUMNS

COMMENT_TYPE, PROJECTION_TYPE = "COMM", "PROJ"
_DATA_NAME = re.compile(r"(.*)\.dat(\.(gz|xz|bz2|zip))?", re.IGNORECASE)
_MAX_BYTES = 2**22  # far more than `MAX_COLUMNS` fields take
_RECORD = re.compile(r"\s*DEFN[\s\d]*ST\s*=\s*\w+\s*,\s*RT\s*=\s*(?P<type>\w*)\s*[;,]?(?P<fields>.*)", re.IGNORECASE)
_FIELD = re.compile(
    r"(?P<name>[^:*]*?)\s*(\*\s*(?P<first>\d{1,5}))?\s*:\s*"
    r"(?P<count>\d{0,9})(?P<kind>ES|[AIFEDGLX])(?P<width>\d{0,6})(\.\d+(E\d+)?)?\s*([:,](?P<notes>.*))?",
    re.IGNORECASE,
)
_LONGEST_FIELD = 300  # characters of a field's definition that are read, after runs of blanks have become one
_NOTE = re.compile(r"\b(UNITS?|NULL|NAME)\s*=\s*([^,:]*)", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Field:
    """One column of the table. Each element of an array field is a column of its own."""

    name: str
    width: int
    is_number: bool = False
    is_padding: bool = False
    units: str = ""
    null: str = ""
    long_name: str = ""
    notes: str = ""
    """The text that follows the field's format in the definition."""


class Definition(NamedTuple):
    """The layout of the data records."""

    fields: list[Field]
    record_type: str
    """The prefix of each data record, or "" if there is none."""
    other_types: tuple[str, ...]
    path: str | None = None
    """The .dfn file, unless it is inside the table's zip."""


def find_definition(path: str, members: list[str]) -> Definition | None:
    """Find and parse the .dfn of a .dat file, beside it or among the `members` of its zip, in any letter case."""
    inside = [name for name in members if name.lower().endswith(".dfn") and not name.startswith("__MACOSX")]
    if inside and (data := _DATA_NAME.fullmatch(only_member(path, members))):
        alike = [name for name in inside if name.lower() == f"{data[1]}.dfn".lower()]
        return _parse(_read_lines(path, (alike or inside)[0]), f"the .dfn in {path}")

    name = path.rpartition("/" if is_url(path) else os.sep)[2]
    if not (data := _DATA_NAME.fullmatch(name)):
        return None
    folder = path.removesuffix(name)
    for neighbour in _names_like(folder, f"{data[1]}.dfn"):
        definition = _parse(_read_lines(folder + neighbour, None), folder + neighbour)
        return definition and definition._replace(path=folder + neighbour)
    return None


def _names_like(folder: str, wanted: str) -> list[str]:
    """List the files in `folder` that are named `wanted` in any letter case, with an exact match first."""
    if folder.startswith(("http://", "https://")):  # a web server lists no files
        return [name for name in (wanted, wanted[:-3] + "DFN") if exists(folder + name)]
    try:
        names = open_folder(folder or ".").names()
    except StorageError:
        raise
    except OSError:  # one may be allowed to read a file, but not to list its folder
        return []
    return sorted((name for name in names if name.lower() == wanted.lower()), key=lambda name: name != wanted)


def _read_lines(path: str, member: str | None) -> list[str]:
    with open_bytes(path, member) as stream:
        content = stream.read(_MAX_BYTES)
    if not content.strip():
        return []
    return b"".join(Lines.of(path, None, content).blocks(_MAX_BYTES)).decode().split("\n")


def _parse(lines: list[str], source: str) -> Definition | None:
    """Parse the lines of a .dfn. Return None if they define no fields, since other programs use that suffix too."""
    records: dict[str, list[Field]] = {}
    defined = 0
    for number, line in enumerate(lines, 1):
        record = _RECORD.match(line := " ".join(line.split()))  # the patterns would try every split of long blanks
        if record is None:
            if line.lstrip().upper().startswith("DEFN") and "END DEFN" not in line.upper():
                raise _unclear(f"{source}, line {number}", line)
            continue
        record_type = record["type"].upper()
        fields = records.setdefault(record_type, [])
        if record_type not in (COMMENT_TYPE, PROJECTION_TYPE):
            fields += (more := _fields(record["fields"], f"{source}, line {number}"))
            defined += len(more)
        if defined > MAX_COLUMNS:
            raise InputError(f"{source} defines over {MAX_COLUMNS:,} columns, which is the limit. Export fewer.")
    if not any(records.values()):
        return None
    data_type = max(records, key=lambda name: len(records[name]))
    others = set(records) - {data_type, ""}
    if records[data_type][0].is_number:  # data then start with a number, so these types are clear even if undefined
        others |= {COMMENT_TYPE, PROJECTION_TYPE}
    return Definition(records[data_type], data_type, tuple(sorted(others)))


def _fields(text: str, where: str) -> list[Field]:
    fields: list[Field] = []
    for piece in map(str.strip, text.split(";")):
        if not piece or re.match(r"(?i)END\s*DEFN", piece):
            continue
        if padding := re.fullmatch(r"(?i):?(\d{1,6})X", piece):
            fields.append(Field(name="", width=int(padding[1]), is_padding=True))
        elif found := _FIELD.fullmatch(piece[:_LONGEST_FIELD]):
            fields += _elements(found)
        elif not fields:  # later pieces may be the rest of a description that has a semicolon
            raise _unclear(where, piece)
        if len(fields) > MAX_COLUMNS:
            break
    return fields


def _elements(found: re.Match[str]) -> list[Field]:
    kind, count = found["kind"].upper(), min(int(found["count"] or 1), MAX_COLUMNS + 1)
    if kind == "X":
        return [Field(name="", width=count * int(found["width"] or 1), is_padding=True)]

    notes = found["notes"] or ""
    noted = {key.upper().removesuffix("S"): value.strip() for key, value in _NOTE.findall(notes)}
    description = re.sub(r"(?i)\b(COMMENT|DESC)\s*=", "", _NOTE.sub("", notes)).strip(" ,:")
    names = [found["name"]]
    if count > 1 or found["first"]:
        first = int(found["first"] or 1)
        names = [f"{found['name']}_{number}" for number in range(first, first + count)]
    return [
        Field(
            name=name,
            width=int(found["width"] or 1),
            is_number=kind not in ("A", "L"),
            units=noted.get("UNIT", ""),
            null=noted.get("NULL", ""),
            long_name=noted.get("NAME") or description,
            notes=notes,
        )
        for name in names
    ]


def _unclear(where: str, text: str) -> InputError:
    return InputError(
        f'{where}: "{text.strip()[:80]}" does not define a field as "DEFN 1 ST=RECD,RT=;MAG:F10.2" does. '
        "Correct it, or pass --delimiter space to read the table without its .dfn."
    )
