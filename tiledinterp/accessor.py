"""``dataset.tiledinterp``, for Datasets of points, and for the grids that are made of them."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray

    from tiledinterp.engine.batch import Report
    from tiledinterp.grid import Grid
    from tiledinterp.methods.base import Method


class Accessor:
    """Grids the variables of a Dataset whose coordinates are scattered, and reports on a grid."""

    def __init__(self, dataset: xarray.Dataset) -> None:
        self._dataset = dataset

    def interpolate(
        self,
        grid: Grid | None = None,
        method: Method | str | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        z: str | None = None,
        values: str | Sequence[str] | None = None,
        weights: str | None = None,
        crs: Any = None,
        by: str | Sequence[str] | None = None,
        groups: str | None = None,
        where: str | None = None,
        wide: str | None = None,
        **options: Any,
    ) -> xarray.Dataset:
        """Grid the variables of the Dataset, lazily.

        Dimensions that the coordinates lack lead the result, so rain(time, station) gives rain(time, y, x).

        Parameters
        ----------
        grid, method, **options
            As for `tiledinterp.interpolate`.
        x, y, z, values, weights, crs, by, groups, where, wide
            As for `tiledinterp.read_points`. By default, every numeric variable along the coordinates is gridded.

        Examples
        --------
        >>> import xarray, tiledinterp as ti
        >>> gauges = xarray.Dataset({"rain": ("gauge", [2, 6])}, {"x": ("gauge", [0, 2]), "y": ("gauge", [0, 0])})
        >>> gauges.tiledinterp.interpolate(ti.Grid((0, 2, 0, 0), 1), "shepard").rain.values
        array([[2., 4., 6.]])
        """
        from tiledinterp.engine.lazy import interpolate
        from tiledinterp.readers.files import scan_points, source_of
        from tiledinterp.steps.covariates import parse_covariates

        columns = "*" if values is None and wide is None else values
        stream = scan_points(
            self._dataset, x, y, z, columns, crs, weights=weights, by=by, groups=groups, where=where, wide=wide
        )
        covariates = list(parse_covariates(options.get("covariates")))
        points = source_of(stream).also_reading(covariates=covariates, lines=True).load()
        return interpolate(points, grid, method, **options)

    def report(self) -> Report:
        """Say how this grid was made: the resolved method, its cross-validated error, and the notices.

        The Dataset may be one that `interpolate` returned, a computed copy or a selection of that, or one opened from
        an output. A lazy one is fitted now, and its tiles later reuse that fit. Of a long series, the notices about
        single time steps come only when those are computed. The `value_range` has only the variables that are
        computed. An opened output knows nothing of its run, such as the notices.

        Examples
        --------
        >>> import tiledinterp as ti
        >>> ti.interpolate(ti.Points([0, 1, 2, 3], [5, 6, 7, 8]), method="kernel").tiledinterp.report().method
        'kernel:radius=2.25,bandwidth=0.75'
        """
        from tiledinterp.engine.reporting import report_of

        return report_of(self._dataset)


def register_with_xarray() -> None:
    """Add the accessor now, or as soon as xarray is imported. Importing it here would cost half a second."""
    if "xarray" in sys.modules:
        _register(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _ImportWatcher())


def _register(xarray: Any) -> None:
    if not hasattr(xarray.Dataset, "tiledinterp"):
        xarray.register_dataset_accessor("tiledinterp")(Accessor)


class _ImportWatcher:
    _searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "xarray" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: Any) -> None:
                execute(module)
                if module.__name__ == "xarray":
                    _register(module)

            spec.loader.exec_module = execute_and_register
        return spec
