"""How the command talks: results on stdout; progress, notices and errors on stderr."""

from __future__ import annotations

import functools
import inspect
import json
import logging
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import typer

from tiledinterp.cli.options import Hide, with_parameters
from tiledinterp.core.listing import labelled_lines
from tiledinterp.core.notices import NOTICE_KINDS, Notice
from tiledinterp.core.progress import watching
from tiledinterp.errors import (
    HostError,
    InputError,
    StorageError,
    TiledInterpWarning,
    check_choice,
    counted,
    without_credentials,
)

_LOG_SECONDS = 5.0
_LISTED = 3  # files or steps that a summary names
notices: list[Notice] = []
"""The notices of the running command, hidden ones included."""
_stop_message: list[str] = []


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Show notices as plain lines, add the flag ``--hide``, and turn failures into a message and an exit code."""

    @functools.wraps(command)
    def run(*, hide: list[str] | None, **given: Any) -> None:
        notices.clear()
        if_stopped("")
        try:
            for kind in hide or ():
                check_choice("kind of notice", kind, NOTICE_KINDS)
            with warnings.catch_warnings():
                warnings.simplefilter("always", TiledInterpWarning)
                warnings.showwarning = lambda message, *_, **__: _note(message, hide or ())
                command(**given)
        except InputError as error:
            _fail(f"error: {error}", 2)
        except KeyboardInterrupt as interrupt:
            say_stopped()
            raise typer.Exit(128 + (interrupt.args or [signal.SIGINT])[0]) from None
        except BrokenPipeError:
            raise
        except Exception as error:
            if os.environ.get("TILEDINTERP_TRACEBACK"):
                raise
            if isinstance(error, HostError | StorageError):
                _fail(f"error: {error}.", 1)
            _fail(f"error: the run failed: {type(error).__name__}: {error}\nTILEDINTERP_TRACEBACK=1 shows where.", 1)

    hide = inspect.Parameter("hide", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Hide)
    return with_parameters(run, [*inspect.signature(command, eval_str=True).parameters.values(), hide])


def say_stopped() -> None:
    """Tell the user, at most once, that the command was stopped and how to continue."""
    if _stop_message:
        log(_stop_message.pop())


def if_stopped(advice: str) -> None:
    """Set the advice to print if the running command is stopped."""
    _stop_message[:] = [f"Stopped. {advice}".strip()]


def _note(warning: Warning | str, hidden: Sequence[str]) -> None:
    """Show a notice once. A warning from another library counts as a notice of the kind "other"."""
    carried = getattr(warning, "args", ())
    notice = carried[0] if carried and isinstance(carried[0], Notice) else Notice(str(warning))
    if notice not in notices:
        notices.append(notice)
        if notice.kind not in hidden:
            log(f"note: {notice}")


def log(message: str) -> None:
    """Write a line to stderr."""
    print(_printable(message), file=sys.stderr, flush=True)


def show(rows: Mapping[str, object]) -> None:
    """Print labelled results, leaving out those that are None."""
    for line in labelled_lines(rows):
        print(_printable(line))


def steps(counts: Mapping[str, int]) -> str | None:
    """Format the lengths of the leading dimensions."""
    return " × ".join(f"{count:,} along {dim}" for dim, count in counts.items()) or None


def ranges(spans: Mapping[str, tuple[float, float] | None]) -> str:
    """Format a line for each variable, with its lowest and highest value."""
    return "\n".join(f"{name}: {f'{s[0]:.6g} to {s[1]:.6g}' if s else 'empty'}" for name, s in spans.items())


def changes(found: Mapping[str, Any], points: int) -> str | None:
    """Format a line for each thing in `Report.changes` that has changed. There are so many `points` now."""
    if not found:
        return None
    lines = []
    for key in ("files_added", "files_removed", "steps_added", "steps_changed", "steps_removed"):
        if names := found[key]:
            noun, _, verb = key.partition("s_")
            lines.append(
                f"{counted(len(names), noun)} {verb}: {'; '.join(names[:_LISTED])}{'; ...' * (len(names) > _LISTED)}"
            )
    if more := points - found["points_before"]:
        lines.append(f"{counted(abs(more), 'point')} {'more' if more > 0 else 'fewer'}")
    if found["region"]:
        lines.append(f"rows differ within {'/'.join(f'{edge:.8g}' for edge in found['region'])}")
    if found["affects_all"]:
        lines.append("a mask, barrier, covariate, unit or list of classes has changed")
    if found["nodes_added"]:
        lines.append(f"{counted(found['nodes_added'], 'node')} added to the region")
    for name, moved in found["values"].items():
        size = f", by up to {moved['largest']:.4g}" if moved["largest"] else ""
        lines.append(f"{name}: {counted(moved['changed'], 'value')} changed{size}")
    return "\n".join(lines) or "none"


def errors(rmse: Mapping[str, float]) -> str | None:
    """Format a line for each column that has a cross-validated error."""
    return "\n".join(f"{name}: RMSE {error:.4g}" for name, error in rmse.items()) or None


def show_table(rows: list[dict[str, Any]]) -> None:
    """Print rows that have the same keys, in aligned columns."""
    cells = [list(rows[0]), *([f"{v:.5g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print(_printable("  ".join(map(str.ljust, line, widths)).rstrip()))


def show_text(text: str) -> None:
    """Print lines that came from elsewhere."""
    print(_printable(text), end="")


def show_json(result: Any) -> None:
    """Print one JSON value."""
    print(json.dumps(result))


class _LogRelay(logging.Handler):
    """Shows the library's log: every warning, such as a wait, and a solve's progress at most every `seconds`."""

    def __init__(self, show: Callable[[str], Any], seconds: float) -> None:
        super().__init__()
        self._show, self._seconds, self._last = show, seconds, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            log(record.getMessage())
        elif time.monotonic() - self._last >= self._seconds:
            self._last = time.monotonic()
            self._show(record.getMessage())

    @contextmanager
    def listening(self) -> Iterator[None]:
        logger = logging.getLogger("tiledinterp")
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        try:
            yield
        finally:
            logger.removeHandler(self)


@contextmanager
def fit_progress(first: str) -> Iterator[None]:
    """Say what a long fit is doing, from its `first` stage: on one line of a terminal, or else in occasional lines."""
    with nullcontext() if sys.stderr.isatty() else _LogRelay(log, _LOG_SECONDS).listening(), watching(first):
        yield


@contextmanager
def tile_progress() -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that draws a bar on a terminal, and otherwise logs occasional lines."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def write_line(done: int, total: int) -> None:
            nonlocal last
            if done == total or time.monotonic() - last > _LOG_SECONDS:
                last = time.monotonic()
                log(f"{time.strftime('%H:%M:%S')} tiles {done:,}/{total:,}")

        with _LogRelay(log, _LOG_SECONDS).listening():
            yield write_line
        return
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Reading", total=None)
        with _LogRelay(lambda text: bar.update(task, description=text), 0).listening():
            yield lambda done, total: bar.update(
                task, description="Gridding" if done else "Fitting", completed=done, total=total
            )


@contextmanager
def job_progress() -> Iterator[Callable[[int, str], None]]:
    """Yield a function of (per cent, message) that draws a bar on a terminal, and otherwise logs occasional lines."""
    if not sys.stderr.isatty():
        last, said = -_LOG_SECONDS, ""

        def write_line(percent: int, message: str) -> None:
            nonlocal last, said
            if message != said and time.monotonic() - last > _LOG_SECONDS:
                last, said = time.monotonic(), message
                log(f"{time.strftime('%H:%M:%S')} {percent}% {message}")

        yield write_line
        return
    from rich import progress
    from rich.console import Console

    message = progress.TextColumn("{task.description}", markup=False)
    columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn(), message)
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=100)
        yield lambda percent, message: bar.update(task, description=_printable(message), completed=percent)


def _fail(message: str, code: int) -> None:
    log(message)
    raise typer.Exit(code)


def _printable(text: str) -> str:
    """Escape control characters, mask credentials, and replace the characters that the terminal cannot encode."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    encoding = sys.stdout.encoding or "utf-8"
    return without_credentials(text).encode(encoding, "replace").decode(encoding)
