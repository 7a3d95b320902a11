"""``tiledinterp methods``."""

import inspect
import re
import textwrap
from typing import Annotated

from typer import Argument

from tiledinterp.cli import console, options


def methods(
    name: Annotated[str | None, Argument(help="Explain this method's settings.")] = None, json: options.Json = False
) -> None:
    """List the methods and their settings."""
    from tiledinterp.fitting import specs
    from tiledinterp.methods import registry

    kinds = {key: registry.method_class(key) for key in ([name] if name else specs.METHODS)}
    found = {
        key: {"summary": (inspect.getdoc(kind) or "").partition("\n")[0], "settings": specs.default_settings(kind)}
        for key, kind in kinds.items()
    }
    if json:
        console.show_json(found)
    elif name:
        print(re.split(r"\n\w+\n-+\n", inspect.getdoc(kinds[name]) or "")[0])
        defaults = specs.default_settings(kinds[name])
        explained = registry.field_help(kinds[name]).items()
        console.show({f"{key}={defaults[key]}": textwrap.fill(text, 80) for key, text in explained} or {"": ""})
    else:
        console.show({key: f"{facts['summary']}\n  {', '.join(facts['settings'])}" for key, facts in found.items()})
        print("\nUse one as --method NAME:setting=value,... `tiledinterp methods NAME` explains its settings.")
