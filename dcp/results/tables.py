"""A result's levels as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

from dcp import markup
from dcp.levels import Level
from dcp.results.contents import Summary, constants_of, is_against_finest, is_basic

ERROR_LABELS = {
    "state_l2": "y L2",
    "state_h1_semi": "y H1",
    "final_state_l2": "y(T) L2",
    "adjoint_l2": "z L2",
    "adjoint_h1_semi": "z H1",
    "control_l2": "u L2",
    "control_h1_semi": "u H1",
}
_MOST_CONSTANTS = 4
_DIFFERENCES = {
    "cost": "cost",
    **{name: ERROR_LABELS[name] for name in ("state_l2", "state_h1_semi", "adjoint_l2", "control_l2")},
}
"""The errors against the finest level that a table shows. They fit into 100 columns."""
_AGAINST_FINEST = "diff: the error against the finest level. rate: the order that this level and the two before show."


class Column(NamedTuple):
    key: str
    """The dotted path of its figure in a level."""
    label: str
    style: str
    """A format specification."""
    width: int = 9


def figure(level: Mapping[str, Any], key: str) -> Any:
    """Return a level's figure by its dotted path, or None."""
    if key in level:  # a swept key has dots of its own
        return level[key]
    section, _, rest = key.partition(".")
    return figure(level[section], rest) if level.get(section) else None


def _answer_columns(level: Level) -> list[Column]:
    """Return the columns of the alpha that was found, of each observation's misfit and of the first few constants."""
    columns = [Column("alpha", "alpha", ".3e")] * ("alpha" in level)
    columns += [Column(f"observations.{name}.rms", f"{name} rms", ".4g") for name in level.get("observations", ())]
    constants = list(constants_of(level))[:_MOST_CONSTANTS]
    return columns + [Column(f"controls.{name}.value", name, ".5g", 10) for name in constants]


def _step_columns(level: Level) -> list[Column]:
    return [Column("time.steps", "steps", "d", 5)] * ("time" in level)


def _difference_columns() -> list[Column]:
    return [
        column
        for name, label in _DIFFERENCES.items()
        for column in (Column(f"errors.{name}", f"{label} diff", ".3e"), Column(f"rates.{name}", "rate", ".2f", 5))
    ]


def columns_of(command: str, level: Level, against_finest: bool = False) -> list[Column]:
    """Return the columns that suit a command whose first level is this one."""
    columns = [Column(f"settings.{key}", key, "", 8) for key in level.get("settings", ())]
    columns += [Column("method", "method", "", 6)] * (command == "compare")
    columns += [Column("cells", "cells", "d", 8), Column("unknowns", "unknowns", "d")]
    columns += _step_columns(level)
    columns += [Column("nonzeros", "nonzeros", "d", 10)] * (command == "compare")
    columns += [Column("h", "h", ".2e", 8)] * (command == "study")
    columns.append(Column("cost", "cost", ".8g", 14))
    columns += [Column("cost_error", "cost error", "+.2e")] * ("cost_error" in level)
    if command in ("solve", "simulate", "sweep") and not is_basic(level):
        columns += _answer_columns(level)
    figures = {f"errors.{name}": label for name, label in ERROR_LABELS.items() if name in level["errors"]}
    if against_finest:
        columns, figures = columns + _difference_columns(), {}
    for key, label in (figures | ({"estimator": "estimator"} if "estimator" in level else {})).items():
        columns.append(Column(key, label, ".3e"))
        columns += [Column(f"rates.{key.removeprefix('errors.')}", "rate", ".2f", 5)] * (command == "study")
    columns += [Column("effectivity", "effectivity", ".2f")] * ("effectivity" in level)
    if command not in ("study", "simulate"):
        columns += [Column("iterations.newton", "Newton", "d", 3), Column("iterations.krylov", "Krylov", "d", 3)]
        columns += [Column("iterations.sweeps", "sweeps", "d", 3)] * ("time" in level)
    columns.append(Column("seconds.total", "seconds", ".2f", 6))
    return columns + [Column("seconds.compiling", "of it compiling", ".2f")] * (command == "compare")


def cells(columns: Sequence[Column], level: Mapping[str, Any]) -> list[str]:
    return ["" if (value := figure(level, c.key)) is None else format(value, c.style) for c in columns]


def line(columns: Sequence[Column], texts: Sequence[str]) -> str:
    """Return a row in fixed widths, so that rows can be printed as they come."""
    return "  ".join(text.rjust(max(c.width, len(c.label))) for text, c in zip(texts, columns, strict=True))


@dataclass(frozen=True, repr=False)
class Table:
    """A result's levels, one a row. It prints as text, and displays itself in Jupyter."""

    columns: Sequence[Column]
    rows: Sequence[Mapping[str, Any]]
    note: str = ""
    """What the columns' labels cannot say. It stands below the table; CSV has no place for it."""

    @property
    def _head(self) -> list[str]:
        return [column.label for column in self.columns]

    @property
    def _texts(self) -> list[list[str]]:
        return [cells(self.columns, row) for row in self.rows]

    def to_csv(self) -> str:
        """Return all digits of each figure, under the figure's key in result.json."""
        keys = [column.key for column in self.columns]
        return markup.as_csv(keys, [[figure(row, key) for key in keys] for row in self.rows])

    def to_markdown(self) -> str:
        return markup.as_markdown(self._head, self._texts) + f"\n{self.note}\n" * bool(self.note)

    def to_latex(self) -> str:
        """Return a tabular for the booktabs package."""
        return markup.as_latex(self._head, self._texts) + f"% {self.note}\n" * bool(self.note)

    def _repr_html_(self, caption: str = "") -> str:
        return markup.as_html(self._head, self._texts, caption) + f"<p>{escape(self.note)}</p>" * bool(self.note)

    def __repr__(self) -> str:
        lines = [line(self.columns, texts) for texts in (self._head, *self._texts)]
        return "\n".join(lines + [self.note] * bool(self.note))


def table_of(summary: Summary, keys: str | Sequence[str] | None = None) -> Table:
    """Return the table of a result's levels."""
    levels, against_finest = summary["levels"], is_against_finest(summary)
    return Table(columns_of(summary["command"], levels[0], against_finest), levels, _AGAINST_FINEST * against_finest)


def table_of_differences(summary: Summary) -> Table:
    """Return just the errors against the finest level, and their orders."""
    sizes = [Column("cells", "cells", "d", 8), *_step_columns(summary["levels"][0])]
    return Table([*sizes, *_difference_columns()], summary["levels"], _AGAINST_FINEST)
