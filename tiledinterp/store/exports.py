"""Writing a grid as GeoTIFF, NetCDF or CSV, block by block. The file is checked before it gets its final name."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.cf.grids import axis_names
from tiledinterp.core.resources import pieces
from tiledinterp.errors import InputError, StorageError, import_extra
from tiledinterp.folders import exists
from tiledinterp.folders.locations import check_output_location, suffix_of
from tiledinterp.grid import Grid
from tiledinterp.series.stack import label_text
from tiledinterp.store import conventions, geotiff, netcdf
from tiledinterp.store.blocks import windows
from tiledinterp.store.ledger import Ledger
from tiledinterp.store.step_coordinates import stack_of
from tiledinterp.store.tables import write_rows
from tiledinterp.store.whole_files import whole_file

if TYPE_CHECKING:
    import xarray

SUFFIXES = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".nc": "NetCDF", ".csv": "CSV"}
_EXTRAS = {"GeoTIFF": ("rasterio", "geotiff"), "NetCDF": ("netCDF4", "netcdf")}
_FORMATS: dict[str, Any] = {"GeoTIFF": geotiff, "NetCDF": netcdf}
_ROWS_TOGETHER = 2**16


def check_format(output: str, ndim: int = 2) -> str:
    """Return the format that the suffix of `output` names. Refuse one that cannot hold a grid with `ndim` axes."""
    if (kind := SUFFIXES.get(suffix_of(output))) is None:
        raise InputError(f"The output {output} must end in .zarr, .tif, .nc or .csv.")
    check_output_location(output)
    if kind in _EXTRAS:
        import_extra(*_EXTRAS[kind], f"Writing {kind}")
    if kind == "GeoTIFF" and ndim != 2:
        raise InputError(f"A GeoTIFF holds a 2-D grid, but this one is {ndim}-D. Write .nc or .zarr.")
    return kind


def check_export(output: str, overwrite: bool, replacing: str = "--overwrite") -> None:
    """Refuse to replace a file without `overwrite`. Always refuse if it holds anything that we did not write."""
    kind = check_format(output)
    if not exists(output):
        return
    if not _is_ours(output, kind, thoroughly=overwrite):
        raise InputError(
            f"{output} exists, and tiledinterp cannot tell that it wrote all of it, so not even {replacing} replaces "
            "it. Choose another output, or move it away."
        )
    if not overwrite:
        raise InputError(f"{output} exists. Choose another output, or pass --overwrite to replace it, or --update.")


def exported_attributes(output: str) -> dict[str, Any]:
    """Return the global attributes of a GeoTIFF or NetCDF file."""
    return _FORMATS[check_format(output)].describe(output)[0]


def exported_ledger(output: str) -> Ledger | None:
    """Return the ledger that a GeoTIFF or NetCDF file of ours holds, if it has one."""
    return Ledger.of_bytes(_FORMATS[check_format(output)].read_ledger(output))


def staging_copies(output: str | None) -> int:
    """Return the least number of uncompressed copies of the grid that an export to `output` puts on disk."""
    return int(output is not None and check_format(output) == "GeoTIFF")


def export(
    dataset: xarray.Dataset,
    names: list[str],
    output: str,
    overwrite: bool,
    before_naming: Callable[[Path], Any] | None = None,
    ledger: bytes | None = None,
) -> None:
    """Write the variables `names` in the format of the suffix of `output`.

    `before_naming` is called with the checked file, just before the file is renamed. It may raise to cancel.
    A `ledger` goes into the file's metadata, for later updates.
    """
    if dataset.attrs.get("complete") == 0:
        raise InputError("The store is incomplete, and an export would hide that. Run its job again to finish it.")
    grid = Grid.like(dataset)
    kind = check_format(output, grid.ndim)
    arrays = _ascending(dataset, names)
    attributes = {key: value for key, value in dataset.attrs.items() if isinstance(value, str | int | float)}
    attributes = {key: value for key, value in attributes.items() if not re.match("proj:|spatial:", key)}
    attributes |= conventions.SIGNATURE | {"variables": "/".join(names), "registration": grid.registration}

    check_export(output, overwrite)
    with whole_file(output) as partial:
        try:
            _write_checked(kind, arrays, grid, attributes, ledger, partial)
        except StorageError:
            raise
        except OSError as error:
            raise OSError(
                f"{output} could not be written whole ({error}), so it was not put in place. The disk may be full. "
                "Make room, and run the same command again"
            ) from error
        check_export(output, overwrite)  # another run may have written the file while this one waited
        if before_naming is not None:
            before_naming(partial)


def _ascending(dataset: xarray.Dataset, names: list[str]) -> list[xarray.DataArray]:
    """Return the variables `names`, each ordered (..., z, y, x) with ascending axes."""
    axes, dims = axis_names(dataset), dataset[names[0]].dims
    if extra := {str(dim) for name in names for dim in {*dataset[name].dims} ^ {*dims, *axes}}:
        raise InputError(f"The variables must have the same dimensions, but differ in {', '.join(extra)}. Name fewer.")
    order = {axis: slice(None, None, 1 if dataset[axis][0] <= dataset[axis][-1] else -1) for axis in axes}
    leading = [dim for dim in dims if dim not in axes]
    return [dataset[name].isel(order).transpose(*leading, *axes[::-1]) for name in names]


def _write_checked(
    kind: str, arrays: list[xarray.DataArray], grid: Grid, attributes: dict[str, Any], ledger: bytes | None, path: Path
) -> None:
    if kind == "CSV":  # Python reports every failed write, so there is no need to read back
        with path.open("w", encoding="utf-8", newline="") as file:
            write_rows(file, _rows(arrays, grid))
    elif _FORMATS[kind].write(arrays, grid, attributes, path, ledger) != _FORMATS[kind].checksum(path):
        raise OSError("it reads back with other values")


def _is_ours(path: str, kind: str, thoroughly: bool) -> bool:
    """Tell whether we wrote a file, judging by its variables and, if `thoroughly`, by its values.

    Our signature alone proves nothing, because other programs copy attributes into the files that they derive.
    """
    if kind not in _FORMATS:
        return False
    try:
        attributes, variables = _FORMATS[kind].describe(path)
        if not conventions.is_signed(attributes) or len(variables) != len(str(attributes.get("variables")).split("/")):
            return False
        recorded = attributes.get(conventions.CHECKSUM)  # files from version 0.1 have no checksum
        return not thoroughly or recorded is None or recorded == _FORMATS[kind].checksum(path)
    except StorageError:
        raise
    except (OSError, ValueError, IndexError, TypeError):
        return False


def _rows(arrays: list[xarray.DataArray], grid: Grid) -> Iterator[list[tuple[str, np.ndarray]]]:
    """Yield batches of named columns, with a row for each node that has a value."""
    stack = stack_of(arrays[0])
    texts = [np.array([label_text(label) for label in labels]) for labels in stack.labels]
    for window in windows(arrays[0].shape, arrays[0].chunks):
        values = [array[window].values.ravel() for array in arrays]
        axes = [grid.axis(axis, part) for axis, part in enumerate(window[::-1][: grid.ndim])]
        axes += [labels[part] for labels, part in zip(texts, window, strict=False)][::-1]
        for part in pieces(len(values[0]), _ROWS_TOGETHER):
            kept = part.start + np.flatnonzero(~np.isnan([column[part] for column in values]).all(axis=0))
            positions = np.unravel_index(kept, [len(axis) for axis in axes], order="F")
            places = zip((*grid.dims[::-1], *stack.dims[::-1]), map(np.take, axes, positions), strict=True)
            yield [*places, *((str(array.name), column[kept]) for array, column in zip(arrays, values, strict=True))]
