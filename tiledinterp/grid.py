"""Regular grids, as hashable values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tiledinterp.cf.grids import axis_names, dataset_crs, even_step, georeferenced
from tiledinterp.core.crs import crs_label, is_geographic, parse_crs
from tiledinterp.core.notices import notify
from tiledinterp.core.spacing import default_spacing
from tiledinterp.core.survey import survey_in_memory
from tiledinterp.errors import InputError, byte_size, check_choice, check_count, check_number
from tiledinterp.points import Points

if TYPE_CHECKING:
    from collections.abc import Sequence

    from pyproj import CRS

    from tiledinterp.core.extent import Extent
    from tiledinterp.core.survey import Survey

AXIS_NAMES = ("x", "y", "z")
MAX_NODES = 10**12
MAX_AXIS_NODES = 10**8
_ROUNDING = 1e-6  # of a cell: how far a region may miss a multiple of the spacing and still count as one


@dataclass(frozen=True, init=False)
class Grid:
    """Where the nodes of a regular grid lie. Everything given is ordered x, y, z.

    Parameters
    ----------
    region : (x0, x1[, y0, y1[, z0, z1]])
        The edges, in the units of `crs`. A region that is no multiple of the spacing grows at its upper
        edges, with a notice. With a geographic `crs`, x0 > x1 crosses the antimeridian.
    spacing : float, or one per axis
        The distance between nodes.
    size : int, or one per axis
        The number of nodes, in place of `spacing`.
    registration : "node" or "cell"
        Nodes on the region's edges, as in GMT, or at the centres of cells, as in GDAL.
    crs : optional
        Anything that `pyproj.CRS` accepts. Without one, the grid takes that of the points.

    Examples
    --------
    >>> Grid(region=(0, 30, 0, 10), spacing=10, registration="cell").axes
    (array([ 5., 15., 25.]), array([5.]))
    """

    region: tuple[float, ...]
    spacing: tuple[float, ...]
    size: tuple[int, ...]
    registration: str
    crs: CRS | None

    def __init__(
        self,
        region: Sequence[float],
        spacing: float | Sequence[float] | None = None,
        registration: str = "node",
        crs: Any = None,
        *,
        size: int | Sequence[int] | None = None,
    ) -> None:
        check_choice("registration", registration, ("node", "cell"))
        if (spacing is None) == (size is None):
            raise InputError("A grid needs either spacing or size, and not both.")
        crs = parse_crs(crs)
        spans = _spans(region, crs)
        fence = int(registration == "node")  # nodes on both edges outnumber the cells by one
        if size is not None:
            spacing = _spacing_for(spans, per_axis("size", size, len(spans)), fence)
        steps = per_axis("spacing", spacing, len(spans))
        for step in steps:
            check_number("spacing", step, above=0)
        _check_size([(high - low) / step + 1 for (low, high), step in zip(spans, steps, strict=True)], steps)
        edges, counts = [], []
        for axis, ((low, high), step) in enumerate(zip(spans, steps, strict=True)):
            cells, high = _fit_cells(axis, low, high, step, fence, crs)
            edges += [low, high]
            counts.append(cells + fence)
        fields = tuple(edges), tuple(map(float, steps)), tuple(counts), registration, crs
        for name, value in zip(self.__dataclass_fields__, fields, strict=True):
            object.__setattr__(self, name, value)

    @classmethod
    def covering(
        cls,
        points: Any,
        spacing: float | Sequence[float] | None = None,
        registration: str = "node",
        crs: Any = None,
    ) -> Grid:
        """Make the grid over the bounds of some points, rounded outward to multiples of the spacing.

        A few points that lie very far from all others are left out, with a notice.

        Parameters
        ----------
        points : Points or PointStream
            The samples to cover.
        spacing, registration : optional
            As for `Grid`. By default the spacing is a round number that suits the density of the points.
        crs : optional
            The grid then covers the points as reprojected to this system, and `spacing` is in its unit.
        """
        moved = points.to_crs(crs)
        survey = survey_in_memory(moved.extent, moved.coords) if isinstance(moved, Points) else moved.survey
        survey.report_strays()
        return GridRequest(spacing, None, registration).over(survey.extent)

    @classmethod
    def like(cls, dataset: Any) -> Self:
        """Make the grid of an xarray Dataset or DataArray, whose coordinates must be evenly spaced.

        Its CRS, the unit of its axes and its registration are taken from its attributes.
        """
        dataset = georeferenced(dataset)
        registration = dataset.attrs["registration"]
        region: list[float] = []
        steps: list[float] = []
        for axis, name in enumerate(axis_names(dataset)):
            nodes = np.sort(dataset[name].values)
            step = even_step(name, nodes, dataset[name].attrs.get("spacing"), steps[axis - 1] if axis else 1.0)
            margin = step / 2 if registration == "cell" else 0.0
            region += [float(nodes[0]) - margin, float(nodes[0]) + (len(nodes) - 1) * step + margin]
            steps.append(step)
        return cls(region, steps, registration, dataset_crs(dataset))

    def __str__(self) -> str:
        size = " × ".join(f"{count:,}" for count in self.size)
        spacing = " × ".join(f"{step:g}" for step in (self.spacing if len(set(self.spacing)) > 1 else self.spacing[:1]))
        return f"{size} nodes at {spacing}, {crs_label(self.crs)}"

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.size)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the stored array's dimensions: (z, y, x), as far as they exist."""
        return AXIS_NAMES[: self.ndim][::-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The stored array's shape: `size`, reversed."""
        return self.size[::-1]

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The ascending node coordinates along x, y and z."""
        return tuple(self.axis(axis) for axis in range(self.ndim))

    def axis(self, axis: int, part: slice = slice(None)) -> np.ndarray:
        """Return the coordinates of `part` of the nodes along `axis`, where 0 is x."""
        index = np.arange(*part.indices(self.size[axis])) + (0.5 if self.registration == "cell" else 0.0)
        return self.region[2 * axis] + index * self.spacing[axis]


@dataclass(frozen=True)
class GridRequest:
    """A grid as the user asks for it. Whatever is left out will follow from the data."""

    spacing: Any = None
    region: Sequence[float] | None = None
    registration: str = "node"
    crs: CRS | None = None

    def around(self, survey: Survey, whole: Extent) -> Grid:
        """Make the grid for a `survey`, or for the `whole` of the points if the region reaches their strays."""
        if self.region is None:
            return self.over(survey.extent)
        check_dimensions(whole.ndim, len(_spans(self.region, whole.crs)))
        return self.over(whole if survey.is_seen_from(self.region) else survey.extent)

    def over(self, extent: Extent, *, square: bool = False) -> Grid:
        """Make the grid for points within `extent`, which is in the grid's CRS. `default_spacing` explains `square`."""
        spacing = default_spacing(extent, square=square) if self.spacing is None else self.spacing
        steps = per_axis("spacing", spacing[0] if np.shape(spacing) == (1,) else spacing, extent.ndim)
        if self.region is not None:
            check_dimensions(extent.ndim, (len(self.region) + 1) // 2)
            return Grid(self.region, steps, self.registration, extent.crs)
        region = []
        for low, high, step in zip(extent.lower, extent.upper, steps, strict=True):
            check_number("spacing", step, above=0)
            first, last = np.floor(low / step + _ROUNDING), np.ceil(high / step - _ROUNDING)
            region += [float(first * step), float(max(last, first + (self.registration == "cell")) * step)]
        if is_geographic(extent.crs):
            region[1] = min(region[1], region[0] + 360)
            region[2:4] = max(region[2], -90.0), min(region[3], 90.0)
        return Grid(region, steps, self.registration, extent.crs)


def assume_crs(grid: Grid, crs: Any) -> Grid:
    """Return `grid` with the same numbers, declared to be in `crs` unless it has a system already."""
    return grid if grid.crs is not None or crs is None else Grid(grid.region, grid.spacing, grid.registration, crs)


def check_dimensions(ndim: int, grid_ndim: int) -> None:
    """Refuse points and a grid that differ in their number of axes."""
    if ndim != grid_ndim:
        raise InputError(
            f"The points are {ndim}-D but the grid is {grid_ndim}-D. Give the region two edges for each "
            "coordinate; a file's points are 3-D only when z is named."
        )


def node_coords(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the nodes (n, d) of a tile with `axes` (x, y, z), in the order of its flattened array."""
    mesh = np.meshgrid(*axes[::-1], indexing="ij")
    return np.stack([part.ravel() for part in mesh[::-1]], axis=1)


def per_axis(name: str, value: Any, ndim: int) -> tuple[Any, ...]:
    """Expand the `value` of an argument, which is given once for all axes or once for each."""
    values = (value,) * ndim if np.ndim(value) == 0 else tuple(value)
    if len(values) != ndim:
        raise InputError(f"{name} has {len(values)} entries for a {ndim}-D grid. Give one, or one per axis.")
    return values


def _spans(region: Any, crs: CRS | None) -> list[tuple[float, float]]:
    if np.ndim(region) != 1 or len(region) not in (2, 4, 6):
        raise InputError(f"region is {region!r}, but it must be (x0, x1), (x0, x1, y0, y1) or add (z0, z1).")
    for edge in region:
        check_number("An edge of the region", edge)
    spans = [(float(low), float(high)) for low, high in zip(region[::2], region[1::2], strict=True)]
    if crs is not None and len(spans) == 1:
        raise InputError("A CRS needs x and y, but this grid is 1-D. Leave the CRS out for a profile.")
    if is_geographic(crs):
        (west, east), (south, north) = spans[:2]
        spans[0] = (west, east + 360 if east < west else east)
        if max(abs(south), abs(north)) > 90 + 1e-9 or east - west > 720:
            raise InputError(
                f"The region {tuple(region)} is not in degrees, as its geographic CRS demands. "
                "Order it west, east, south, north, or give the grid a projected CRS."
            )
    for name, (low, high) in zip(AXIS_NAMES, spans, strict=False):
        if high < low:
            raise InputError(
                f"The region runs backwards in {name}, from {low:g} to {high:g}. Order it x0, x1, y0, y1; "
                "to cross the antimeridian, give the grid a geographic CRS."
            )
    return spans


def _spacing_for(spans: list[tuple[float, float]], size: tuple[int, ...], fence: int) -> list[float]:
    for count in size:
        check_count("size", count, least=1 + fence)
    return [(high - low) / (count - fence) for (low, high), count in zip(spans, size, strict=True)]


def _check_size(counts: list[float], steps: tuple[float, ...]) -> None:
    nodes = math.prod(counts)
    if nodes > MAX_NODES or max(counts) > MAX_AXIS_NODES:
        raise InputError(
            f"A spacing of {min(steps):g} gives {' × '.join(f'{count:,.0f}' for count in counts)} = {nodes:.2g} "
            f"nodes ({byte_size(8 * min(nodes, 1e30))}); the limits are {MAX_NODES:.0e} in all and "
            f"{MAX_AXIS_NODES:.0e} along an axis. Use a larger spacing (it is in the grid's units) or a smaller region."
        )


def _fit_cells(axis: int, low: float, high: float, step: float, fence: int, crs: CRS | None) -> tuple[int, float]:
    """Return the number of cells that cover an axis, and the upper edge that they reach."""
    cells = max(math.ceil((high - low) / step - _ROUNDING), 1 - fence)
    if abs(cells - (high - low) / step) <= _ROUNDING:
        return cells, high
    if is_geographic(crs) and axis == 1 and low + cells * step > 90:
        cells -= 1  # there is nothing beyond the pole
        if cells + fence == 0 or step > 180:
            raise InputError(f"A spacing of {step:g} degrees passes the pole. For metres, give a projected CRS.")
    edge = low + cells * step
    notify(
        "region",
        f"The region is no multiple of the spacing {step:g} in {AXIS_NAMES[axis]}: "
        f"it {'grew' if edge > high else 'shrank'} from {high:.12g} to {edge:.12g} at its upper edge.",
    )
    return cells, edge
