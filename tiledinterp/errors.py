"""Errors, the checks of user input that raise them, and the phrases that messages share."""

from __future__ import annotations

import difflib
import importlib
import logging
import math
import numbers
import os
import threading
import time
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """The data, a setting or a path cannot be used. The message names the cause and the way out.

    It is a `ValueError`, and the command exits with code 2 for it.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.Shepard(power=0)
    Traceback (most recent call last):
    tiledinterp.errors.InputError: power is 0, but it must be a finite number above 0.
    """


class TiledInterpWarning(UserWarning):
    """The warning that carries a `Notice`, as its only argument. `hide_notices` filters these warnings by kind.

    Examples
    --------
    >>> import warnings, tiledinterp as ti
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     points = ti.Points([0, 1, 2], [5, float("nan"), 9])
    >>> caught[0].message.kind, str(caught[0].message)
    ('dropped', 'Dropped 1 row without a value.')
    """

    @property
    def kind(self) -> str:
        """The kind of the notice."""
        return getattr(self.args[0], "kind", "other")

    @property
    def column(self) -> str | None:
        """The column that the notice concerns, if it concerns a single one."""
        return getattr(self.args[0], "column", None)


class StorageError(OSError):
    """Storage failed in a way that may pass. The input is not at fault, and the same job can be run again."""


class HostError(OSError):
    """A host of the cluster lacks what the job needs: the client's software, an input, or shared storage."""


class NoSchedulerError(HostError):
    """The scheduler does not answer, or the connection to it was lost. The job is not at fault."""


class Waiting:
    """Tells the user what a run is waiting for: soon after it has begun to, and then now and again."""

    def __init__(self) -> None:
        self._next = time.monotonic() + _FIRST_WORD

    def say(self, message: str) -> None:
        """Log `message` if it is time to. Call this all through the wait."""
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + _NEXT_WORD
            logging.getLogger("tiledinterp").warning(message)


def sleep(seconds: float) -> None:
    """Do what `time.sleep` does, which fails under libfaketime, the usual way to try a host with another clock."""
    threading.Event().wait(seconds)


_FIRST_WORD, _NEXT_WORD = 3.0, 60.0  # seconds
_PLACES_LISTED = 6


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed_places(coords: Any, total: int | None = None) -> str:
    """Write the first few of `total` places, as "(1, 2), (3, 4) and 7 more"."""
    shown = coords[:_PLACES_LISTED]
    texts = dict.fromkeys("(" + ", ".join(f"{number:.10g}" for number in place) + ")" for place in shown)
    count = total or len(coords)
    more = count - len(texts) if count > len(shown) else 0
    return ", ".join(texts) + (f" and {more:,} more" if more else "")


def byte_size(count: float) -> str:
    """Write a number of bytes in decimal units, such as "3.2 GB"."""
    units = ["B", "kB", "MB", "GB", "TB", "PB"]
    power = min(int(math.log10(max(count, 1)) // 3), len(units) - 1)
    return f"{count / 1000**power:,.1f} {units[power]}"


def unknown(kind: str, name: object, choices: Iterable[str], where: str = "") -> InputError:
    """Build the error for a name that is not among `choices`, suggesting the closest one."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f' Did you mean "{close[0]}"?' if close else ""
    return InputError(f'Unknown {kind} "{name}"{where}.{hint} Choose from: {", ".join(choices)}.')


def check_choice(name: str, value: Any, choices: Iterable[str], *, optional: bool = False) -> None:
    """Refuse a `value` that is not one of `choices`. An `optional` one may be None, as in the checks below."""
    choices = list(choices)
    if not (value in choices if isinstance(value, str) else optional and value is None):
        raise unknown(name, value, choices)


def check_number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None, optional: bool = False
) -> None:
    """Refuse anything but a finite real number that is > `above` and >= `least`."""
    if optional and value is None:
        return
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or (above is not None and value <= above) or (least is not None and value < least):
        rule = f" above {above:g}" if above is not None else "" if least is None else f" of {least:g} or more"
        raise InputError(f"{name} is {value!r}, but it must be a finite number{rule}.")


def check_count(name: str, value: Any, least: int = 1, *, optional: bool = False) -> None:
    """Refuse anything but a whole number >= `least`."""
    if optional and value is None:
        return
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but it must be a whole number of {least} or more.")


def without_credentials(text: str) -> str:
    """Mask this process's keys to object storage in a message, since a server may quote them."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        if len(secret := os.environ.get(name, "")) >= 12:
            text = text.replace(secret, f"<{name}>")
    return text


def reraise_storage_error(error: BaseException) -> None:
    """Other libraries wrap what a stream raises in errors of their own, which would blame the file."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, StorageError | HostError):
            raise cause from None
        cause = cause.__cause__ or cause.__context__


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{purpose} needs {module.partition(".")[0]}, which the extra "{extra}" brings. '
            f'Install tiledinterp with it: pip install ".[{extra}]" in a checkout.'
        ) from error
