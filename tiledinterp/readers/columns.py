"""Choosing the coordinate and value columns of a table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from tiledinterp.core.crs import DEGREES_HINT, crs_label, is_geographic, parse_crs
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError, unknown
from tiledinterp.readers.table import ReadOptions, Table

ALL = "*"
NO_STEPS = "none"
"""What `by` takes for one map of all rows, whatever times the files have."""
_DEGREES = (r"lon|long|lng|longitude", r"lat|latitude")
_PLANAR = (r"x|east|easting|xcoord|xlocation|utmx|utme|leste", r"y|north|northing|ycoord|ylocation|utmy|utmn|norte")
# These count only where the usual names are missing, since "est" or "N" may well be a measurement.
_UNUSUAL = (r"x(loc|pos|utm|c)|e|este?|ost|rechtswert", r"y(loc|pos|utm|c)|n|nord|norte|hochwert")
_LINES = (r"(flight|flt|survey)?line(id|no|nr|num|number|name)?", r"(ship)?track(line)?(id|no|nr|num|number|name)?")
# Words that may stand beside a coordinate's name without changing what it is, as in "MGA-X" or "East m".
_FILLER = re.compile(
    r"in|m|km|ft|feet|met(er|re)s?|deg|degs|degrees?|dd|decimal|coord|coords|coordinate|location|position|pos|point"
    r"|utm|mga|amg|gda|wgs|nad|gps|zone|z?\d+[ns]?|(utm|mga|gda|wgs|nad)\d+[ns]?"
)
# Words that make a name with "lat" or "lon" in it something other than a position.
_NO_POSITION = re.compile(r"min|max|sec|err|error|sd|std|sigma|unc|qc|flag|hem|dir|res|delta|diff|step")


class UnclearError(InputError):
    """The columns cannot be recognised, so the user must choose among them."""


@dataclass(frozen=True)
class Selection:
    """The columns to read, by their names in the table."""

    coords: list[str]
    values: list[str]
    weights: str | None
    groups: str | None
    by: list[str] = field(default_factory=list)
    covariates: dict[str, str] = field(default_factory=dict)
    """The column of each covariate, by the name that the user gave it."""


def select_columns(table: Table, options: ReadOptions) -> Selection:
    """Take the columns that `options` names and recognise the rest, or ask where the choice is unclear."""
    x, y, z, weights, groups = (
        None if name is None else find_column(table, name)
        for name in (options.x, options.y, options.z, options.weights, options.groups)
    )
    values = list(dict.fromkeys(find_column(table, name) for name in options.values or () if name != ALL))
    has_no_steps = tuple(options.by) == (NO_STEPS,) and NO_STEPS not in table.columns
    by = [] if has_no_steps else list(dict.fromkeys(find_column(table, name) for name in options.by))
    covariates = _covariates(table, options)
    if both := {*values} & {*by, *covariates.values()}:
        raise InputError(f'"{both.pop()}" cannot be gridded and also be a covariate or --by. Name it only once.')
    taken = (x, y, z, weights, groups, *values, *by, *covariates.values())
    free = [name for name in table.numeric if name not in taken]
    if table.xy and x is None and y is None:
        x, y = table.xy
    elif not table.named and x is None and y is None and (len(table.columns) in (2, 3) or z == "3"):
        x, y = "1", "2" if len(table.columns) > 2 and "2" not in values else None
    elif x is None or y is None:
        x, y = _recognise(table, options, x, y, [name for name in table.columns if name not in (x, y, z, *values)])
    free = [name for name in free if name not in (x, y)]
    if not values and table.value in free and ALL not in (options.values or ()):
        values = [table.value]
    if not values:
        if not free or (len(free) > 1 and ALL not in (options.values or ())):
            raise _ask(table, "which column to grid", "--value", among=free)
        values, free = free, []
    if y is None and (z is not None or options.crs is not None):
        raise _ask(table, "which column is y", "--y")
    if y is None and free:
        notify(
            "coordinates",
            f'No y column was recognised in {table.path}, so it is a profile along "{x}". Name one with --y.',
        )
    coords = [name for name in (x, y, z) if name is not None]
    if len(set(coords)) < len(coords):
        raise InputError(f"One column serves as two coordinates: {', '.join(coords)}. Name a different one for each.")
    groups = groups or table.groups
    if groups is None and options.likely_groups:
        likely = _line_columns([name for name in table.columns if name not in (*taken, *coords, *values)])
        groups = next((name for name in likely if table.can_label(name, coords)), None)
    return Selection(
        coords=coords,
        values=values,
        weights=weights,
        groups=groups,
        by=by
        if has_no_steps or (by and not options.wide)
        else list(dict.fromkeys([*table.steps(coords, values), *by])),
        covariates=covariates,
    )


def _line_columns(names: list[str]) -> list[str]:
    """Return the `names` that suggest a survey line, followed by any that suggest a ship track."""
    plain = {name: re.sub(r"[\W_]", "", name.lower()) for name in names}
    return [name for pattern in _LINES for name in names if re.fullmatch(pattern, plain[name])]


def _covariates(table: Table, options: ReadOptions) -> dict[str, str]:
    found = {str(name): find_column(table, name) for name in options.covariates}
    for name in options.optional_covariates:
        if table.named and not name.isdecimal():
            with suppress(InputError):
                found[name] = find_column(table, name)
    return found


def select_coordinates(table: Table, options: ReadOptions, ndim: int) -> list[str]:
    """Return the `ndim` coordinate columns of a table that needs no values, such as a list of prediction points."""
    if not table.named and len(table.columns) == ndim:
        return table.columns
    if not table.named and options.x is None:
        raise _ask(table, "which columns are the coordinates", "--x and --y")
    z = [] if options.z is None else [find_column(table, options.z)]
    x, y = table.xy or (options.x, options.y)
    if ndim == 1:
        return [find_column(table, x or "x")]
    if x is None or y is None:
        x, y = _recognise(table, options, x, y, [name for name in table.columns if name not in (x, y, *z)])
    if y is None:
        raise _ask(table, "which column is y", "--y")
    return [x, y, *z]


def check_units(table: Table, coords: list[str], crs: Any) -> None:
    """Check x and y columns that are named like degrees against `crs`, and warn if they count west or south."""
    in_degrees, crs = len(coords) > 1 and all(map(_is_named, coords, _DEGREES)), parse_crs(crs)
    if in_degrees and crs is None:
        notify("degrees", DEGREES_HINT)
    elif in_degrees and not is_geographic(crs):
        raise InputError(
            f"{coords[0]} and {coords[1]} in {table.path} are named like degrees, but {crs_label(crs)} is projected. "
            "Give the input's system with --crs, such as EPSG:4326, and the grid's with --to-crs."
        )
    for name in coords[:2]:
        if in_degrees and name not in table.signed and re.search(r"(?i)[(\[°] ?[WS]\b", name):
            notify(
                "coordinates",
                f'"{name}" in {table.path} is read with its signs as written. West and south must be negative.',
                column=name,
            )


def names_coordinates(names: list[str], *, loosely: bool = False) -> bool:
    """Tell whether `names` include a usual coordinate pair. With `loosely`, names such as "LON_GROUND" count too."""
    if loosely and _qualified_degrees([name for name in names if " " not in name or "(" in name or "[" in name]):
        return True
    return any(all(any(_is_named(name, pattern) for name in names) for pattern in pair) for pair in (_DEGREES, _PLANAR))


def _recognise(
    table: Table, options: ReadOptions, x: str | None, y: str | None, names: list[str]
) -> tuple[str, str | None]:
    pairs = []
    for patterns in (_DEGREES, _PLANAR):
        xs, ys = ([n for n in names if _is_named(n, pattern)] for pattern in patterns)
        pairs += [(patterns, first, second) for first in ([x] if x else xs) for second in ([y] if y else ys)]
    crs = parse_crs(options.crs if options.crs is not None else table.crs)
    if len(pairs) > 1 and (x or y):  # prefer the usual partner of the column that the user named
        pairs = [pair for pair in pairs if all(map(_is_named, pair[1:], pair[0]))] or pairs
    if len(pairs) > 1 and crs is not None:
        pairs = [pair for pair in pairs if (pair[0] is _DEGREES) == is_geographic(crs)]
    if len(pairs) == 1:
        return pairs[0][1], pairs[0][2]
    lone = [name for name in names if _is_named(name, _PLANAR[0])]
    if not pairs and y is None and (x or (len(lone) == 1 and len(table.numeric) == 2)):
        return x or lone[0], None
    if not pairs and x is None and y is None and (qualified := _qualified_degrees(names)):
        return qualified
    if not pairs and x is None and y is None and (unusual := unusual_pair(names)):
        if max(map(len, unusual)) == 1 and len(table.numeric) > 3:  # N may be nitrogen
            text = f'"{unusual[0]}" and "{unusual[1]}" are taken for x and y. --x and --y confirm or change that.'
            notify("coordinates", text)
        return unusual
    raise _ask(table, "which columns are the coordinates", "--x and --y")


def unusual_pair(names: list[str]) -> tuple[str, str] | None:
    """Return x and y if `names` hold just one pair such as Xloc and Yloc, or E and N."""
    joined = {name: re.sub(r"(?i)^([xy])[\W_]+(?=loc)", r"\1", name) for name in names}
    easts, norths = ([name for name in names if _is_named(joined[name], pattern)] for pattern in _UNUSUAL)
    return (easts[0], norths[0]) if len(easts) == len(norths) == 1 else None


def _qualified_degrees(names: list[str]) -> tuple[str, str] | None:
    """Return the only longitude and latitude among `names`, allowing extra words as in "LON_GROUND"."""
    xs, ys = ([name for name in names if _has_word(name, pattern)] for pattern in _DEGREES)
    if len(xs) != 1 or len(ys) != 1 or xs == ys:
        return None
    # The extra words must match, which rules out a pair such as "long_name" and "lat".
    x_rest, y_rest = (_other_words(name, pattern) for name, pattern in zip((*xs, *ys), _DEGREES, strict=True))
    return (xs[0], ys[0]) if x_rest == y_rest else None


def _words(name: str) -> list[str]:
    without_unit = re.sub(r"[(\[].*?[)\]]", "", name[:200])
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit).lower())


def _has_word(name: str, pattern: str) -> bool:
    words = _words(name)
    return any(re.fullmatch(pattern, word) for word in words) and not any(map(_NO_POSITION.fullmatch, words))


def _other_words(name: str, pattern: str) -> list[str]:
    return [word for word in _words(name) if not re.fullmatch(f"{pattern}|[nsew]|north|south|east|west", word)]


@lru_cache(maxsize=2**12)  # an input may have thousands of files with the same names
def _is_named(name: str, pattern: str) -> bool:
    words = [
        word
        for word in re.split(r"[\W_]+", re.sub(r"[(\[].*?[)\]]|[°º]", "", name[:200].lower()))
        if word and not _FILLER.fullmatch(word)
    ]
    if pattern in _DEGREES:
        words = [word for word in words if word not in ("e", "n", "east", "north")]
    return len(words) == 1 and re.fullmatch(pattern, words[0]) is not None


def find_column(table: Table, name: str) -> str:
    """Find the column that the user means: by exact name, ignoring case, by its first word, or by its number."""
    name = str(name)
    if name in table.columns:
        return name
    if name in table.aliases:
        return table.aliases[name]
    wanted = name.strip().casefold()
    for matches in (
        [column for column in table.columns if column.casefold() == wanted],
        [column for column in table.columns if column.casefold().split()[:1] == [wanted]],
        table.columns[int(name) - 1 : int(name)] if name.isdecimal() else [],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f'"{name}" could mean any of {", ".join(matches)} in {table.path}. Name one in full.')
    raise unknown("column", name, table.columns, f" in {table.path}")


def _ask(table: Table, question: str, flags: str, among: Sequence[str] = ()) -> UnclearError:
    listed = ", ".join(f'"{name}"' for name in (among or table.columns)[:200])
    keywords = flags.replace("--", "").replace("value", "values")
    undivided = len(table.columns) == 1 and "delimiter" in table.takes
    hint = " If that is several columns, give the --delimiter." if undivided else ""
    if sum(bool(re.search(r"(1[6-9]|20)\d\d", name)) for name in among) > 2:
        hint = " For a series from columns that are named by dates, pass --wide NAME."
    return UnclearError(
        f"It is not clear {question} in {table.path}. Choose with {flags} ({keywords} in Python) from: {listed}." + hint
    )
