"""What a release promises, in a form that later ones are tested against.

At a release, run ``python tests/promises/record.py tests/promises/COMMIT``, and add an archive of stores there.
"""

import dataclasses
import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import typer

import tiledinterp as ti
from tiledinterp.cli import app

PLANE_SPECS = [
    "nearest:radius=9",
    "average:neighbors=5",
    "shepard:power=3,neighbors=8,sectors=4,anisotropy=30/2",
    "shepard:gradients=estimate",
    "kernel-shepard:scale=20",
    "kernel:bandwidth=6",
    "rbf:kernel=thin_plate_spline,smoothing=2",
    "rbf:kernel=multiquadric,epsilon=0.3,exponent=0.5,blocks=4",
    "compact-rbf:support=30",
    "multilevel-rbf:supports=80/40/20",
    "local-rbf:kernel=cubic,smoothing=5,anisotropy=60/1.5",
    "local-rbf:kernel=power,exponent=1.25,neighbors=20,blocks=2/2",
    "inverse:weights=bilinear,smoothing=0.3,tension=0.35",
    "linear",
]
PROFILE_SPECS = ["piecewise:kind=pchip", "polynomial", "rational:degree=3", "trigonometric:period=120"]
OPTIONS = [{"max_distance": 5, "clip": True, "mask": "hull"}, {"decimate": "median", "layers": ["distance", "count"]}]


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


def grids():
    """Grids of explicit specs, by a name for each. The points come from formulas, which no library can change."""
    coords = 100 * (np.outer(np.arange(1, 301), [0.7548776662, 0.5698402910]) % 1) ** 1.5
    heights = 30 * np.sin(coords[:, 0] / 17) + 20 * np.cos(coords.sum(axis=1) / 23)
    plane = ti.Points(coords, heights), ti.Grid((-10, 110, -10, 110), 7.5)
    sphere = ti.Points(coords / 10 + [175, 40], heights, crs=4326), ti.Grid((174, -174, 39, 51), 0.75, crs=4326)
    profile = ti.Points(np.arange(9) * 12.5, heights[:9]), ti.Grid((0, 100), 2.5)

    runs = {f"plane {spec}": (*plane, spec, {}) for spec in PLANE_SPECS}
    runs |= {f"sphere {spec}": (*sphere, spec, {}) for spec in ("shepard", "rbf:kernel=linear", "local-rbf")}
    runs |= {f"profile {spec}": (*profile, spec, {}) for spec in PROFILE_SPECS}
    runs |= {f"options {'+'.join(options)}": (*plane, "rbf", options) for options in OPTIONS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ti.TiledInterpWarning)
        return {
            name: ti.interpolate(points, grid, spec, **options).to_dataarray().values
            for name, (points, grid, spec, options) in runs.items()
        }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    described = interface()
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in described["python"].items()]
    python = ",\n".join(lines)  # a line for each name, so that releases can be compared
    (folder / "interface.json").write_text(
        f'{{"python": {{\n{python}\n}},\n"commands": {json.dumps(described["commands"])}}}\n'
    )
    np.savez_compressed(folder / "grids.npz", **grids())
