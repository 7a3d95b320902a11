"""The groups of a NetCDF or HDF5 file, or the nodes of a DataTree, as one flat Dataset."""

from __future__ import annotations

import posixpath
from collections import Counter
from collections.abc import Mapping
from typing import Any

from tiledinterp.cf.axes import GROUP

_REFERENCES = ("coordinates", "grid_mapping", "ancillary_variables")  # attributes that name other variables


def flattened(groups: Mapping[str, Any]) -> Any:
    """Join the Datasets of `groups`, which are keyed by paths such as "/" and "/PRODUCT".

    A variable keeps its name unless another group has one like it. Both are then named by their paths.
    """
    import xarray

    if len(groups) == 1:
        return next(iter(groups.values()))
    uses = Counter(str(name) for group in groups.values() for name in group.variables)
    names = {
        posixpath.join(path, str(name)): str(name) if uses[name] == 1 else posixpath.join(path, str(name))[1:]
        for path, group in groups.items()
        for name in group.variables
    }
    sizes: dict[str, int] = {}
    attributes: dict[str, Any] = {}
    variables, coordinates = {}, []
    for path, group in groups.items():
        attributes = group.attrs | attributes
        dims = {dim: _dimension(str(dim), size, path, names, sizes) for dim, size in group.sizes.items()}
        for name, variable in group.variables.items():
            flat = variable.to_base_variable()
            flat.dims = tuple(dims[dim] for dim in variable.dims)
            for notes in (flat.attrs, flat.encoding):
                notes |= {key: _resolved(str(notes[key]), path, names) for key in _REFERENCES if key in notes}
            flat.encoding[GROUP] = path
            variables[own := names[posixpath.join(path, str(name))]] = flat
            coordinates += [own] * (name in group.coords)
    return xarray.Dataset(variables, attrs=attributes).set_coords(coordinates)


def _dimension(dim: str, size: int, path: str, names: Mapping[str, str], sizes: dict[str, int]) -> str:
    """Name a group's dimension after its coordinate. Otherwise, those of one name and size are taken for the same."""
    name = _resolved(dim, path, names)
    if sizes.setdefault(name, size) != size:
        name = posixpath.join(path, dim)[1:]
    return name


def _resolved(references: str, path: str, names: Mapping[str, str]) -> str:
    """Rewrite the names in an attribute of the group `path`. CF looks for each in the group, then in those above."""
    resolved = []
    for word in references.split():
        folder = path
        while (place := posixpath.normpath(posixpath.join(folder, word))) not in names and folder != "/":
            folder = posixpath.dirname(folder)
        resolved.append(names.get(place, word))
    return " ".join(resolved)
