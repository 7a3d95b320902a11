"""``tiledinterp cv``."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from tiledinterp.cli import console, options
from tiledinterp.core.notices import notices_as_json
from tiledinterp.core.settings import POINTWISE, READING
from tiledinterp.errors import InputError

if TYPE_CHECKING:
    from tiledinterp.engine.validation import Score


@options.with_flags(reading=READING, opts=POINTWISE)
def cv(
    inputs: options.Inputs,
    reading: dict[str, Any],
    opts: dict[str, Any],
    method: Annotated[
        list[str] | None, Option(metavar="SPEC", help="A method to test; repeat to rank several.")
    ] = None,
    search: Annotated[
        list[str] | None, Option(metavar="SETTING=A,B,...", help="Try these values, or 9 across a range like 10..500.")
    ] = None,
    scheme: Annotated[str, Option(metavar="loo|kfold|blocks|groups", help="How to withhold samples.")] = "loo",
    folds: Annotated[int | None, Option(metavar="K", help="The number of folds.")] = None,
    block_size: Annotated[float | None, Option(metavar="D", help="The edge length of a withheld block.")] = None,
    sample: Annotated[int, Option(metavar="N", help="Test at most this many locations.")] = 200_000,
    seed: int = 0,
    residuals: Annotated[str | None, Option(metavar="CSV", help="Save the best method's residuals.")] = None,
    plot: Annotated[str | None, Option(metavar="PNG", help="Draw the best method's residuals.")] = None,
    spacing: Annotated[str | None, Option(metavar="DX[/DY[/DZ]]", help="Grid spacing for auto and inverse.")] = None,
    to_crs: options.ToCrs = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Cross-validate methods, and rank them."""
    from tiledinterp.cluster.clusters import Cluster
    from tiledinterp.engine.validation import combinations, rank_methods
    from tiledinterp.grid import Grid
    from tiledinterp.jobs.prediction import residual_table
    from tiledinterp.jobs.reading import point_stream, projected
    from tiledinterp.methods.registry import as_method
    from tiledinterp.plotting import draw_residuals
    from tiledinterp.steps.covariates import Covariates
    from tiledinterp.store.tables import check_replaceable, write_csv

    searched, covariates = dict(map(_parse_search, search or ())), Covariates(opts.pop("covariates"))
    stream = point_stream(inputs, reading).also_reading(
        covariates=covariates.names, lines=opts["level"], levelled=opts["level"]
    )
    methods = [one for spec in method or ["auto"] for one in combinations(as_method(spec), searched)]
    check_replaceable(residuals, stream.paths, overwrite)
    points = covariates.declare(projected(stream.bound_for(to_crs).load(), to_crs)).loaded()
    grid = Grid.covering(points, options.numbers("--spacing", spacing)) if spacing else None
    with Cluster(workers=workers, scheduler=scheduler).connect(), console.fit_progress("Cross-validating"):
        scores = rank_methods(
            points, methods, scheme, folds=folds, block_size=block_size, sample=sample, seed=seed, grid=grid, **opts
        )
    if json:
        console.show_json([row | notices_as_json(console.notices) for score in scores for row in _rows(score)])
    else:
        console.show_table([row for score in scores for row in _rows(score)])
    if residuals is not None:
        write_csv(residuals, [residual_table(points, scores[0])])
    if plot is not None:
        misses, predicted = (
            array.reshape(len(points), -1)[:, 0] for array in (scores[0].residuals, scores[0].predicted)
        )
        draw_residuals(points, misses, predicted, output=plot)


def _parse_search(text: str) -> tuple[str, list[Any]]:
    import numpy as np

    from tiledinterp.methods.registry import parse_value

    name, _, listed = text.partition("=")
    low, dots, high = (parse_value(part) for part in listed.partition(".."))
    if not listed or (dots and not all(isinstance(end, int | float) and end > 0 for end in (low, high))):
        raise InputError(f'--search is "{text}", but it must be like power=1,2,3 or, above 0, bandwidth=10..500.')
    if not dots:
        return name, [parse_value(item) for item in listed.split(",")]
    values = np.geomspace(low, high, 9)
    return name, sorted({round(value) if name.endswith("neighbors") else float(f"{value:.3g}") for value in values})


def _rows(score: "Score") -> list[dict[str, Any]]:
    import numpy as np

    from tiledinterp.fitting.specs import format_spec

    rows = []
    for number, name in enumerate(score.names):
        kinds = ("rmse", "mae", "bias", "tested", "unpredicted")
        figures = {kind: np.atleast_1d(getattr(score, kind))[number].item() for kind in kinds}
        known = {kind: None if np.isnan(figure) else figure for kind, figure in figures.items()}
        rows.append({"column": name, **known, "method": format_spec(score.method)})
    return rows
