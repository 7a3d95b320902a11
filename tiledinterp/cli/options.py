"""The flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

from tiledinterp.errors import InputError

Inputs = Annotated[list[str], Argument(metavar="INPUT...", help="Files of points, or glob patterns.")]
ToCrs = Annotated[str | None, Option("--to-crs", metavar="CRS", help="The system to work in, if it differs.")]
MethodSpec = Annotated[str | None, Option("--method", metavar="SPEC", help="Such as shepard:power=3. Default: auto.")]
Output = Annotated[str, Option("--output", "-o", metavar="OUT", help="A .zarr store, or a .tif or .nc file.")]
Spacing = Annotated[str | None, Option(metavar="DX[/DY[/DZ]]", help="In the grid's units. Default: from the data.")]
Region = Annotated[str | None, Option(metavar="W/E/S/N", help="In the grid's units. Default: the data's bounds.")]
Registration = Annotated[str, Option(metavar="node|cell", help="Nodes on the region's edges, or at cell centres.")]
Tile = Annotated[int | None, Option(metavar="N", help="The edge of a tile, in nodes.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an output that tiledinterp wrote.")]
Workers = Annotated[int | None, Option(metavar="N", help="Start this many local worker processes.")]
Memory = Annotated[str | None, Option(metavar="SIZE", help="The memory budget of each worker, such as 2GB.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler, or that of this scheduler file.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Print the plan, and write nothing.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def numbers(flag: str, text: str | None) -> list[float] | None:
    """The numbers of a flag such as ``--region 0/10/0/5``."""
    try:
        return None if text is None else [float(part) for part in text.split("/")]
    except ValueError:
        raise InputError(f'{flag} is "{text}", but it must be plain numbers, separated by slashes.') from None


def _reading_flags(
    x: Annotated[str | None, Option("--x", metavar="COL", help="The x column, if its name is unusual.")] = None,
    y: Annotated[str | None, Option("--y", metavar="COL", help="The y column.")] = None,
    z: Annotated[str | None, Option("--z", metavar="COL", help="The z column, which makes the points 3-D.")] = None,
    values: Annotated[list[str] | None, Option("--value", metavar="COL", help="A column to use; repeatable.")] = None,
    weight: Annotated[str | None, Option("--weight", metavar="COL", help="A column of weights, 1/σ².")] = None,
    crs: Annotated[str | None, Option("--crs", metavar="CRS", help="Of the input, such as EPSG:4326.")] = None,
    nodata: Annotated[list[str] | None, Option(metavar="V", help="A missing-value marker; repeatable.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="Of a text file, such as cp1251.")] = None,
    delimiter: Annotated[str | None, Option(metavar="MARK|tab|space", help="Of a text file.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark of a text file.")] = None,
    table: Annotated[str | None, Option(metavar="NAME", help="The sheet or layer to read.")] = None,
    classes: Annotated[
        list[int] | None, Option("--class", metavar="N", help="A LAS class to keep; repeatable.")
    ] = None,
) -> None:
    """Only its signature is used."""


def reads_points(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that say how to read points, gathered in its parameter `reading`."""
    flags, parameters = inspect.signature(_reading_flags).parameters, list[inspect.Parameter]()
    for parameter in inspect.signature(command).parameters.values():
        parameters += flags.values() if parameter.name == "reading" else [parameter]

    @functools.wraps(command)
    def gather(**given: Any) -> None:
        command(reading={name: given.pop(name) for name in flags}, **given)

    gather.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather


def point_stream(inputs: list[str], reading: dict[str, Any], groups: str | None = None) -> Any:
    """The points that the flags describe."""
    from tiledinterp.readers.files import scan_points

    return scan_points(
        inputs, groups=groups, **{"weights" if name == "weight" else name: v for name, v in reading.items()}
    )


def projected(points: Any, to_crs: str | None) -> Any:
    """`points` in the system of ``--to-crs``."""
    if to_crs is not None and points.crs is None:
        raise InputError("--to-crs needs to know the input's coordinate system. Give it with --crs.")
    return points.to_crs(to_crs)
