"""``tiledinterp grid``."""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tiledinterp.cli import console, options

if TYPE_CHECKING:
    from tiledinterp.engine.job import Job


def grid(
    inputs: options.Inputs,
    output: options.Output,
    method: options.MethodSpec = None,
    spacing: options.Spacing = None,
    region: options.Region = None,
    registration: options.Registration = "node",
    x: options.X = None,
    y: options.Y = None,
    z: options.Z = None,
    value: options.Values = None,
    weight: options.Weights = None,
    crs: options.Crs = None,
    to_crs: options.ToCrs = None,
    nodata: options.Nodata = None,
    max_distance: Annotated[float | None, Option(metavar="D", help="Blank nodes farther from any sample.")] = None,
    decimate: Annotated[str | None, Option(metavar="mean|median", help="First keep one sample per cell.")] = None,
    clip: Annotated[bool, Option("--clip", help="Limit the grid to the range of the data.")] = False,
    tile: options.Tile = None,
    dtype: Annotated[str, Option(metavar="float64|float32", help="The type of the stored values.")] = "float64",
    zarr_format: Annotated[int, Option(metavar="2|3", help="GDAL up to 3.10 reads only 2.")] = 3,
    workers: options.Workers = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Grid scattered points."""
    from tiledinterp.engine.clusters import Cluster
    from tiledinterp.engine.job import Job
    from tiledinterp.engine.plan import Options
    from tiledinterp.methods.registry import as_method
    from tiledinterp.readers.table import ReadOptions

    job = Job(
        inputs=inputs,
        output=output,
        method=as_method(method),
        reading=ReadOptions(x=x, y=y, z=z, values=value, weights=weight, crs=crs, nodata=nodata or ()),
        grid=options.grid_request(spacing, region, registration, to_crs),
        options=Options(max_distance=max_distance, decimate=decimate, clip=clip),
        cluster=Cluster(workers=workers, memory=memory, scheduler=scheduler),
        tile=tile,
        dtype=dtype,
        zarr_format=zarr_format,
        overwrite=overwrite,
    )
    run_job(job, json)


def run_job(job: "Job", json: bool = False) -> None:
    """Run a job with a progress display, and print its summary."""
    started = time.perf_counter()
    with console.tile_progress() as progress:
        grid, report = job.run(progress)
    seconds = time.perf_counter() - started
    if json:
        placed = {"size": grid.size, "spacing": grid.spacing, "region": grid.region}
        console.show_json(asdict(report) | placed | {"notices": console.notices, "seconds": seconds})
        return
    console.show(
        {
            "Points": f"{report.points_used:,} used, {report.points_dropped:,} dropped",
            "Grid": grid,
            "Method": report.method,
            "Values": console.ranges(report.value_range),
            "Tiles": f"{report.tiles_computed:,} of {report.tiles_total:,} computed in {seconds:.1f} s",
            "Output": f"{report.output} ({'complete' if report.complete else 'incomplete'})",
        }
    )
