"""The flags that several commands share."""

import functools
import inspect
from collections.abc import Callable, Sequence
from types import GenericAlias
from typing import Annotated, Any

from typer import Argument, Option

from tiledinterp.core.settings import JOB_HELP, Setting, take
from tiledinterp.errors import InputError

Command = Callable[..., None]
Inputs = Annotated[list[str], Argument(metavar="INPUT...", help=JOB_HELP["inputs"])]
ToCrs = Annotated[str | None, Option("--to-crs", metavar="CRS", help=JOB_HELP["to_crs"])]
MethodSpec = Annotated[str | None, Option("--method", metavar="SPEC", help=JOB_HELP["method"])]
Output = Annotated[str, Option("--output", "-o", metavar="OUT", help=JOB_HELP["output"])]
Table = Annotated[str | None, Option("--output", "-o", metavar="CSV", help="A CSV file. Default: stdout.")]
Spacing = Annotated[str | None, Option(metavar="DX[/DY[/DZ]]", help=JOB_HELP["spacing"])]
Region = Annotated[str | None, Option(metavar="W/E/S/N", help=JOB_HELP["region"])]
Registration = Annotated[str, Option(metavar="node|cell", help=JOB_HELP["registration"])]
Tile = Annotated[int | None, Option(metavar="N", help=JOB_HELP["tile"])]
Overwrite = Annotated[bool, Option("--overwrite", help=JOB_HELP["overwrite"])]
Update = Annotated[bool, Option("--update", help=JOB_HELP["update"])]
Resume = Annotated[bool, Option("--resume", help=JOB_HELP["resume"])]
Workers = Annotated[int | None, Option(metavar="N", help="Start this many local worker processes.")]
Memory = Annotated[str | None, Option(metavar="SIZE", help="The memory budget of each worker, such as 2GB.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on a Dask scheduler, given by address or scheduler file.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Print the plan, and write nothing.")]
Hide = Annotated[list[str] | None, Option(metavar="KIND", help="Print no notices of this kind; repeatable.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def numbers(flag: str, text: str | None) -> list[float] | None:
    """Parse the numbers of a flag such as ``--region 0/10/0/5``."""
    try:
        return None if text is None else [float(part) for part in text.split("/")]
    except ValueError:
        raise InputError(f'{flag} is "{text}", but it must be plain numbers, separated by slashes.') from None


def with_flags(**groups: Sequence[Setting]) -> Callable[[Command], Command]:
    """Give a command a flag for each setting. Each of `groups` names the parameter that gets their values as a dict."""

    def decorate(command: Command) -> Command:
        parameters = []
        for parameter in inspect.signature(command).parameters.values():
            if parameter.name in groups:
                parameters += [_flag(setting) for setting in groups[parameter.name]]
            else:
                parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

        @functools.wraps(command)
        def gather(**given: Any) -> None:
            gathered = {name: take(given, settings) for name, settings in groups.items()}
            command(**gathered, **given)

        return with_parameters(gather, parameters)

    return decorate


def with_parameters(command: Command, parameters: list[inspect.Parameter]) -> Command:
    """Declare the `parameters` from which Typer makes the arguments and flags of `command`."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _flag(setting: Setting) -> inspect.Parameter:
    """Return the parameter from which Typer makes the flag of `setting`."""
    option = Option(setting.flag or f"--{setting.name.replace('_', '-')}", metavar=setting.metavar, help=setting.help)
    kind: Any = GenericAlias(list, setting.kind) if setting.many else setting.kind
    is_switch = kind is bool
    return inspect.Parameter(
        setting.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if is_switch else None,
        annotation=Annotated[kind if is_switch else kind | None, option],
    )
