"""Quality flags in a CF dataset: which flag variables apply to a column, and which codes are bad or doubtful."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.cf.ranges import attribute_numbers

_SUFFIXES = ("_qc", "_quality_control", "_qc_agg", "_flag")
_POSITION_FLAG = "position_qc"
# Argo's table 2, which OceanSITES and SeaDataNet share: probably bad, bad, and missing.
_ARGO_BAD = (3, 4, 9)
_ARGO_SCHEMES = re.compile(r"argo\b|reference table 2|oceansites|seadatanet", re.IGNORECASE)
BAD = re.compile(
    r"(?<!\bno )(?<!\bnot )\b(bad|fail(ed|ure)?|invalid|rejected|erroneous|wrong|suspect|questionable|doubtful)\b"
    r"|\bnot (good|valid|usable)\b|^missing( value| data)?$"
)
_HARMLESS = re.compile(
    r"\b(good|ok|pass(ed)?|accept(ed|able)|valid|best|excellent|high|correct|no|not|none|unknown|unchecked"
    r"|success(ful)?|changed|adjusted|interpolated|estimated|nominal)\b"
)
_POOR = re.compile(r"\b(worst|low|poor)\b|^no data$")
_QUALITY_WORDS = re.compile(r"qc|quality|\b(good|accepted)", re.IGNORECASE)


class Code(NamedTuple):
    """One meaning of a flag. It holds where the `bits` of a cell equal `value`."""

    meaning: str
    bits: int | None
    """None stands for all bits."""
    value: float | None
    """None stands for any value but 0."""

    def marks(self, cells: np.ndarray) -> np.ndarray:
        """Return a mask (n,) of the `cells`, which are numbers or NaN, that have this meaning."""
        if self.bits is None:
            return cells == self.value
        present = ~np.isnan(cells)
        masked = np.where(present, cells, 0).astype(np.int64) & self.bits
        return present & (masked != 0 if self.value is None else masked == self.value)


@dataclass(frozen=True)
class Flag:
    """A variable of flags."""

    name: str
    attributes: Mapping[str, Any]
    follows_argo: bool = False

    def rejects(self, cells: np.ndarray) -> np.ndarray:
        """Return a mask (n,) of the flag `cells` that mark a value as bad."""
        numbers = _as_codes(cells)
        if not self.codes and self.follows_argo:
            return np.isin(numbers, _ARGO_BAD)
        marked = [code.marks(numbers) for code in self.codes if BAD.search(code.meaning)]
        return np.logical_or.reduce([np.zeros(len(numbers), dtype=bool), *marked])

    @property
    def is_about_quality(self) -> bool:
        return _QUALITY_WORDS.search(f"{self.name} {self.attributes.get('flag_meanings', '')}") is not None

    def suspect_codes(self) -> list[Code]:
        """Return the codes that are bad and, in a flag about quality, all that are not plainly harmless."""
        if any(code.bits for code in self.codes) and not _QUALITY_WORDS.search(self.name):  # most bits only inform
            return [code for code in self.codes if BAD.search(code.meaning) or _POOR.search(code.meaning)]
        return [
            code
            for code in self.codes
            if BAD.search(code.meaning)
            or (self.is_about_quality and (_POOR.search(code.meaning) or not _HARMLESS.search(code.meaning)))
        ]

    @cached_property
    def codes(self) -> list[Code]:
        """The codes that the attributes explain, with their meanings as plain words. There may be none."""
        text = self.attributes.get("flag_meanings", "")
        if isinstance(text, str):
            text = text.split("," if "," in text else None)
        meanings = [re.sub(r"[\W_]+", " ", str(name).strip().lower()) for name in np.ravel(text)]
        try:
            masks = attribute_numbers(self.attributes.get("flag_masks", ())).astype(np.int64).tolist()
            values = attribute_numbers(self.attributes.get("flag_values", ())).astype(float).tolist()
        except ValueError:
            return []
        if {len(masks), len(values)} - {0} != {len(meanings)}:
            return []
        return [Code(*parts) for parts in itertools.zip_longest(meanings, masks, values)]


def flags_of(column: str, variables: Mapping[str, Any], *, is_position: bool, conventions: str) -> list[Flag]:
    """Return the flags that apply to `column`: its ancillary flag variables, and flags named after it."""
    by_name = {f"{column}{suffix}".lower() for suffix in _SUFFIXES}
    if is_position:
        by_name.add(_POSITION_FLAG)
    ancillary = str(variables[column].attrs.get("ancillary_variables", "")).replace(",", " ").split()

    flags = []
    for name, variable in variables.items():
        is_explained = "flag_meanings" in variable.attrs
        is_named_qc = name.lower().endswith("_qc")
        is_linked = name in ancillary or name.lower() in by_name
        if name == column or not is_linked or not (is_explained or is_named_qc):
            continue
        is_text = variable.dtype.kind in "OSUT"
        names_scheme = _ARGO_SCHEMES.search(f"{conventions} {list(variable.attrs.values())}") is not None
        flags.append(Flag(name, variable.attrs, follows_argo=is_named_qc and (is_text or names_scheme)))
    return flags


def _as_codes(cells: np.ndarray) -> np.ndarray:
    """Convert flags to numbers, with NaN for blanks. Argo writes its flags as characters."""
    if cells.dtype.kind in "iufb":
        return cells.astype(np.float64)
    listed = cells.tolist()
    codes = {cell: _code(cell) for cell in set(listed)}
    return np.array([codes[cell] for cell in listed], dtype=np.float64)


def _code(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan
