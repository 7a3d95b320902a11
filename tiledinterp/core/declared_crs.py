"""The coordinate system that a file declares, which may be broken."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tiledinterp.core.crs import any_crs, parse_crs
from tiledinterp.core.notices import notify

if TYPE_CHECKING:
    from pyproj import CRS

_QUOTED = 120  # characters of the error that the notice quotes; the error may hold a whole WKT


def declared_crs(path: str, decode: Callable[[], Any]) -> CRS | None:
    """Return the CRS from `decode`. A failure gives only a notice and None, since the points are still usable."""
    import pyproj

    try:
        declared = decode()
        crs = None if declared is None else any_crs(declared)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:_QUOTED]
        notify(
            "coordinates",
            f"The CRS of {path} is not understood ({cause}), so it is left out. Give it with --crs.",
        )
        return None
    return parse_crs(crs)
