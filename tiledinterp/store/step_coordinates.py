"""The labels of leading dimensions, as stores and files hold them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.cf.grids import STEP_KIND, axis_names
from tiledinterp.datasets.times import counts_from_a_date, decoded_times
from tiledinterp.errors import InputError, counted
from tiledinterp.series.labels import TIME_UNITS, calendar_of
from tiledinterp.series.stack import Stack, label_text
from tiledinterp.store.conventions import descriptive

if TYPE_CHECKING:
    import xarray


def step_coordinates(stack: Stack) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Return the labels of each leading dimension, not yet encoded, and their attributes."""
    coordinates = {}
    for dim, labels, given in zip(stack.dims, stack.labels, stack.attributes, strict=True):
        described = {"long_name": dim} | given | {"kind": STEP_KIND}
        if labels.dtype.kind not in "iuf":  # dates and durations hold their unit themselves, and texts have none
            described.pop("units", None)
        if labels.dtype.kind == "M" or calendar_of(labels):
            described = {"standard_name": "time", "axis": "T"} | described
        coordinates[dim] = labels, described
    return coordinates


def stored_coordinates(stack: Stack) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Return `step_coordinates` with dates and durations encoded by the CF conventions."""
    return {dim: _encoded(*coordinate) for dim, coordinate in step_coordinates(stack).items()}


def _encoded(labels: np.ndarray, described: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    if labels.dtype.kind == "m":
        counts, unit = _counted_in_longest_unit(labels)
        return counts, described | {"units": unit, "dtype": "timedelta64[ns]"}  # xarray needs it to decode them
    if labels.dtype.kind == "M":
        start = labels.min().astype("datetime64[D]")
        counts, unit = _counted_in_longest_unit(labels.astype("datetime64[us]") - start)
        return counts, described | {"units": f"{unit} since {start} 00:00:00", "calendar": "proleptic_gregorian"}
    if calendar := calendar_of(labels):
        start = labels.min().replace(hour=0, minute=0, second=0, microsecond=0)
        counts, unit = _counted_in_longest_unit(np.array([label - start for label in labels], dtype="m8[us]"))
        return counts, described | {"units": f"{unit} since {start}", "calendar": calendar}
    return labels, described


def _counted_in_longest_unit(durations: np.ndarray) -> tuple[np.ndarray, str]:
    name, unit = next(pair for pair in TIME_UNITS.items() if not np.any(durations % np.timedelta64(1, pair[1])))
    return durations // np.timedelta64(1, unit), name


def stack_of(array: xarray.DataArray) -> Stack:
    """Return the dimensions of `array` other than x, y and z. A dimension without labels is numbered from 0."""
    import xarray

    dims = tuple(str(dim) for dim in array.dims if dim not in axis_names(array))
    axes = {dim: array[dim].variable for dim in dims}
    others = xarray.decode_cf(xarray.Dataset(coords={d: a for d, a in axes.items() if not counts_from_a_date(a.attrs)}))
    labels = (others[dim].values if dim in others else decoded_times(axes[dim].values, axes[dim].attrs) for dim in dims)
    return Stack(
        dims=dims,
        labels=tuple(
            one if one.dtype.kind in "Mmiuf" or calendar_of(one) else np.array(list(map(str, one))) for one in labels
        ),
        attributes=tuple(descriptive(axes[dim].attrs, of_axis=True) for dim in dims),
    )


def pick_step(array: xarray.DataArray, wanted: list[str]) -> tuple[xarray.DataArray, str]:
    """Return the map at the `wanted` labels, which follow the order of the leading dimensions, and its name."""
    stack = stack_of(array)
    if len(wanted) > len(stack.dims):
        raise InputError(
            f"{array.name} has {counted(len(stack.dims), 'dimension')} of steps, so --step is given too often. "
            "In a GeoTIFF each step is a band, which --value picks."
        )
    if not stack:
        return array, ""
    positions = [_position(*arguments) for arguments in zip(stack.dims, stack.labels, wanted, strict=False)]
    positions += [0] * (len(stack.dims) - len(wanted))
    name = stack.name(int(np.ravel_multi_index(positions, stack.shape)))
    return array.isel(dict(zip(stack.dims, positions, strict=True))), name


def _position(dim: str, labels: np.ndarray, wanted: str) -> int:
    """Return the index of the label `wanted`, or else of the first date that starts with that text."""
    texts, wanted = [label_text(label) for label in labels], wanted.removeprefix(f"{dim}=")
    matches = [position for position, text in enumerate(texts) if wanted in (text, text.removesuffix(".0"))]
    if labels.dtype.kind == "M":
        starts = np.strings.startswith(np.datetime_as_string(labels, unit="us"), wanted.replace(" ", "T"))
        matches += np.flatnonzero(starts).tolist()
    elif calendar_of(labels):
        matches += [place for place, date in enumerate(labels) if date.isoformat().startswith(wanted.replace(" ", "T"))]
    if not matches:
        raise InputError(f'There is no {dim} "{wanted}". Give --step a label from {texts[0]} to {texts[-1]}.')
    return matches[0]
