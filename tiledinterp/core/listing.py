"""Labelled lines, in which the command and the public classes describe things."""

from __future__ import annotations

from collections.abc import Mapping


def labelled_lines(rows: Mapping[str, object]) -> list[str]:
    """Return an entry for each of `rows` that is not None, with the values aligned. A value may have several lines."""
    width = max(map(len, rows))
    shown = {label: value for label, value in rows.items() if value is not None}
    return [f"{label:<{width}}  {value}".replace("\n", "\n" + " " * (width + 2)) for label, value in shown.items()]


def described(title: str, rows: Mapping[str, str]) -> str:
    """Return a `title`, and below it the `rows` that are not empty."""
    lines = labelled_lines({label: text for label, text in rows.items() if text})
    return "\n".join([title, *lines]).replace("\n", "\n  ")


def describe_effects(covariates: Mapping[str, Mapping[str, Mapping[str, float | None]]]) -> str:
    """Format a line for each entry of `Model.effects`."""
    lines = []
    for column, each in covariates.items():
        for name, found in each.items():
            if not found["effect"]:
                lines.append(f"{column}: {name} is left out, since it does not help")
                continue
            line = f"{column}: {found['effect']:.4g} ± {found['standard_error'] or 0:.2g} per unit of {name}"
            if found["rmse_without"] is not None and found["rmse_with"] is not None:
                line += f"; leave-one-out error {found['rmse_without']:.4g} without it, {found['rmse_with']:.4g} with"
            lines.append(line)
    return "\n".join(lines)
