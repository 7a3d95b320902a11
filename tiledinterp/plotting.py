"""Maps and profiles of grids, as image files."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.cf.grids import axis_names, dataset_crs
from tiledinterp.cf.ranges import attribute_numbers
from tiledinterp.core.crs import is_geographic
from tiledinterp.core.units import period_of, unit_in_name
from tiledinterp.errors import InputError, import_extra, unknown
from tiledinterp.folders.locations import Location, check_output_location
from tiledinterp.store.whole_files import whole_file

if TYPE_CHECKING:
    import xarray

    from tiledinterp.points import Points

_MAX_PIXELS = 2000  # along an axis
_MOST_CLASSES = 40  # the names of this many fit beside a colour bar
# The feet, as PROJ and UDUNITS write them.
_FEET = {"0.3048 metre": "foot", "0.304800609601219 metre": "US survey foot", "US_survey_foot": "US survey foot"}


def draw(
    array: xarray.DataArray,
    output: Location,
    *,
    title: str = "",
    colormap: str | None = None,
    shade: bool = False,
    contours: int = 0,
    samples: np.ndarray | None = None,
    level: float | None = None,
) -> None:
    """Draw a 1-D grid as a profile, and a 2-D grid or the layer of a 3-D one nearest to `level` as a map.

    `samples` (n, d) are drawn as dots. Large grids are thinned as they are read, chunk by chunk.
    """
    matplotlib = import_extra("matplotlib", "plot", "Plotting")
    if colormap is not None and colormap not in matplotlib.colormaps:
        raise unknown("colour map", colormap, sorted(n for n in matplotlib.colormaps if not n.endswith("_r")))
    names = axis_names(array)
    if level is not None and len(names) < 3:
        raise InputError(f"--z picks a layer of a 3-D grid, but this one is {len(names)}-D. Leave it out.")
    if len(names) == 3:
        levels = array[names[2]].values
        if level is not None and not levels.min() <= level <= levels.max():
            raise InputError(f"--z is {level:g}, but the layers run from {levels.min():g} to {levels.max():g}.")
        array = array.isel({names[2]: len(levels) // 2 if level is None else np.abs(levels - level).argmin()})
        layer = array[names.pop()]
        title += f", {_label(layer)} = {float(layer):g}"
    if array.ndim != len(names):
        raise InputError(f"{array.name} has the dimensions {array.dims}. Select all but x, y and z in xarray first.")
    thinning = {name: slice(None, None, math.ceil(array.sizes[name] / _MAX_PIXELS)) for name in names}
    array = array.isel(thinning).load().sortby(names).transpose(*names[::-1])
    with _figure(output, (9, 7 if len(names) == 2 else 4)) as figure:
        axes = figure.subplots()
        if len(names) == 1:
            _profile(axes, array, samples)
        else:
            _map(axes, array, colormap, shade, contours, samples)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(_label(array[names[0]]))
        axes.ticklabel_format(style="plain", useOffset=False)


def draw_residuals(points: Points, residuals: np.ndarray, predicted: np.ndarray, *, output: Location) -> None:
    """Map the first column's `residuals` (n,), largest on top, and plot predicted against observed beside the map."""
    order = np.argsort(np.abs(residuals))[: np.isfinite(residuals).sum()]
    name, errors, coords = points.names[0], residuals[order], points.coords[order]
    observed, limit = points.values[name][order], np.percentile(np.abs(errors), 99) if len(order) else 1
    sizes = np.clip(3e4 / max(len(order), 1), 1, 25) * (0.4 + np.minimum(np.abs(errors) / (limit or 1), 5) ** 2)
    style = {"c": errors, "s": sizes, "cmap": "coolwarm", "vmin": -limit, "vmax": limit, "linewidths": 0}
    with _figure(output, (13, 6)) as figure:
        left, right = figure.subplots(1, 2)
        dots = left.scatter(coords[:, 0], coords[:, 1] if points.ndim > 1 else errors, **style)
        left.set(
            xlabel="x", ylabel="y" if points.ndim > 1 else "residual", aspect="equal" if points.ndim > 1 else "auto"
        )
        left.ticklabel_format(style="plain", useOffset=False)
        left.locator_params(axis="x", nbins=5)
        right.scatter(observed, predicted[order], **style)
        right.axline((points.value_range[0, 0],) * 2, slope=1, color="black", linewidth=0.5)
        right.set(xlabel=f"observed {name}", ylabel="predicted")
        figure.colorbar(dots, ax=right, label="observed − predicted", extend="both")


@contextmanager
def _figure(output: Location, size: tuple[float, float]) -> Iterator[Any]:
    matplotlib = import_extra("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    check_output_location(output)
    with matplotlib.rc_context({"text.parse_math": False}):  # names are text, even with $ in them
        yield (figure := Figure(figsize=size, layout="compressed"))
        try:
            with whole_file(output) as partial:
                figure.savefig(partial, dpi=140, bbox_inches="tight")
        except (NotADirectoryError, IsADirectoryError, PermissionError, ValueError) as error:
            raise InputError(f"{output} cannot be written: {error}. Choose another path, ending in .png.") from error


def _profile(axes: Any, array: xarray.DataArray, samples: np.ndarray | None) -> None:
    axes.plot(array[array.dims[0]], array)
    axes.set_ylabel(_label(array))
    if samples is not None:
        axes.plot(samples[:, 0], np.zeros(len(samples)), "k|", transform=axes.get_xaxis_transform(), scalex=False)


def _map(axes: Any, array: xarray.DataArray, colormap: str | None, shade: bool, contours: int, samples: Any) -> None:
    y, x = (array[name].values for name in array.dims)
    values = np.ma.masked_invalid(array.values)
    scale, ticks = _colours(values.compressed(), array.attrs, colormap)
    picture = scale.to_rgba(values)
    if shade and min(values.shape) > 1 and values.count():
        picture[..., :3] = _shaded(picture[..., :3], values.filled(np.nan))
    halves = [(axis[-1] - axis[0]) / max(len(axis) - 1, 1) / 2 or 0.5 for axis in (x, y)]
    box = x[0] - halves[0], x[-1] + halves[0], y[0] - halves[1], y[-1] + halves[1]
    geographic = is_geographic(dataset_crs(array))
    aspect = 1 / max(math.cos(math.radians(y.mean())), 0.2) if geographic else 1.0
    upward, along = (array[name].attrs for name in array.dims)
    is_section = "positive" in upward or (not geographic and upward.get("units") != along.get("units"))
    slender = is_section or not 0.05 < aspect * (box[3] - box[2]) / (box[1] - box[0]) < 20
    axes.imshow(picture, origin="lower", extent=box, aspect="auto" if slender else aspect)
    if contours and min(values.shape) > 1:
        lines = axes.contour(x, y, values, levels=contours, colors="black", linewidths=0.4, linestyles="solid")
        axes.clabel(lines, fontsize=6)
    if samples is not None:
        east = (samples[:, 0] - box[0]) % 360 + box[0] if geographic else samples[:, 0]
        size = float(np.clip(60 / math.sqrt(len(samples)), 0.3, 3))
        axes.plot(east, samples[:, 1], "k.", markersize=size, markeredgewidth=0)
    axes.axis(box)  # samples may lie beyond the grid
    if upward.get("positive") == "down":
        axes.invert_yaxis()
    axes.set_ylabel(_label(array[array.dims[0]]))
    axes.locator_params(axis="x", nbins=6)
    bar = axes.figure.colorbar(scale, ax=axes, label=_label(array), extend="neither" if ticks else "both")
    if ticks:
        bar.set_ticks(list(ticks), labels=list(ticks.values()))


def _colours(values: np.ndarray, attributes: Mapping[Any, Any], colormap: str | None) -> tuple[Any, dict[float, str]]:
    """Return the colour scale for the kind of `values`, and its ticks. Empty ticks are left to Matplotlib."""
    from matplotlib import cm, colormaps, colors

    if period := period_of(attributes.get("kind"), attributes.get("units")):
        mark = "°" if period in (180, 360) else ""
        ticks = {angle: f"{angle:.3g}{mark}" for angle in np.linspace(0, period, 5).tolist()}
        return cm.ScalarMappable(colors.Normalize(0, period), colormap or "twilight"), ticks
    if attributes.get("kind") == "class" and 1 < len(codes := np.unique(values)) <= _MOST_CLASSES:
        meanings = str(attributes.get("flag_meanings", "")).split()
        names = dict(zip(attribute_numbers(attributes.get("flag_values", ())).tolist(), meanings, strict=False))
        edges = np.concatenate([[codes[0] - 0.5], (codes[1:] + codes[:-1]) / 2, [codes[-1] + 0.5]])
        palette = colormaps[colormap or "viridis"].resampled(len(codes))
        middles = (edges[1:] + edges[:-1]) / 2
        ticks = {middle: names.get(code, f"{code:g}") for middle, code in zip(middles, codes, strict=True)}
        return cm.ScalarMappable(colors.BoundaryNorm(edges, palette.N), palette), ticks
    # The colours span all but the outer half percent, so that a few spikes do not flatten the map.
    span = np.percentile(values if len(values) else 0, [0.5, 99.5])
    return cm.ScalarMappable(colors.Normalize(*span), colormap or "viridis"), {}


def _shaded(rgb: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add shading, lit from the north-west. Slopes are scaled by their spread, since values need not be heights."""
    north, east = np.nan_to_num(np.gradient(values))
    slope = (east - north) / (np.percentile(np.abs(east - north)[np.isfinite(values)], 85) or 1)
    light = (np.arctan(slope) / np.pi)[..., None]
    return np.where(light > 0, rgb + (1 - rgb) * light, rgb * (1 + 1.3 * light))


def _label(array: xarray.DataArray) -> str:
    name, units = array.attrs.get("long_name", array.name), array.attrs.get("units")
    units = _FEET.get(str(units), units)
    if units and unit_in_name(str(name)):  # the name may hold the unit that the column had before it was converted
        name = re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$", "", str(name))
    return f"{name} ({units})" if units and units != "1" else str(name)
