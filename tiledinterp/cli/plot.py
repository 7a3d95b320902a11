"""``tiledinterp plot``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def plot(
    path: Annotated[str, Argument(metavar="GRID")],
    output: Annotated[Path | None, Option("--output", "-o", help="The image. Default: GRID with .png.")] = None,
    value: Annotated[str | None, Option(metavar="NAME", help="The variable. Default: the first.")] = None,
    cmap: Annotated[str, Option(help="A Matplotlib colour map.")] = "viridis",
    shade: Annotated[bool, Option("--shade", help="Add shaded relief.")] = False,
    contours: Annotated[int, Option(metavar="N", min=0, help="Add about this many contours.")] = 0,
    z: Annotated[float | None, Option("--z", help="The layer of a 3-D grid. Default: the middle one.")] = None,
) -> None:
    """Draw a grid as a PNG map."""
    from tiledinterp.plotting import draw
    from tiledinterp.store.reading import choose_variable, open_grid

    dataset = open_grid(path)
    output = output or Path(Path(path).name if "://" in path else path).with_suffix(".png")
    title = f"{Path(path).name}  {dataset.attrs.get('method', '')}".strip()
    draw(choose_variable(dataset, value), output, title=title, colormap=cmap, shade=shade, contours=contours, level=z)
    print(output)
