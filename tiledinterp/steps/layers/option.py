"""The option `layers`, which finds each layer by its name and runs it."""

from __future__ import annotations

import copy
import importlib
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from tiledinterp.core.variables import Variable
from tiledinterp.errors import InputError, check_choice, check_number
from tiledinterp.fitting.specs import format_value
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model
from tiledinterp.methods.registry import parse_value
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.pointset import PointSet, build_index
from tiledinterp.spatial.samples import places_only
from tiledinterp.spatial.space import Space
from tiledinterp.steps import layers as package
from tiledinterp.steps.base import Step, Tile, TileOperation, value_variables
from tiledinterp.steps.layers.base import Evaluate, Fitted, Layer


class Layers(Step):
    """Takes texts such as ``error``."""

    def __init__(self, given: str | Sequence[str]) -> None:
        asked = dict(map(_parsed, [given] if isinstance(given, str) else given))
        self._layers = dict(sorted(asked.items(), key=lambda pair: _place(pair[1])))
        self._variables: list[list[Variable]] = []
        self._kept: Mapping[str, Any] = {}

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        assert grid is not None
        for layer in self._layers.values():
            layer.check(points, method)
        planned = copy.copy(self)
        planned._variables = [layer.variables(value_variables(points, method), grid) for layer in self._layers.values()]
        return planned

    @property
    def setting(self) -> tuple[str, ...]:
        return tuple(self._layers)

    @property
    def versions(self) -> dict[str, int]:
        return {f"{_name(one)}_version": one.version for one in self._layers.values() if one.latest_version > 1}

    def as_begun(self, attributes: Mapping[str, Any]) -> Self:
        begun = copy.copy(self)
        begun._layers = {text: _as_begun(layer, attributes) for text, layer in self._layers.items()}
        return begun

    def keeping(self, record: Any) -> Self:
        keeping = copy.copy(self)
        keeping._kept = record or {}
        return keeping

    def variables(self, variables: list[Variable]) -> list[Variable]:
        return variables + [variable for added in self._variables for variable in added]

    def note_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        if self._needs_places:
            footprint.indexed("coordinates", grid.ndim)
        return footprint

    def operation(self, points: PointSet, grid: Grid | None) -> TileOperation:
        assert grid is not None
        places = build_index(points, Space.of(points.extent), places_only) if self._needs_places else None
        return _AddLayers(self._layers, tuple(map(len, self._variables)), grid, places, self._kept)

    @property
    def _needs_places(self) -> bool:
        return any(layer.needs_places for layer in self._layers.values())


@dataclass(frozen=True, eq=False)
class _AddLayers(TileOperation):
    layers: Mapping[str, Layer]
    sizes: tuple[int, ...]
    """How many variables each layer has."""
    grid: Grid
    places: Index | None
    kept: Mapping[str, Any]
    evaluators: tuple[Evaluate, ...] = ()

    @property
    def fills_blank_tiles(self) -> bool:
        return self.places is not None

    @property
    def record(self) -> dict[str, Any]:
        return {
            text: layer.record(own) for (text, layer), own in zip(self.layers.items(), self.evaluators, strict=True)
        }

    def fitted(self, model: Model, points: PointSet) -> TileOperation:
        fitted = Fitted(model, points, self.grid, self.places)
        each = (layer.evaluator(fitted._replace(kept=self.kept.get(text))) for text, layer in self.layers.items())
        return replace(self, evaluators=tuple(each))

    def apply(self, tile: Tile) -> None:
        for layer, size, evaluate in zip(self.layers.values(), self.sizes, self.evaluators, strict=True):
            is_blank = tile.is_blank and not layer.needs_places
            tile.arrays.extend([tile.fitted[0]] * size if is_blank else evaluate(tile))


def _parsed(text: str) -> tuple[str, Layer]:
    """Parse `text`. Return the spelling by which a store records the layer, and the layer itself."""
    name, equals, argument = str(text).partition("=")
    files = {file.name for file in pkgutil.iter_modules(package.__path__)}
    check_choice("layer", name, sorted(files - {"base", "option"}))
    kind = getattr(importlib.import_module(f"{package.__name__}.{name}"), name.capitalize())
    if kind.parameter is None:
        if equals:
            raise InputError(f'The layer "{name}" takes no parameter. Write just {name}.')
        return name, kind(None, kind.latest_version)
    check_number(f"{kind.parameter} of the layer {name}={kind.parameter}", number := parse_value(argument))
    return f"{name}={format_value(float(number))}", kind(float(number), kind.latest_version)


def _name(layer: Layer) -> str:
    return type(layer).__module__.rpartition(".")[2]


def _place(layer: Layer) -> tuple[int, str, float]:
    return layer.order, _name(layer), layer.argument or 0


def _as_begun(layer: Layer, attributes: Mapping[str, Any]) -> Layer:
    version = attributes.get(f"{_name(layer)}_version", 1)
    if version not in range(1, layer.latest_version + 1):
        raise InputError(
            f"The store's {_name(layer)} layer has the version {version}. Upgrade tiledinterp to finish it, "
            "or start again with --overwrite."
        )
    return replace(layer, version=version)
