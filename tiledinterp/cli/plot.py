"""``tiledinterp plot``."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def plot(
    path: Annotated[str, Argument(metavar="GRID")],
    output: Annotated[
        str | None, Option("--output", "-o", metavar="PNG", help="The image. Default: GRID with .png.")
    ] = None,
    value: Annotated[str | None, Option(metavar="NAME", help="The variable. Default: the first.")] = None,
    cmap: Annotated[
        str | None, Option(help="A Matplotlib colour map. Default: viridis, or twilight for angles.")
    ] = None,
    shade: Annotated[bool, Option("--shade", help="Add shaded relief.")] = False,
    contours: Annotated[int, Option(metavar="N", min=0, help="Add about this many contours.")] = 0,
    points: Annotated[str | None, Option(metavar="FILE", help="Mark the positions of these samples.")] = None,
    x: Annotated[str | None, Option("--x", metavar="COL", help="The x column of --points.")] = None,
    y: Annotated[str | None, Option("--y", metavar="COL", help="The y column of --points.")] = None,
    crs: Annotated[str | None, Option("--crs", metavar="CRS", help="The CRS of --points, if not the grid's.")] = None,
    z: Annotated[float | None, Option("--z", help="The layer of a 3-D grid. Default: the middle one.")] = None,
    step: Annotated[
        list[str] | None,
        Option(metavar="LABEL", help="The date or label, once for each dimension. Default: the first."),
    ] = None,
) -> None:
    """Draw a grid as a PNG map."""
    from tiledinterp.cf.grids import dataset_crs
    from tiledinterp.folders.locations import is_url, name_of
    from tiledinterp.plotting import draw
    from tiledinterp.store.reading import open_grid, variable_list
    from tiledinterp.store.step_coordinates import pick_step

    dataset = open_grid(path)
    name = variable_list(dataset, [value] if value else None)[0]
    samples = _positions(points, x, y, crs, dataset_crs(dataset)) if points else None
    output = output or str(Path(name_of(path) if is_url(path) else path).with_suffix(".png"))
    method = textwrap.wrap(str(dataset.attrs.get("method", "")).replace(",", ", "), 70, max_lines=3)
    array, chosen = pick_step(dataset[name], step or [])
    title = "\n".join([", ".join(filter(None, [name_of(path), chosen])), *method])
    draw(array, output, title=title, colormap=cmap, shade=shade, contours=contours, samples=samples, level=z)
    print(output)


def _positions(pattern: str, x: str | None, y: str | None, crs: str | None, target: Any) -> Any:
    """Return the positions of at most a few hundred thousand samples, thinned evenly as they are read."""
    from collections import Counter

    import numpy as np

    from tiledinterp.core.notices import collect_notices
    from tiledinterp.readers.files import expand_paths
    from tiledinterp.readers.pieces import iter_points
    from tiledinterp.readers.table import ReadOptions

    kept, stride, reading = [np.empty((0, 2))], 1, ReadOptions(x=x, y=y, values="*", crs=crs)
    with collect_notices():
        for piece in (piece for path in expand_paths(pattern) for piece in iter_points(reading, path, Counter())):
            coords = piece.take(slice(None, None, stride)).to_crs(target).coords
            kept.append(coords[:, [0, -1]])
            if sum(map(len, kept)) > 400_000:
                kept, stride = [np.concatenate(kept)[::2]], 2 * stride
    return np.concatenate(kept)
