"""The grammar of a condition. Its text is parsed into a tree of plain values, and is never run as code."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from tiledinterp.errors import InputError

_DEEPEST = 50  # levels of parentheses and of "not"
_QUOTED = 200  # characters of the condition that an error repeats
_MOST_BITS = 2**53  # a float holds no larger mask exactly
_KEYWORDS = ("and", "or", "not", "in", "true", "false")
_SIGNS = {"=": "==", "==": "==", "!=": "!=", "<>": "!=", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
_NAME = r"[^\W\d][\w./]*"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<date>[0-9]{{4}}-[0-9]{{2}}(?:-[0-9]{{2}}(?:T[0-9:.]+Z?)?)?)(?![\w.])
      | (?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![\w.])
      | (?P<name>{_NAME})
      | (?P<quoted>'(?:[^']|'')*'|"(?:[^"]|"")*"|`(?:[^`]|``)*`)
      | (?P<mark>[<>=!]=|<>|[<>=()\[\],&])
      | (?P<stray>\S)
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Column:
    """A column, or some bits of it."""

    name: str
    bits: int | None = None


Operand = Column | float | str


@dataclass(frozen=True)
class Comparison:
    """Two operands, at least one of which is a column."""

    left: Operand
    sign: str
    right: Operand


@dataclass(frozen=True)
class Membership:
    """A test whether a column holds one of some constants."""

    column: Column
    choices: tuple[float | str, ...]


@dataclass(frozen=True)
class Joined:
    """Conditions under one `word`: "and", "or", or "not", which has a single part."""

    word: str
    parts: tuple[Condition, ...]


Condition = Comparison | Membership | Joined


@lru_cache(maxsize=64)
def parse_condition(text: str) -> Condition:
    """Parse the text of ``--where``.

    >>> parse_condition("depth < 10")
    Comparison(left=Column(name='depth', bits=None), sign='<', right=10.0)
    """
    return _Parser(text).whole()


def tests_in(condition: Condition) -> Iterator[Comparison | Membership]:
    """Yield the comparisons of a condition."""
    if isinstance(condition, Joined):
        for part in condition.parts:
            yield from tests_in(part)
    else:
        yield condition


def operands_of(test: Comparison | Membership) -> tuple[Operand, ...]:
    """Return the columns and the constants of one comparison."""
    return (test.left, test.right) if isinstance(test, Comparison) else (test.column, *test.choices)


def names_in(condition: Condition) -> list[str]:
    """Return the columns of a condition, as the user wrote them."""
    operands = (operand for test in tests_in(condition) for operand in operands_of(test))
    return list(dict.fromkeys(operand.name for operand in operands if isinstance(operand, Column)))


def constants_for(name: str, text: str) -> list[float | str]:
    """Return the constants that the condition `text` names in comparisons with a column."""
    tests = [operands_of(test) for test in tests_in(parse_condition(text))]
    about = [own for own in tests if any(isinstance(one, Column) and one.name.lower() == name for one in own)]
    return [one for own in about for one in own if not isinstance(one, Column)]


def written_name(name: str) -> str:
    """Write the name of a column as a condition must spell it."""
    is_plain = re.fullmatch(_NAME, name) and name.lower() not in _KEYWORDS
    return name if is_plain else "`{}`".format(name.replace("`", "``"))


def written_constant(constant: float | str) -> str:
    """Write a number or a text as a condition must spell it."""
    return "'{}'".format(constant.replace("'", "''")) if isinstance(constant, str) else f"{constant:.15g}"


def as_flag(text: str) -> str:
    """Write the flag for a condition, so that it can be pasted into a shell."""
    return f"--where {shlex.quote(text)}" if re.search(r'["`$\\]|!(?!=)', text) else f'--where "{text}"'


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


class _Parser:
    """A recursive descent, in which "not" binds before "and", and "and" before "or"."""

    def __init__(self, text: str) -> None:
        self._text, self._next, self._depth = text, 0, 0
        self._tokens = []
        for match in _TOKEN.finditer(text.rstrip()):
            kind = str(match.lastgroup)
            is_keyword = kind == "name" and match[kind].lower() in _KEYWORDS
            token = _Token(kind, match[kind], match.start(kind))
            self._tokens.append(token._replace(kind="mark", text=token.text.lower()) if is_keyword else token)
        self._tokens.append(_Token("end", "", len(text)))

    def whole(self) -> Condition:
        condition = self._alternatives()
        if self._token.kind != "end":
            raise self._error('"and" or "or"')
        return condition

    @property
    def _token(self) -> _Token:
        return self._tokens[self._next]

    def _takes(self, *marks: str) -> str | None:
        if self._token.kind != "mark" or self._token.text not in marks:
            return None
        self._next += 1
        return self._tokens[self._next - 1].text

    def _expect(self, mark: str) -> None:
        if not self._takes(mark):
            raise self._error(f'"{mark}"')

    def _alternatives(self) -> Condition:
        return self._series("or", lambda: self._series("and", self._single))

    def _series(self, word: str, parse_part: Callable[[], Condition]) -> Condition:
        parts = [parse_part()]
        while self._takes(word):
            parts.append(parse_part())
        return _joined(word, parts)

    def _single(self) -> Condition:
        opening = self._takes("not", "(")
        if opening is None:
            return self._comparisons()
        self._depth += 1
        if self._depth > _DEEPEST:
            raise InputError(f"--where nests over {_DEEPEST} levels deep, which is the limit. Simplify it.")
        condition = Joined("not", (self._single(),)) if opening == "not" else self._alternatives()
        if opening == "(":
            self._expect(")")
        self._depth -= 1
        return condition

    def _comparisons(self) -> Condition:
        first, left = self._token, self._operand()
        # SQL puts names in double quotes, and a text on the left would have nothing to be compared with.
        as_column = Column(left) if isinstance(left, str) and first.text.startswith('"') else left
        if word := self._takes("in", "not"):
            return self._membership(as_column, is_negated=word == "not")
        comparisons: list[Condition] = []
        while sign := self._takes(*_SIGNS):  # several make a chain, as in 0 < depth <= 10
            right = self._operand()
            if not isinstance(right, Column) and not isinstance(left := left if comparisons else as_column, Column):
                raise self._fault("compares two constants. One side must be a column")
            comparisons.append(Comparison(left, _SIGNS[sign], right))
            left = right
        if not comparisons:
            raise self._error('a comparison, such as "==", "<" or "in",')
        return _joined("and", comparisons)

    def _membership(self, column: Operand, *, is_negated: bool) -> Condition:
        if is_negated:
            self._expect("in")
        if not isinstance(column, Column):
            raise self._fault('has a constant before "in". Put a column there')
        if (opening := self._takes("(", "[")) is None:
            raise self._error("a list in parentheses")
        closing, choices = ")" if opening == "(" else "]", [self._constant()]
        while self._takes(",") and self._token.text != closing:
            choices.append(self._constant())
        self._expect(closing)
        membership = Membership(column, tuple(choices))
        return Joined("not", (membership,)) if is_negated else membership

    def _operand(self) -> Operand:
        kind, text, _ = self._token
        if kind != "name" and not (kind == "quoted" and text.startswith("`")):
            return self._constant("a column, a number or a text in quotes")
        self._next += 1
        name = text if kind == "name" else _unquoted(text)
        if not self._takes("&"):
            return Column(name)
        kind, digits, _ = self._token
        if kind != "number" or not digits.isdecimal() or float(digits) >= _MOST_BITS:
            raise self._error("a whole number, the bits to test,")
        self._next += 1
        return Column(name, int(float(digits)))

    def _constant(self, expected: str = "a number or a text in quotes") -> float | str:
        if truth := self._takes("true", "false"):
            return float(truth == "true")
        kind, text, _ = self._token
        if kind not in ("number", "date", "quoted") or text.startswith("`"):
            raise self._error(expected)
        self._next += 1
        return float(text) if kind == "number" else text if kind == "date" else _unquoted(text)

    def _error(self, expected: str) -> InputError:
        kind, text, place = self._token
        if kind == "end":
            return self._fault(f"ends where {expected} must follow")
        hints = {
            "&|!~": 'Join comparisons with "and", "or" and "not"',
            "'\"`": "Close the quotation mark",
            ",": "Write numbers with a decimal point",
        }
        hint = next((hint for marks, hint in hints.items() if text in list(marks)), None)
        hint = hint or "Put a name that has spaces or signs in backticks, as in `depth (m)`"
        return self._fault(f'has "{text[:_QUOTED]}" at character {place + 1}, where {expected} must be. {hint}')

    def _fault(self, what: str) -> InputError:
        return InputError(f'The condition "{self._text[:_QUOTED]}" of --where {what}.')


def _joined(word: str, parts: list[Condition]) -> Condition:
    return parts[0] if len(parts) == 1 else Joined(word, tuple(parts))


def _unquoted(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0])
