"""Scattered measurements in, regular grids out: tile by tile on Dask, as xarray or Zarr.

>>> import tiledinterp as ti
>>> points = ti.Points([[0, 0], [2, 0]], {"depth": [4, 8]})
>>> ti.interpolate(points, ti.Grid((0, 2, 0, 0), spacing=1), ti.Shepard()).depth.values
array([[4., 6., 8.]])
"""

# Names are imported on first use, which keeps `tiledinterp --help` instant.

import importlib as _importlib
import typing as _typing

from tiledinterp import accessor as _accessor
from tiledinterp._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from tiledinterp.core.notices import Notice, hide_notices
    from tiledinterp.engine.batch import Report, to_zarr
    from tiledinterp.engine.lazy import interpolate
    from tiledinterp.engine.regridding import regrid
    from tiledinterp.engine.validation import Score, cross_validate, search_settings
    from tiledinterp.errors import InputError, TiledInterpWarning
    from tiledinterp.fitting.surface import Surface
    from tiledinterp.fitting.traits import Traits
    from tiledinterp.grid import Grid
    from tiledinterp.methods.average import Average
    from tiledinterp.methods.base import Method, Model
    from tiledinterp.methods.cell import Cell
    from tiledinterp.methods.compact_rbf import CompactRBF
    from tiledinterp.methods.inverse import Inverse
    from tiledinterp.methods.kernel_shepard import KernelShepard
    from tiledinterp.methods.kernel_smoother import KernelSmoother
    from tiledinterp.methods.linear import Linear
    from tiledinterp.methods.local_rbf import LocalRBF
    from tiledinterp.methods.multilevel_rbf import MultilevelRBF
    from tiledinterp.methods.natural import Natural
    from tiledinterp.methods.nearest import Nearest
    from tiledinterp.methods.profiles import Piecewise, Polynomial, Rational, Trigonometric
    from tiledinterp.methods.rbf import RBF
    from tiledinterp.methods.shepard import Shepard
    from tiledinterp.points import Points
    from tiledinterp.readers.files import PointStream, read_points, scan_points
    from tiledinterp.selection.auto import Auto
    from tiledinterp.selection.listing import find_outliers
    from tiledinterp.spatial.decimation import decimate
    from tiledinterp.steps.levelling import group_offsets

__all__ = [
    "RBF",
    "Auto",
    "Average",
    "Cell",
    "CompactRBF",
    "Grid",
    "InputError",
    "Inverse",
    "KernelShepard",
    "KernelSmoother",
    "Linear",
    "LocalRBF",
    "Method",
    "Model",
    "MultilevelRBF",
    "Natural",
    "Nearest",
    "Notice",
    "Piecewise",
    "PointStream",
    "Points",
    "Polynomial",
    "Rational",
    "Report",
    "Score",
    "Shepard",
    "Surface",
    "TiledInterpWarning",
    "Traits",
    "Trigonometric",
    "cross_validate",
    "decimate",
    "find_outliers",
    "group_offsets",
    "hide_notices",
    "interpolate",
    "read_points",
    "regrid",
    "scan_points",
    "search_settings",
    "to_zarr",
]

_HOMES = {
    "Grid": "grid",
    "InputError": "errors",
    "Method": "methods.base",
    "Model": "methods.base",
    "Notice": "core.notices",
    "hide_notices": "core.notices",
    "Surface": "fitting.surface",
    "Traits": "fitting.traits",
    "Points": "points",
    "Report": "engine.batch",
    "TiledInterpWarning": "errors",
    "decimate": "spatial.decimation",
    "find_outliers": "selection.listing",
    "group_offsets": "steps.levelling",
    "interpolate": "engine.lazy",
    "read_points": "readers.files",
    "regrid": "engine.regridding",
    "PointStream": "readers.files",
    "scan_points": "readers.files",
    "Score": "engine.validation",
    "cross_validate": "engine.validation",
    "search_settings": "engine.validation",
    "to_zarr": "engine.batch",
}


def __getattr__(name: str) -> _typing.Any:
    if name in _HOMES:
        return getattr(_importlib.import_module(f"tiledinterp.{_HOMES[name]}"), name)
    if name[:1].isupper():
        registry = _importlib.import_module("tiledinterp.methods.registry")
        if name in registry.NAMES:
            return registry.method_class(registry.NAMES[name])
    raise AttributeError(f"module 'tiledinterp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_accessor.register_with_xarray()
