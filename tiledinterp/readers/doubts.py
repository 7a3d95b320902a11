"""Quality flags that the reader does not apply, and the notice that gives the ``--where`` which would."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from tiledinterp.cf.flags import BAD, Code, Flag
from tiledinterp.core.conditions import as_flag, written_constant, written_name
from tiledinterp.core.notices import notify
from tiledinterp.readers.table import Batch, Doubt, ReadOptions, Table
from tiledinterp.readers.where.cells import Cells
from tiledinterp.readers.where.rows import RowTest

_MOST_CODES = 12  # a column with more distinct values is a measurement, whatever its name
_FLAG_WORDS = r"qc|qa|qf|q?flags?|quality|(qc|qa|quality)[ _.]?(flags?|code|index)"
_FLAG_NAME = re.compile(rf"(?i)(?:(?P<judged>.+?)[ _.])??(?:{_FLAG_WORDS})")
_WOCE_NAME = re.compile(r"(?i)(?P<judged>.+)_flag_w")
_WOCE_GOOD = "not in (3, 4, 5, 9)"  # questionable, bad, not reported, not sampled
_STANDARD_COLUMNS = {
    "quality_level": ">= 4",  # GHRSST's "acceptable" and "best"
    "qa_value": ">= 0.5",  # the least that Sentinel-5P's manuals accept
}


def doubt_of(flag: Flag, judges: Sequence[str]) -> Doubt:
    """Word the condition that the good codes of a CF flag meet."""
    if not flag.codes:
        return Doubt(flag.name, [] if flag.follows_argo else judges, harmless=("0", "1", "2"))
    suspect, name = flag.suspect_codes(), written_name(flag.name)
    if not suspect or (len(suspect) == len(flag.codes) and suspect[0].bits is None):
        return Doubt(flag.name, judges if suspect else [])
    if suspect[0].bits is not None:
        return Doubt(
            flag.name, judges, _without_bits(name, suspect, [code for code in flag.codes if code not in suspect])
        )
    bad = sorted(code.value or 0 for code in suspect)
    good = [code.value or 0 for code in flag.codes if code not in suspect]
    if min(good) > bad[-1]:
        return Doubt(flag.name, judges, f"{name} >= {written_constant(min(good))}")
    return Doubt(flag.name, judges, none_of(flag.name, bad))


def none_of(column: str, codes: Sequence[float | str]) -> str:
    """Word the condition that a column holds none of the `codes`."""
    listed = ", ".join(map(written_constant, codes))
    return f"{written_name(column)} {f'not in ({listed})' if len(codes) > 1 else f'!= {listed}'}"


def _without_bits(name: str, suspect: list[Code], harmless: list[Code]) -> str:
    """Word the condition for a flag whose bits are switches, or fields that hold a code each."""
    switches, tests = 0, []
    for bits in dict.fromkeys(code.bits or 0 for code in suspect):
        field = f"{name} & {bits % 2**32}"  # a signed type writes its highest bit as negative
        bad, good = ([code.value for code in codes if code.bits == bits] for codes in (suspect, harmless))
        if None in bad or (bad == [bits] and bits.bit_count() == 1):
            switches |= bits % 2**32
        else:
            word, values = ("in", good) if 0 < len(good) < len(bad) else ("not in", bad)
            tests.append(f"{field} {word} ({', '.join(f'{value:.15g}' for value in values)})")
    return " and ".join([*[f"{name} & {switches} == 0"] * bool(switches), *tests])


class FlagReview:
    """Watches the flags of one table, and gives a notice for each that marks a value which is gridded."""

    def __init__(self, table: Table, options: ReadOptions, *, used: list[str], spoken_for: Sequence[str]) -> None:
        """`used` are the coordinates and the values. The user has dealt with the columns `spoken_for`."""
        self._table, self._options = table, options
        doubts = {doubt.column: doubt for doubt in (*_named_like_flags(table, used), *table.doubts(used))}
        self._doubts = {
            name: doubt
            for name, doubt in doubts.items()
            if doubt.judges and name not in (*used, *spoken_for) and table.can_label(name, used)
        }
        self._only_codes: dict[str, float] = {}
        self.columns = list(self._doubts)
        """The columns that must be read."""

    def review(self, batch: Batch, values: list[str]) -> None:
        """Look at the flags of a `batch` whose `values` are about to be gridded."""
        for name, doubt in list(self._doubts.items()):
            if self._is_as_before(name, batch[name]):
                continue
            judged = [one for one in doubt.judges if one in values] or values
            rows = np.logical_or.reduce([batch[one] == batch[one] for one in judged])  # NaN is unequal to itself
            cells = Cells(name, batch[name][rows], self._options)
            if rows.any() and cells.are_numbers and (batch[name] == batch[name][0]).all():
                self._only_codes[name] = batch[name][0]
            if doubt.keep is None and (doubt := _explained(doubt, cells)).keep is None:
                continue
            is_kept = RowTest(str(doubt.keep), self._table, self._options).passes({name: batch[name][rows]})
            if Cells(name, batch[name][rows][~is_kept], self._options).counts():  # a gap is no verdict
                self._give_notice(doubt)
                del self._doubts[name]

    def _is_as_before(self, name: str, codes: np.ndarray) -> bool:
        """Tell whether all `codes` equal those of an earlier batch, as they do throughout a clean file."""
        return name in self._only_codes and bool((codes == self._only_codes[name]).all())

    def _give_notice(self, doubt: Doubt) -> None:
        where = f"({self._options.where}) and {doubt.keep}" if self._options.where else str(doubt.keep)
        notify(
            "quality",
            f'"{doubt.column}" {doubt.what}, but all rows are gridded. To keep only {doubt.kept}, pass '
            f"{as_flag(where)} (where in Python).",
            column=doubt.column,
        )


def _named_like_flags(table: Table, used: list[str]) -> list[Doubt]:
    """Return the columns whose names say that they are quality flags, with the columns `used` that they judge."""
    bare = {name: re.sub(r"\s*[(\[].*", "", name.rpartition("/")[2]).lower() for name in table.columns}
    doubts = []
    for name, text in bare.items() if table.named else ():
        match = _WOCE_NAME.fullmatch(text) or _FLAG_NAME.fullmatch(text)
        if text in _STANDARD_COLUMNS:
            doubts.append(Doubt(name, used, f"{written_name(name)} {_STANDARD_COLUMNS[text]}"))
        elif match is not None:
            judges = [one for one in used if bare.get(one) == match["judged"]]
            is_general = match["judged"] in (None, "data", "measurement", "value")
            keep = f"{written_name(name)} {_WOCE_GOOD}" if match.re is _WOCE_NAME else None
            doubts.append(Doubt(name, used if is_general else judges, keep))
    return doubts


def _explained(doubt: Doubt, cells: Cells) -> Doubt:
    """Give a flag whose codes are not explained the condition that its `cells` suggest, if they differ at all."""
    counts = cells.counts()
    if bad := [text for text in counts if BAD.search(re.sub(r"[\W_]+", " ", text.lower()))][:_MOST_CODES]:
        return doubt._replace(keep=none_of(doubt.column, bad))
    gaps = len(cells) - sum(counts.values())
    counts |= {"": gaps} if gaps > sum(counts.values()) else {}  # many tables flag only the bad rows
    if not 1 < len(counts) <= _MOST_CODES or counts.keys() <= {*doubt.harmless}:
        return doubt
    commonest = max(counts, key=counts.__getitem__)
    constant = written_constant(float(commonest) if re.fullmatch(r"-?[0-9]+", commonest) else commonest)
    return doubt._replace(
        keep=f"{written_name(doubt.column)} == {constant}",
        what="holds flags that the input does not explain",
        kept="those with the commonest flag",
    )
