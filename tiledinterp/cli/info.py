"""``tiledinterp info``."""

from typing import Annotated, Any

from typer import Argument

from tiledinterp.cli import console, options
from tiledinterp.core.listing import describe_effects
from tiledinterp.core.notices import notices_as_json
from tiledinterp.core.settings import READING
from tiledinterp.errors import counted


@options.with_flags(reading=READING)
def info(
    path: Annotated[str, Argument(metavar="FILE|STORE")], reading: dict[str, Any], json: options.Json = False
) -> None:
    """Show what is understood of an input file, or the state of an output."""
    from tiledinterp.jobs.reading import point_stream
    from tiledinterp.readers.describing import describe_file
    from tiledinterp.store.reading import describe_grid

    if facts := describe_grid(path):
        (console.show_json if json else _show_grid)(facts)
        return
    stream = point_stream([path], reading)
    for source in stream.paths:
        facts = describe_file(source, stream.options)
        if len(stream.paths) > 1:
            facts = {"file": source, **facts}
        if json:
            console.show_json(facts | notices_as_json(console.notices))
        else:
            _show_file(facts)


def _show_file(facts: dict[str, Any]) -> None:
    from tiledinterp.core.drops import describe_drops

    kept = f"{facts['points_used']:,} kept" if "points_used" in facts else f"{facts['rows']:,}"
    values = facts.get("values", {})
    console.show(
        {
            "File": facts.get("file"),
            "Format": facts["format"],
            "Columns": ", ".join(facts["columns"]),
            "Coordinates": ", ".join(facts.get("coordinates", ())) or facts["question"],
            "Rows": f"{kept}; dropped {describe_drops(facts['dropped'])}" if facts.get("dropped") else kept,
            "Lines": _lines(facts) if "lines" in facts else None,
            "Steps": console.steps(facts.get("steps", {})),
            "Groups": counted(facts["groups"], "label") if facts.get("groups") else None,
            "Values": console.ranges({f"{name} ({v['count']:,})": v["range"] for name, v in values.items()}) or None,
            "Bounds": _slashed(facts.get("bounds")),
            "CRS": facts["crs_name"],
            "Spacing": f"{_slashed(facts['spacing'])} is suggested" if "spacing" in facts else None,
        }
    )


def _lines(facts: dict[str, Any]) -> str:
    kinds = ", ".join(counted(count, kind) for kind, count in facts["lines"].items())
    return f"{facts['lines_total']:,}: {kinds}"


def _show_grid(facts: dict[str, Any]) -> None:
    state = "complete" if facts["complete"] else "INCOMPLETE; run the same job again to finish it"
    console.show(
        {
            "Tiles": f"{facts['tiles_done']:,} of {facts['tiles_total']:,}, {state}" if "tiles_done" in facts else None,
            "Grid": facts.get("grid"),
            "Steps": console.steps(facts.get("steps", {})),
            "Region": _slashed(facts.get("region")),
            "Registration": facts.get("registration"),
            "Values": console.ranges(facts["variables"]),
            "Method": facts.get("method"),
            "CV error": console.errors(facts.get("cv_rmse", {})),
            "Covariates": describe_effects(facts.get("covariates", {})) or None,
            "Inputs": ", ".join(facts.get("inputs", ())) or None,
            "Format": facts["format"],
        }
    )


def _slashed(numbers: Any) -> str | None:
    return "/".join(f"{number:.12g}" for number in numbers) if numbers else None
