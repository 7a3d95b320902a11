"""The one declaration of what a user can ask for. Flags, job-file keys and the steps of a run derive from it.

It imports nothing heavy, so that `tiledinterp --help` stays instant.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Setting:
    """A key of a job file, and the flag that stands for it."""

    name: str
    kind: type
    """The type of one value: str, int, float or bool."""
    help: str = ""
    metavar: str | None = None
    flag: str | None = None
    """The flag, if it is not just the name with hyphens."""
    many: bool = False
    """Whether the flag can be repeated, and the key can hold a list."""
    default: Any = None
    numbers_are_text: bool = False
    """Whether a job file may leave out the quotes, as around an EPSG code."""
    is_path: bool = False
    """Whether it names a file, which in a job file counts from that file's folder."""
    keywords: tuple[str, ...] = ()
    """Words that a path setting takes in place of a path, such as "hull"."""
    named_paths: bool = False
    """Whether it maps names to such files, as NAME=FILE."""
    structure: type | None = None
    """The type, list or dict, that a job file may use in place of the flag's text."""


@dataclass(frozen=True, kw_only=True)
class Option(Setting):
    """A setting that acts before or after the method. It is also a keyword of `interpolate` and `to_zarr`."""

    step: str
    """The class that carries it out, as a module and a name within `tiledinterp.steps`."""
    pointwise: bool = False
    """Whether its step needs no grid, so that cross-validation and prediction take it too."""


JOB_HELP = {
    "inputs": "Files of points, or glob patterns.",
    "output": "A .zarr store, or a .tif or .nc file.",
    "method": "Such as shepard:power=3. Default: auto.",
    "spacing": "In the grid's units. Default: from the data.",
    "region": "In the grid's units. Default: the data's bounds.",
    "registration": "Nodes on the region's edges, or at cell centres.",
    "like": "Take the grid of a raster.",
    "to_crs": "Reproject the points to this CRS.",
    "tile": "The edge of a tile, in nodes.",
    "dtype": "The type of the stored values.",
    "zarr_format": "The Zarr format. GDAL up to 3.10 reads only 2.",
    "data_path": "How points reach the tiles.",
    "overwrite": "Replace an output that tiledinterp wrote.",
    "resume": "With --overwrite: resume this same job's output, and replace only another job's.",
    "update": "Bring the output up to date with its inputs, and keep its settings and its grid.",
}
"""What the other keys of a job mean. The fields of `Job` give their types."""

READING = (
    Setting("x", str, "The x column, if its name is unusual.", "COL", numbers_are_text=True),
    Setting("y", str, "The y column.", "COL", numbers_are_text=True),
    Setting("z", str, "The z column, which makes the points 3-D.", "COL", numbers_are_text=True),
    Setting("values", str, "A column to use; repeatable.", "COL", flag="--value", many=True, numbers_are_text=True),
    Setting("weight", str, "A column of weights, 1/σ².", "COL"),
    Setting("group", str, "A column of labels, such as flight lines, or the word file.", "COL", numbers_are_text=True),
    Setting(
        "by", str, "A column of dates or other labels: one grid for each.", "COL", many=True, numbers_are_text=True
    ),
    Setting("wide", str, "Read the columns that are named by dates as one series of this name.", "NAME"),
    Setting("where", str, 'Keep the rows that meet a condition, such as "quality_level >= 5".', "CONDITION"),
    Setting("date_order", str, "Of dates such as 03/04/2020.", "dmy|mdy|ymd"),
    Setting("last_year", int, "The latest year that two digits stand for. Default: 2026.", "YEAR"),
    Setting("crs", str, "Of the input, such as EPSG:4326.", "CRS", numbers_are_text=True),
    Setting("nodata", str, "A missing-value marker; repeatable.", "V", many=True, numbers_are_text=True),
    Setting("encoding", str, "Of a text file, such as cp1251.", "NAME"),
    Setting("delimiter", str, "Of a text file.", "MARK|tab|space"),
    Setting("decimal", str, "The decimal mark of a text file.", ".|,"),
    Setting("censored", str, "How to read an assay such as <0.5.", "half|limit|zero|drop"),
    Setting("table", str, "The sheet or layer to read.", "NAME"),
    Setting("classes", int, "A LAS class to keep; repeatable.", "N", flag="--class", many=True),
)
"""How to read points."""

OPTIONS = (
    Option(
        "covariates",
        str,
        "A raster that explains the values, such as elevation=dem.tif; repeatable.",
        "NAME=FILE",
        flag="--covariate",
        many=True,
        named_paths=True,
        structure=dict,
        step="covariates.Covariates",
        pointwise=True,
    ),
    Option(
        "kinds",
        str,
        "A column that is a direction, an axis, a class, or surely a number; repeatable.",
        "COL=KIND",
        flag="--kind",
        many=True,
        structure=dict,
        step="kinds.Kinds",
        pointwise=True,
    ),
    Option(
        "layers",
        str,
        "Add a variable, such as error, strike, distance or count; repeatable.",
        "NAME",
        flag="--layer",
        many=True,
        default=(),
        step="layers.option.Layers",
    ),
    Option(
        "level",
        bool,
        "Remove an offset from each --group, so that lines agree where they cross.",
        default=False,
        step="levelling.Level",
        pointwise=True,
    ),
    Option(
        "barriers",
        str,
        "Lines or polygon outlines that values do not cross, such as faults.",
        "FILE",
        is_path=True,
        step="barriers.Barrier",
        pointwise=True,
    ),
    Option("decimate", str, "First keep one sample per cell.", "mean|median", step="decimation.Decimate"),
    Option(
        "bounds",
        str,
        "Stay within these, such as 0/none.",
        "LOW/HIGH",
        structure=list,
        step="bounds.Bounds",
        pointwise=True,
    ),
    Option("clip", bool, "Limit the grid to the range of the data.", default=False, step="clipping.Clip"),
    Option("max_distance", float, "Blank nodes farther from any sample.", "D", step="max_distance.MaxDistance"),
    Option(
        "mask",
        str,
        "Blank what is outside the hull, or polygons.",
        "hull|FILE",
        is_path=True,
        keywords=("hull",),
        step="masks.Mask",
    ),
)
"""The options, in the order in which they act on the points, and again on each tile."""
POINTWISE = tuple(option for option in OPTIONS if option.pointwise)


def take(given: dict[str, Any], settings: Iterable[Setting]) -> dict[str, Any]:
    """Remove the entries that belong to `settings` from `given`, and return them."""
    return {setting.name: given.pop(setting.name) for setting in settings if setting.name in given}
