"""How rows that were dropped are reported."""

from __future__ import annotations

from collections.abc import Mapping

from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError, counted

UNCHOSEN = "ruled out by --where"


class NoPointsError(InputError):
    """Nothing is left of the input."""

    def __init__(self, dropped: Mapping[str, int]) -> None:
        super().__init__(dropped)
        self.dropped = dropped

    def __str__(self) -> str:
        cause = f"found only {describe_drops(self.dropped)}" if self.dropped else "the input has no rows"
        suspect = "the condition" if UNCHOSEN in self.dropped else "the columns and missing-value markers"
        return f"There are no valid points: {cause}. Check {suspect}."


def without_covariate(name: str) -> str:
    """Word the reason for dropping rows that lack the covariate `name`."""
    return f'without the covariate "{name}"'


def describe_drops(dropped: Mapping[str, int]) -> str:
    """Write counts by reason as "2 rows without a value and 1 row without coordinates"."""
    return " and ".join(f"{counted(count, 'row')} {reason}" for reason, count in dropped.items())


def report_drops(dropped: Mapping[str, int]) -> None:
    """Give the notice about these counts by reason, if there are any."""
    if dropped:
        notify("dropped", f"Dropped {describe_drops(dropped)}.", affected=sum(dropped.values()))
