"""``tiledinterp info``."""

from typing import Annotated, Any

from typer import Argument

from tiledinterp.cli import console, options


def info(path: Annotated[str, Argument(metavar="STORE")], json: options.Json = False) -> None:
    """Describe a store, and say whether it is complete."""
    from tiledinterp.store.reading import describe_store

    facts = describe_store(path)
    if json:
        console.show_json(facts)
    else:
        _show_store(facts)


def _show_store(facts: dict[str, Any]) -> None:
    state = "complete" if facts["complete"] else "INCOMPLETE; run the same job again to finish it"
    console.show(
        {
            "Tiles": f"{facts['tiles_done']:,} of {facts['tiles_total']:,}, {state}",
            "Grid": facts.get("grid"),
            "Region": "/".join(f"{edge:.12g}" for edge in facts.get("region", ())) or None,
            "Registration": facts.get("registration"),
            "Values": console.ranges(facts["variables"]),
            "Method": facts.get("method"),
            "CV error": console.errors(facts.get("cv_rmse", {})),
            "Inputs": ", ".join(facts.get("inputs", ())) or None,
            "Format": f"Zarr {facts['zarr_format']}, store format {facts['format_version']}",
        }
    )
