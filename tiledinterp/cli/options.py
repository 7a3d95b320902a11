"""The flags that several commands share."""

from __future__ import annotations

from typing import Annotated, Any

from typer import Argument, Option

from tiledinterp.errors import InputError

Inputs = Annotated[list[str], Argument(metavar="INPUT...", help="Files of points, or glob patterns.")]
X = Annotated[str | None, Option("--x", metavar="COL", help="The x column, if its name is unusual.")]
Y = Annotated[str | None, Option("--y", metavar="COL", help="The y column.")]
Z = Annotated[str | None, Option("--z", metavar="COL", help="The z column, which makes the points 3-D.")]
Values = Annotated[list[str] | None, Option("--value", metavar="COL", help="A column to grid; repeat it for more.")]
Weights = Annotated[str | None, Option("--weight", metavar="COL", help="A column of weights, 1/σ².")]
Crs = Annotated[str | None, Option("--crs", metavar="CRS", help="The input's coordinate system, such as EPSG:4326.")]
ToCrs = Annotated[str | None, Option("--to-crs", metavar="CRS", help="The system to work in, if it differs.")]
Nodata = Annotated[list[str] | None, Option("--nodata", metavar="V", help="A missing-value marker; may be repeated.")]
MethodSpec = Annotated[str | None, Option("--method", metavar="SPEC", help="Such as shepard:power=3. Default: auto.")]
Output = Annotated[str, Option("--output", "-o", metavar="OUT", help="Where to write.")]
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


def point_stream(flags: dict[str, Any]) -> Any:
    """The input that a command's `flags` describe."""
    from tiledinterp.readers.files import scan_points

    columns = (flags[name] for name in ("inputs", "x", "y", "z", "values", "crs"))
    return scan_points(*columns, weights=flags["weight"], groups=flags.get("group"), nodata=flags["nodata"] or ())


def projected(points: Any, to_crs: str | None) -> Any:
    """`points` in the system of ``--to-crs``."""
    if to_crs is not None and points.crs is None:
        raise InputError("--to-crs needs to know the input's coordinate system. Give it with --crs.")
    return points.to_crs(to_crs)
