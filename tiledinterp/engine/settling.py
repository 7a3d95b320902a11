"""The settings that are known only once a surface is fitted, such as the frame of the patches.

An output records them, so that an update can keep them. `Method.fit` leaves them out of the method that it returns,
which users may well fit to other points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from tiledinterp.core.crs import is_geographic
from tiledinterp.fitting.guards import unguarded
from tiledinterp.fitting.surface import settled_method
from tiledinterp.fitting.traits import for_column, traits_of
from tiledinterp.methods.base import Method, Model
from tiledinterp.methods.per_column import PerColumn
from tiledinterp.spatial.pointset import PointSet, users_names


def settled(model: Model, columns: Sequence[str]) -> Model:
    """Add to the model's method what its surfaces have settled, wherever all `columns` that share a method agree."""
    found = _each_part(model, columns)
    if not any(type(own) is type(given) for given, own in found):  # a user's method may borrow one of our surfaces
        return model

    def with_settings(method: Method) -> Method:
        first, *others = [own for given, own in found if given == method] or [None]
        return first if first is not None and all(other == first for other in others) else method

    if isinstance(model.method, PerColumn):
        methods = tuple((name, with_settings(own)) for name, own in model.method.methods)
        return replace(model, method=PerColumn(methods=methods))
    return replace(model, method=with_settings(model.method))


def is_local(model: Model, points: PointSet) -> bool:
    """Tell whether a tile of a `settled` model depends on nearby samples alone, and notes them all.

    Strays and barriers act according to the extent of the whole survey.
    """
    if not traits_of(model.method).notes_reach or points.survey.strays or points.extent.barriers is not None:
        return False
    for method, own in _each_part(model, users_names(points)):
        # On the sphere, an anisotropy holds at the centre of the frame, or else at that of all samples.
        turns = is_geographic(points.crs) and getattr(method, "anisotropy", None) is not None
        if turns if own is None else own != method:
            return False
    return True


def _each_part(model: Model, columns: Sequence[str]) -> list[tuple[Method, Method | None]]:
    """Return the method that each part was given, and the one that its surface has settled on, if any."""
    return [
        (for_column(model.method, columns[numbers[0]]), settled_method(unguarded(surface)))
        for numbers, surface in model.parts
    ]
