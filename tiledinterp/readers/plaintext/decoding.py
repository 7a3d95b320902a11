"""Turning the numbers written in a text table into the values that they stand for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tiledinterp.core.notices import notify
from tiledinterp.readers.numbers import LIMIT_REASONS, censored_value
from tiledinterp.readers.plaintext.angles import Angle, hemisphere_letter
from tiledinterp.readers.plaintext.dialect import Dialect
from tiledinterp.readers.plaintext.quality import Flag
from tiledinterp.readers.plaintext.statements import Coding, Limit
from tiledinterp.readers.table import Batch, withhold

_SIXTY = 60  # minutes in a degree, and seconds in a minute


class Decoder:
    """A decoder of nulls, detection limits, scale factors, quality flags, minutes and hemispheres."""

    def __init__(
        self, path: str, dialect: Dialect, *, numbers: list[str], coordinates: Sequence[str], censored: str | None
    ) -> None:
        self._path = path
        self._censored = censored
        self._angles = {name: dialect.angles[name] for name in coordinates if name in dialect.angles.keys() & numbers}
        subdivisions = [name for angle in self._angles.values() for name in angle.subdivisions]
        self.numbers = list(dict.fromkeys([*numbers, *subdivisions]))
        """The columns of numbers that must be read."""
        self._codings = {name: dialect.codings[name] for name in self.numbers if name in dialect.codings}
        self._judged = set(numbers) - {flag.column for flag in dialect.flags}
        self._flags = [flag for flag in dialect.flags if self._judged & set(flag.judges)]
        hemispheres = [angle.hemisphere for angle in self._angles.values() if angle.hemisphere]
        self.labels = [*hemispheres, *(flag.column for flag in self._flags if flag.column not in self.numbers)]
        """The columns of text that must be read."""

    def decode(self, batch: Batch) -> None:
        """Decode the columns of `batch` in place."""
        for name, coding in self._codings.items():
            self._apply_coding(batch, name, coding)
        for name, angle in self._angles.items():
            self._complete_angle(batch, name, angle)
        for flag in self._flags:
            self._apply_flag(batch, flag)

    def _apply_coding(self, batch: Batch, name: str, coding: Coding) -> None:
        written = np.where(np.isin(batch[name], coding.nulls), np.nan, batch[name])
        batch[name] = _scaled(written, coding.scale)
        for limit in coding.limits:
            beyond = written == limit.flag
            if beyond.any():
                self._apply_limit(batch, name, limit, beyond)

    def _apply_limit(self, batch: Batch, name: str, limit: Limit, beyond: np.ndarray) -> None:
        reason = LIMIT_REASONS[limit.side]
        value = np.nan
        if self._censored is not None:
            value = censored_value(limit.side, np.nan if limit.value is None else limit.value, self._censored)
        if not np.isnan(value):
            batch[name] = np.where(beyond, value, batch[name])
            return
        withhold(batch, name, beyond, reason)
        if self._censored not in (None, "drop"):
            notify(
                "quality",
                f'{self._path} does not give the detection limit of "{name}", so values {reason} are left out.',
                column=name,
            )
        elif self._censored is None and limit.side == "<":
            rule = "zero" if limit.value is None else "half"
            notify(
                "quality",
                f'Values of "{name}" {reason} are left out, which biases a map upward. '
                f"To keep them, pass --censored {rule}.",
                column=name,
            )

    def _complete_angle(self, batch: Batch, name: str, angle: Angle) -> None:
        is_negative = np.signbit(batch[name])  # "-0" too
        size = np.abs(batch[name])
        for power, column in enumerate(angle.subdivisions, 1):
            part = batch[column]
            is_negative |= (size == 0) & (part < 0)
            size = size + np.where(np.abs(part) <= _SIXTY, np.abs(part), np.nan) / _SIXTY**power
        batch[name] = np.where(is_negative, -size, size)

        if angle.hemisphere is not None:
            letters = np.array([hemisphere_letter(cell) for cell in batch[angle.hemisphere]], dtype=object)
            says_positive, says_negative = (letters == letter for letter in angle.letters)
            batch[name] = np.where(says_negative, -size, batch[name])
            withhold(batch, name, says_positive & is_negative, "whose sign and hemisphere disagree")
            withhold(batch, name, ~(says_positive | says_negative | is_negative | (size == 0)), "without a hemisphere")
        elif angle.counts_backward:
            self._negate_west_or_south(batch, name, angle)

    def _negate_west_or_south(self, batch: Batch, name: str, angle: Angle) -> None:
        """Negate a column that counts west or south, unless it has negative values: "-46.6" under "W" means west."""
        if angle.has_negatives:
            text = f'"{name}" in {self._path} is read with its signs as written. West and south must be negative.'
        else:
            batch[name] = -batch[name]
            text = f'The signs of "{name}" in {self._path} were changed, as west and south must be negative.'
        notify("coordinates", text, column=name)

    def _apply_flag(self, batch: Batch, flag: Flag) -> None:
        if flag.scheme is not None:
            codes = np.array([str(code).removesuffix(".0") for code in batch[flag.column].tolist()], dtype=str)
            for name in self._judged.intersection(flag.judges):
                withhold(batch, name, np.isin(codes, flag.scheme.bad), "flagged as bad")


def _scaled(column: np.ndarray, scale: float) -> np.ndarray:
    """Multiply by `scale`. A scale such as 0.1 is applied by dividing by 10, which rounds correctly."""
    if 0 < scale < 1 and (1 / scale).is_integer():
        return column / (1 / scale)
    return column * scale
