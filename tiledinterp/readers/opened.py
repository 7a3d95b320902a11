"""A table together with what its columns are to be read as."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from tiledinterp.core.conditions import names_in, parse_condition
from tiledinterp.core.crs import parse_crs
from tiledinterp.core.heights import with_vertical_unit
from tiledinterp.core.notices import notify
from tiledinterp.core.units import unit_in_name
from tiledinterp.folders.locations import name_of
from tiledinterp.readers.columns import Selection, select_columns
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.table import ReadOptions, Table
from tiledinterp.readers.views import FILE, WithFileName

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class OpenedTable:
    """A table, the user's options, and the columns that they choose."""

    table: Table
    options: ReadOptions
    chosen: Selection

    @classmethod
    def of(cls, source: Any, options: ReadOptions, name: str | None = None) -> OpenedTable:
        """Open a path or a table in memory. `name` is that of a file among several."""
        table = open_with_name(source, options, name)
        chosen = select_columns(table, options)
        if chosen.groups is None and options.levelled and name is not None and not _has_file_column(table):
            notify(
                "levelling",
                f"An input has no line labels, so each such file is levelled as one group. --group {FILE} says so.",
            )
            table = table if isinstance(table, WithFileName) else WithFileName(table, name)
            chosen = replace(chosen, groups=FILE)
        table.coordinates = chosen.coords[:2]
        return cls(table, options, chosen)

    @cached_property
    def crs(self) -> CRS | None:
        """The user's CRS, or else the file's, which applies only to its own coordinate columns."""
        if self.options.crs is not None:
            return parse_crs(self.options.crs)
        return parse_crs(self.table.crs) if self.table.xy in (None, tuple(self.chosen.coords[:2])) else None

    @property
    def roles(self) -> dict[str, str]:
        """The columns that have a unit of their own, by a key that is the same in every file. A CRS covers x and y."""
        chosen = self.chosen
        axes = dict(list(zip("xyz", chosen.coords, strict=False))[2 if self.crs else 0 :])
        values = {f"value {number}": name for number, name in enumerate(chosen.values)}
        steps = {f"by {name}": name for name in chosen.by if " since " not in self.attributes(name).get("units", "")}
        return axes | values | steps | {f"covariate {name}": column for name, column in chosen.covariates.items()}

    def attributes(self, column: str) -> dict[str, Any]:
        """Return what the file says of a column: in its attributes, in the column's name, or in its vertical CRS."""
        attributes = self.table.attributes(column)
        if "units" not in attributes and (unit := unit_in_name(column)):
            attributes = attributes | {"units": unit}
        return with_vertical_unit(column, attributes, self.crs)


def open_with_name(source: Any, options: ReadOptions, name: str | None = None) -> Table:
    """Open a table, and give it a column with the `name` of its file if the options ask for that."""
    table = open_table(source, options)
    tested = names_in(parse_condition(options.where)) if options.where else []
    if isinstance(source, str) and FILE in (options.groups, *options.by, *tested) and not _has_file_column(table):
        return WithFileName(table, name or name_of(source))
    return table


def _has_file_column(table: Table) -> bool:
    return not isinstance(table, WithFileName) and any(column.casefold() == FILE for column in table.columns)
