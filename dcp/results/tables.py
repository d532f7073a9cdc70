"""A result's levels as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

ERROR_LABELS = {
    "state_l2": "y L2",
    "state_h1_semi": "y H1",
    "adjoint_l2": "z L2",
    "adjoint_h1_semi": "z H1",
    "control_l2": "u L2",
    "control_h1_semi": "u H1",
}


class Column(NamedTuple):
    key: str
    """The dotted path of its figure in a level."""
    label: str
    style: str
    """A format specification."""
    width: int = 9


def figure(level: Mapping[str, Any], key: str) -> Any:
    """Return a level's figure by its dotted path, or None."""
    section, _, rest = key.partition(".")
    value = level.get(section)
    return value.get(rest) if rest and value is not None else value


def columns_of(command: str, level: Mapping[str, Any]) -> list[Column]:
    """Return the columns that suit a command whose first level is this one."""
    columns = [Column(f"settings.{key}", key, "", 8) for key in level.get("settings", ())]
    columns += [Column("method", "method", "", 6)] * (command == "compare")
    columns += [Column("cells", "cells", "d", 8), Column("unknowns", "unknowns", "d")]
    columns += [Column("nonzeros", "nonzeros", "d", 10)] * (command == "compare")
    columns += [Column("h", "h", ".2e", 8)] * (command == "study")
    columns.append(Column("cost", "cost", ".8g", 14))
    figures = {f"errors.{name}": label for name, label in ERROR_LABELS.items() if name in level["errors"]}
    for key, label in (figures | ({"estimator": "estimator"} if "estimator" in level else {})).items():
        columns.append(Column(key, label, ".3e"))
        columns += [Column(f"rates.{key.removeprefix('errors.')}", "rate", ".2f", 5)] * (command == "study")
    columns += [Column("effectivity", "effectivity", ".2f")] * ("effectivity" in level)
    if command != "study":
        columns += [Column("iterations.newton", "Newton", "d", 3), Column("iterations.krylov", "Krylov", "d", 3)]
    return [*columns, Column("seconds.total", "seconds", ".2f", 6)]


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    rows: Sequence[Mapping[str, Any]]

    def cells(self, row: Mapping[str, Any]) -> list[str]:
        return ["" if (value := figure(row, c.key)) is None else format(value, c.style) for c in self.columns]

    def line(self, cells: Sequence[str] | None = None) -> str:
        """Return a row, or the head, in fixed widths: rows can be printed as they come."""
        texts = [column.label for column in self.columns] if cells is None else cells
        return "  ".join(text.rjust(max(c.width, len(c.label))) for text, c in zip(texts, self.columns, strict=True))

    def __str__(self) -> str:
        return "\n".join([self.line(), *(self.line(self.cells(row)) for row in self.rows)])
