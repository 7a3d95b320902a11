"""What a release promises, in a form that later ones are tested against.

At a release, run ``python -m promises.record promises/NAME`` in ``tests``.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import typer
from promises.archive import write_archive
from promises.grids import grids

import tiledinterp as ti
from tiledinterp.cli import app


def parameters(function):
    """The name, kind and default of each, in order."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[parameter.name, parameter.kind.name, repr(parameter.default)] for parameter in found]


def members(value):
    """The public attributes of a class, with the parameters of those that are methods."""
    if not inspect.isclass(value) or issubclass(value, Exception):
        return {}
    names = {*dir(value), *getattr(value, "__annotations__", ())}
    if dataclasses.is_dataclass(value):
        names |= {field.name for field in dataclasses.fields(value)}
    return {name: parameters(getattr(value, name, None)) for name in sorted(names) if not name.startswith("_")}


def interface():
    """The public names with their modules and signatures, and the commands with their flags."""
    python = {}
    for name in ti.__all__:
        value = getattr(ti, name)
        python[name] = {"module": value.__module__, "parameters": parameters(value), "members": members(value)}
    commands = {
        name: sorted(flag for parameter in command.params for flag in parameter.opts if flag.startswith("-"))
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"python": python, "commands": commands}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()  # what a release has promised is never written again
    described = interface()
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in described["python"].items()]
    python = ",\n".join(lines)  # a line for each name, so that releases can be compared
    (folder / "interface.json").write_text(
        f'{{"python": {{\n{python}\n}},\n"commands": {json.dumps(described["commands"])}}}\n'
    )
    np.savez_compressed(folder / "grids.npz", **grids())
    write_archive(folder / "stores.tar.xz")
