"""Testing the rows of a table against a condition. A gap fails every comparison except "!="."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np

from tiledinterp.core.conditions import (
    Column,
    Comparison,
    Condition,
    Membership,
    Operand,
    names_in,
    parse_condition,
    written_constant,
)
from tiledinterp.errors import InputError
from tiledinterp.readers.columns import find_column
from tiledinterp.readers.table import Batch, ReadOptions, Table
from tiledinterp.readers.where.cells import YEAR, Cells

_SIGNS: Mapping[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_YEARS = range(10_000)
_FLOAT32_DIGITS = 6


class RowTest:
    """A condition, bound to the columns of one table."""

    def __init__(self, text: str, table: Table, options: ReadOptions) -> None:
        self._condition, self._table, self._options = parse_condition(text), table, options
        self._columns = {name: _tested_column(table, name) for name in names_in(self._condition)}

    @property
    def columns(self) -> list[str]:
        """The columns of the table that must be read."""
        return list(dict.fromkeys(self._columns.values()))

    def passes(self, batch: Batch) -> np.ndarray:
        """Return a mask (n,) of the rows of `batch` that meet the condition."""

        @cache
        def cells_of(column: Column) -> Cells:
            name = self._columns[column.name]
            cells = Cells(name, self._table.as_steps(name, batch[name]), self._options)
            return cells if column.bits is None else Cells(name, _bits(cells, column.bits), self._options)

        return self._met(self._condition, cells_of)

    def _met(self, condition: Condition, cells_of: Callable[[Column], Cells]) -> np.ndarray:
        if isinstance(condition, Comparison):
            return self._compared(condition.left, condition.sign, condition.right, cells_of)
        if isinstance(condition, Membership):
            return self._among(cells_of(condition.column), condition.choices)
        parts = (self._met(part, cells_of) for part in condition.parts)
        if condition.word == "not":
            return ~next(parts)
        return reduce(operator.and_ if condition.word == "and" else operator.or_, parts)

    def _compared(self, left: Operand, sign: str, right: Operand, cells_of: Callable[[Column], Cells]) -> np.ndarray:
        if not isinstance(left, Column):
            return self._compared(right, _MIRRORED.get(sign, sign), left, cells_of)
        is_order = sign in _MIRRORED
        if isinstance(right, Column):
            return _SIGNS[sign](*_alike(cells_of(left), cells_of(right), is_order))
        return _SIGNS[sign](*self._beside(cells_of(left), right, is_order))

    def _among(self, cells: Cells, choices: tuple[float | str, ...]) -> np.ndarray:
        if cells.are_numbers and all(isinstance(choice, float) and choice.is_integer() for choice in choices):
            return np.isin(cells.numbers(strictly=False), choices)
        return reduce(operator.or_, (operator.eq(*self._beside(cells, choice, False)) for choice in choices))

    def _beside(self, cells: Cells, constant: float | str, is_order: bool) -> tuple[Any, Any]:
        """Return the cells and the constant in the form in which they compare."""
        if isinstance(constant, float):
            if not cells.are_dates:
                return _snapped(cells.numbers(strictly=is_order), constant), constant
            if not constant.is_integer() or int(constant) not in _YEARS:
                raise _mismatch(cells, "dates", constant, "a year, or with a date such as '2020-01-31'")
            return np.floor(np.asarray(cells.dates) / YEAR), constant
        if not constant.strip():
            return cells.texts, ""

        # The constant is ours to read, so the table's decimal mark and markers do not apply to it.
        plain = replace(self._options, decimal=None, nodata=())
        own = Cells("--where", np.array([constant]), plain, cells.calendar)
        number = float(own.numbers(strictly=False)[0])
        if np.isnan(number) and own.are_dates and cells.dates is not None:
            return cells.dates, own.dates
        if not np.isnan(number) and (cells.are_numbers or cells.are_dates or is_order):
            return self._beside(cells, number, is_order)
        if cells.are_numbers:
            raise _mismatch(cells, "numbers", constant, "a number")
        if is_order and own.are_dates and len(constant) > len("2010-11"):  # which may be a season
            raise _mismatch(cells, "no dates", constant, "a number, or write its dates like 2020-01-31")
        if is_order and cells.are_dates:
            raise _mismatch(cells, "dates", constant, "a date such as '2020-01-31'")
        return _in_order(cells.texts, np.array([constant.strip()])) if is_order else (cells.texts, constant.strip())


def _tested_column(table: Table, name: str) -> str:
    try:
        return find_column(table, name)
    except InputError as error:
        raise InputError(f"In --where: {error} A text goes in quotes, as in {written_constant(name)}.") from None


def _alike(left: Cells, right: Cells, is_order: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return two columns in the form in which they compare."""
    if left.are_dates or right.are_dates:
        if left.dates is None or right.dates is None:
            raise InputError(f'--where compares "{left.name}" with "{right.name}", but only one of them holds dates.')
        return left.dates, right.dates
    if is_order or left.are_numbers or right.are_numbers:
        return left.numbers(strictly=is_order), right.numbers(strictly=is_order)
    return _in_order(left.texts, right.texts)


def _in_order(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace the texts of both sides by their ranks, with NaN for gaps."""
    texts = np.concatenate([left, right])
    ranks = np.where(texts == "", np.nan, np.unique(texts, return_inverse=True)[1])
    return ranks[: len(left)], ranks[len(left) :]


def _snapped(numbers: np.ndarray, constant: float) -> np.ndarray:
    """Let a cell that holds 0.1 as float32, or as 10 times a scale of 0.01, equal the constant 0.1."""
    if constant.is_integer() or not np.isfinite(constant) or float(f"{constant:.{_FLOAT32_DIGITS}g}") != constant:
        return numbers
    return np.where(np.abs(numbers - constant) <= np.finfo(np.float32).eps * abs(constant), constant, numbers)


def _bits(cells: Cells, mask: int) -> np.ndarray:
    numbers = cells.numbers(strictly=True)
    present = np.abs(numbers) < 2.0**63
    return np.where(present, np.where(present, numbers, 0).astype(np.int64) & mask, np.nan)


def _mismatch(cells: Cells, holds: str, constant: float | str, wanted: str) -> InputError:
    return InputError(
        f'--where compares "{cells.name}", which holds {holds}, with {written_constant(constant)}. '
        f"Compare it with {wanted}."
    )
