"""``tiledinterp predict``."""

from typing import Annotated, Any

from typer import Option

from tiledinterp.cli import console, options
from tiledinterp.core.settings import POINTWISE, READING


@options.with_flags(reading=READING, opts=POINTWISE)
def predict(
    inputs: options.Inputs,
    at: Annotated[str, Option(metavar="TABLE", help="Where to predict, in coordinates like the input's.")],
    reading: dict[str, Any],
    opts: dict[str, Any],
    output: options.Table = None,
    method: options.MethodSpec = None,
    to_crs: options.ToCrs = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Interpolate at the rows of a table, and add the values to it."""
    from tiledinterp.engine.pointwise import Pointwise
    from tiledinterp.fitting.specs import format_spec
    from tiledinterp.jobs.prediction import Targets
    from tiledinterp.jobs.reading import point_stream, projected
    from tiledinterp.methods.registry import as_method
    from tiledinterp.steps.pipeline import Pipeline
    from tiledinterp.store.tables import check_replaceable, write_csv

    chosen, pipeline = as_method(method), Pipeline.of(**opts)
    stream = point_stream(inputs, reading).also_reading(
        covariates=pipeline.covariates.names, lines=opts["level"], levelled=opts["level"]
    )
    check_replaceable(output, [*stream.paths, at], overwrite)
    points = stream.bound_for(to_crs).load()
    targets = Targets(at, stream.options, stream.joining.crs if stream.joining else points.crs, points.ndim)
    with console.fit_progress("Preparing the points"):
        pointwise = Pointwise.of(pipeline, projected(points, to_crs), chosen)
        models = pointwise.models(chosen)
    console.log(f"Method: {format_spec(next(iter(models.values())).method)}")
    write_csv(output, targets.predicted(models, pointwise))
