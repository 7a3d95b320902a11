"""The labels of leading dimensions, as stores and files hold them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.errors import InputError, counted
from tiledinterp.grid import STEP_KIND, axis_names
from tiledinterp.stack import Stack, label_text

if TYPE_CHECKING:
    import xarray

_TIME_UNITS: dict[str, Any] = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
}


def label_attributes(labels: np.ndarray) -> dict[str, Any]:
    """Of a coordinate that holds `labels` as they are."""
    described = {"standard_name": "time", "axis": "T"} if labels.dtype.kind == "M" else {}
    return described | {"kind": STEP_KIND}


def encoded(labels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """And their attributes. Dates become CF times: whole numbers of the longest unit that holds them all."""
    if labels.dtype.kind != "M":
        return labels, label_attributes(labels)
    start = labels[0].astype("datetime64[D]")
    elapsed = labels.astype("datetime64[us]") - start
    name, unit = next(pair for pair in _TIME_UNITS.items() if not np.any(elapsed % np.timedelta64(1, pair[1])))
    times = {"units": f"{name} since {start} 00:00:00", "calendar": "proleptic_gregorian"}
    return elapsed // np.timedelta64(1, unit), label_attributes(labels) | times


def stack_of(array: xarray.DataArray) -> Stack:
    """The dimensions of `array` other than x, y and z. One without a coordinate is labelled from 0."""
    import xarray

    dims = tuple(str(dim) for dim in array.dims if dim not in axis_names(array))
    coordinates = xarray.Dataset(coords={dim: array[dim].variable for dim in dims})
    labels = (xarray.decode_cf(coordinates, decode_timedelta=False)[dim].values for dim in dims)
    return Stack(dims, tuple(one if one.dtype.kind in "Miuf" else np.array(list(map(str, one))) for one in labels))


def pick_step(array: xarray.DataArray, wanted: list[str]) -> tuple[xarray.DataArray, str]:
    """One map of `array`, and the name of its step. `wanted` holds labels of the leading dimensions, in order."""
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
    """Of the label itself, or else of the first date that starts so."""
    texts, wanted = [label_text(label) for label in labels], wanted.removeprefix(f"{dim}=")
    matches = [position for position, text in enumerate(texts) if wanted in (text, text.removesuffix(".0"))]
    if labels.dtype.kind == "M":
        starts = np.strings.startswith(np.datetime_as_string(labels, unit="us"), wanted.replace(" ", "T"))
        matches += np.flatnonzero(starts).tolist()
    if not matches:
        raise InputError(f'There is no {dim} "{wanted}". Give --step a label from {texts[0]} to {texts[-1]}.')
    return matches[0]
