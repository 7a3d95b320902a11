"""``tiledinterp regrid``."""

from typing import Annotated

from typer import Argument, Option

from tiledinterp.cli import console, options


def regrid(
    source: Annotated[str, Argument(metavar="GRID")],
    output: options.Output,
    spacing: Annotated[str, Option(metavar="DX[/DY[/DZ]]", help="In the grid's units.")],
    region: options.Region = None,
    registration: options.Registration = "node",
    method: Annotated[str, Option(metavar="nearest|linear|spline|pchip")] = "linear",
    value: Annotated[list[str] | None, Option(metavar="NAME", help="A variable. Default: all.")] = None,
    tile: options.Tile = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Interpolate a grid onto another."""
    from tiledinterp.cluster.clusters import Cluster
    from tiledinterp.grid import GridRequest
    from tiledinterp.jobs.regrid_job import RegridJob

    request = GridRequest(options.numbers("--spacing", spacing), options.numbers("--region", region), registration)
    job = RegridJob(
        source=source, output=output, grid=request, method=method, values=value, tile=tile, overwrite=overwrite
    )
    with Cluster(workers=workers, scheduler=scheduler).connect():
        console.show({"Grid": job.run(), "Output": output})
