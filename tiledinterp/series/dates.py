"""Dates that were saved as text, in the forms that people and programs write."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from tiledinterp.core.meanings import Meaning
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
LAST_YEAR = 2026
"""The latest year that two digits stand for by default. It is fixed, so that no result depends on today's date."""
_TIME = r"(?:(?:[T_]|,? +)\d{1,2}(?::?\d\d){0,2}(?:[.,]\d+)? ?(?:[AP]M)? ?(?:Z|UTC|GMT|[+-]\d\d:?(?:\d\d)?)?)?"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"(?i)\d{{4}}(?:[-/]\d\d?|([-/.])\d\d?\1\d\d?{_TIME}|\d{{4}}T\d{{4,6}}Z?)")
_YEAR_LAST = re.compile(rf"(?i)(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{{4}})({_TIME})")
_MONTH_AND_YEAR = re.compile(rf"(?i)\d\d?[-/]\d{{4}}|{MONTH}[-/ ]*\d{{4}}|\d{{4}}[-/ ]*{MONTH}")
_IN_WORDS = re.compile(
    rf"(?i)(?:\d\d?[-/. ]*{MONTH}[-/, ]*\d{{2,4}}|{MONTH} \d\d?,? \d{{4}}|\d{{4}}[-/ ]{MONTH}[-/ ]\d\d?){_TIME}"
)
_SHORT_MONTH = re.compile(rf"(?i){MONTH}-\d\d")  # as spreadsheets save a month: Jan-20
_SHORT_YEAR_IN_WORDS = re.compile(rf"(?i)(\d\d?[-/. ]*{MONTH}[-/, ]*|{MONTH}-)(\d\d)({_TIME})")
_SEASON = re.compile(r"(\d{4})[-/](\d\d)")  # such as the winter 2018-19
_END_OF_DAY = re.compile(r"(?<=[\d,][T_ ])24(?=(:?00){0,2}([.,]0+)? ?(Z|UTC|GMT|[+-][\d:]+)?$)")
_IN_FULL = re.compile(r"(-?\d{4,6})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d{6})\d*)?)?)?")
_MUCH_SHORTER = 10  # times: a reading whose dates span so much less than another's is as likely to be meant
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DATE_NAME = re.compile(r"(?i)date|time|day|month|yyyy|ymd|datum|fecha|period")
_FILLS_GAPS = datetime(2000, 1, 1)  # a month without a day is its first

DateFields = tuple[int, ...]
"""The year, month, day, hour, minute, second and microsecond of a date in any calendar."""


def is_named_like_date(name: str) -> bool:
    """Tell whether a column's name says that it holds dates."""
    return _DATE_NAME.search(name) is not None


def looks_like_date(text: str) -> bool:
    """Tell whether `text` has the shape of a date. Plain numbers do not count."""
    return any(shape.fullmatch(text) for shape in (_YEAR_FIRST, _YEAR_LAST, _MONTH_AND_YEAR, _IN_WORDS, _SHORT_MONTH))


def date_fields(name: str, texts: Sequence[str], meaning: Meaning) -> list[DateFields] | None:
    """Parse the `texts` of a column as dates, or return None if they are other labels."""
    known: dict[str, DateFields] = {}
    if meaning.calendar is not None:  # a model's calendar may have a 30th of February, and any year
        matches = filter(None, map(_IN_FULL.fullmatch, texts))
        known = {match[0]: tuple(int(part or 0) for part in match.groups()) for match in matches}
    if others := [text for text in texts if text not in known]:
        dates = _dates(name, others, meaning)
        if dates is None and known:
            raise _no_date(name, others[0])
        if dates is None:
            return None
        known |= {text: (*date.timetuple()[:6], date.microsecond) for text, date in zip(others, dates, strict=True)}
    return [known[text] for text in texts]


def as_datetime64(fields: list[DateFields]) -> np.ndarray:
    """Return the dates in nanoseconds, as xarray prefers, unless they lie beyond the range of that unit."""
    array = np.array([datetime(*one) for one in fields], dtype="datetime64[us]")  # type: ignore[arg-type]
    finer = array.astype("datetime64[ns]")
    return finer if np.array_equal(finer.astype(array.dtype), array) else array


def review_short_years(name: str, meaning: Meaning) -> None:
    """Say how years of two digits were read, unless the user has given their century."""
    short = [text for text in meaning.labels if _has_short_year(text)]
    if not short or meaning.last_year is not None or meaning.calendar is not None:
        return
    dates = _dates(name, meaning.labels, meaning)
    if dates is not None:
        could_lead = meaning.date_order is None and _year_could_lead(short)
        notify(
            "dates",
            f'"{name}" has years of two digits, which are read as {LAST_YEAR - 99} to {LAST_YEAR}: "{short[0]}" is '
            f"{dates[meaning.labels.index(short[0])].date()}. --last-year YEAR sets another hundred years, or confirms "
            "these." + " If the year comes first, pass --date-order ymd." * could_lead,
            column=name,
        )


def _dates(name: str, texts: Sequence[str], meaning: Meaning) -> list[datetime] | None:
    if is_named_like_date(name) and (compact := _compact_dates(texts)):
        return compact
    others = [text for text in texts if not looks_like_date(text)]
    if 2 * len(others) >= len(texts) or _are_seasons(texts):
        return None
    if others:
        raise _no_date(name, others[0])
    order, last_year = _order(name, texts, meaning.date_order), meaning.last_year or LAST_YEAR
    try:
        return [_parsed(_with_whole_year(text, order, last_year), day_first=order == "dmy") for text in texts]
    except (ValueError, OverflowError) as error:
        if all(re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", text) for text in texts):
            return None  # a table from a model, which does not name its calendar. As text they sort rightly.
        raise InputError(f'"{name}" holds a date that does not exist ({error}). Correct it.') from error


def _no_date(name: str, text: str) -> InputError:
    return InputError(f'"{text}" in "{name}" is no date. Correct it, or drop its rows: --nodata "{text}".')


def _are_seasons(texts: Sequence[str]) -> bool:
    """Tell whether each text names a year and the next. A single one such as 2010-11 is more likely a month."""
    matches = [_SEASON.fullmatch(text) for text in texts]
    if not all(match and (int(match[1]) + 1) % 100 == int(match[2]) for match in matches):
        return False
    return len(set(texts)) > 1 or int(texts[0][-2:]) not in range(1, 13)


def _compact_dates(texts: Sequence[str]) -> list[datetime] | None:
    """Parse dates without separators, such as 20200131."""
    if not all(re.fullmatch(r"(1[6-9]|2[0-2])\d+", text) and len(text) in _COMPACT for text in texts):
        return None
    dates = []
    for text in texts:
        ends_day = text[8:].rstrip("0") == "24"
        try:
            date = datetime.strptime(text[:8] + "00" + text[10:] if ends_day else text, _COMPACT[len(text)])
        except ValueError:
            return None
        dates.append(date + timedelta(days=ends_day))
    return dates


def _order(name: str, texts: Sequence[str], order: str | None) -> str:
    """Return the order of dates that do not start with a whole year. The whole column decides, not a single date."""
    numbers = {text: match for text in texts if (match := _YEAR_LAST.fullmatch(text))}
    if order == "ymd" or (order is None and any(int(match[1]) not in range(1, 32) for match in numbers.values())):
        if against := [text for text in numbers if not _year_could_lead([text])]:
            raise InputError(f'"{against[0]}" in "{name}" is no date in the order ymd. Correct it, or --date-order.')
        return "ymd"
    only_dmy = [text for text, match in numbers.items() if int(match[1]) > 12]
    only_mdy = [text for text, match in numbers.items() if int(match[3]) > 12]
    if only_dmy and only_mdy:
        raise InputError(f'"{name}" mixes "{only_dmy[0]}" and "{only_mdy[0]}". Write all its dates in one order.')
    if order is not None:
        if against := (only_mdy if order == "dmy" else only_dmy):
            raise InputError(f'"{against[0]}" in "{name}" is no date in the order {order}. Change --date-order.')
        return order

    doubtful = [text for text, match in numbers.items() if int(match[1]) != int(match[3])]
    if _year_could_lead(texts) and "-" in texts[0] and _MUCH_SHORTER * _spread(numbers, 1) < _spread(numbers, 4):
        raise InputError(
            f'The dates in "{name}", such as "{texts[0]}", are ambiguous: the year may be first or last. Say which '
            'with --date-order ymd, dmy or mdy (date_order="ymd" in Python).'
        )
    if doubtful and not (only_dmy or only_mdy):
        raise InputError(
            f'The dates in "{name}", such as "{doubtful[0]}", are ambiguous: either the day or the month is first. '
            'Say which with --date-order dmy or --date-order mdy (date_order="dmy" in Python).'
        )
    return "dmy" if only_dmy else "mdy"


def _spread(numbers: Mapping[str, re.Match[str]], field: int) -> int:
    values = [int(match[field]) for match in numbers.values()]
    return max(values) - min(values)


def _year_could_lead(texts: Sequence[str]) -> bool:
    """Tell whether all `texts` are dates if read like 20-01-31."""
    matches = map(_YEAR_LAST.fullmatch, texts)
    return all(
        match and len(match[1]) == len(match[4]) == 2 and 1 <= int(match[3]) <= 12 and 1 <= int(match[4]) <= 31
        for match in matches
    )


def _has_short_year(text: str) -> bool:
    match = _YEAR_LAST.fullmatch(text)
    return len(match[4]) == 2 if match else _SHORT_YEAR_IN_WORDS.fullmatch(text) is not None


def _with_whole_year(text: str, order: str, last_year: int) -> str:
    """Write out a year of two digits. dateutil would choose its century by today's date."""

    def whole(digits: str) -> str:
        return f"{last_year - (last_year - int(digits)) % 100:04}"

    if (match := _YEAR_LAST.fullmatch(text)) and len(match[4]) == 2:
        if order == "ymd":
            return f"{whole(match[1])}-{match[3]}-{match[4]}{match[5]}"
        return f"{match[1]}-{match[3]}-{whole(match[4])}{match[5]}"
    if match := _SHORT_YEAR_IN_WORDS.fullmatch(text):
        return f"{match[1].rstrip('-/, ')} {whole(match[2])}{match[3]}"
    return text


def _parsed(text: str, day_first: bool) -> datetime:
    """Parse one date, and convert it to UTC if it names a time zone."""
    from dateutil import parser

    text, ends_day = _END_OF_DAY.subn("00", text)
    try:
        date = datetime.fromisoformat(text)
    except ValueError:
        day_first = day_first if _YEAR_LAST.fullmatch(text) else text[0].isdigit() and not text[:4].isdigit()
        date = parser.parse(text.replace("_", " "), default=_FILLS_GAPS, dayfirst=day_first)
    date += timedelta(days=ends_day)
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
