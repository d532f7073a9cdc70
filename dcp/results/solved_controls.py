"""A result's controls, live or stored, as another solve reads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.datasets import merged
from dcp.results.folder import Fields

if TYPE_CHECKING:
    from dcp.results.result import Result


def control_grid_names(summary: Mapping[str, Any]) -> dict[str, str]:
    """Return the name of each control's grid, by the control's name."""
    names = summary["levels"][-1].get("controls", ["control"])
    return {name: f"controls.{name}" if i else "control" for i, name in enumerate(names)}


@dataclass(frozen=True)
class SolvedControl:
    """One control of a result. Its methods are collective, and give every rank the whole control."""

    kind: str
    dimension: int
    """Of the result's mesh."""
    value: float | None
    """Its one number, if it is a constant."""
    fields: Fields
    grid_name: str

    def grid(self) -> Grid:
        return merged(self.fields.comm.allgather(self.fields.grid(self.grid_name)))

    def nodes(self) -> tuple[Array, Array]:
        """Return its nodes and its values there. The grid of a control on quadrature points is only a fit to them."""
        table = self.fields.control_tables()[self.grid_name]
        columns = [table[key] for key in ("x", "y", "z", "control") if key in table]
        rows = np.concatenate(self.fields.comm.allgather(np.column_stack(columns)))
        return rows[:, :-1], rows[:, -1]


def controls_in(result: "Result") -> dict[str, SolvedControl]:
    """Return the controls of a result's last level by their names."""
    summary, figures = result.summary, result.summary["levels"][-1].get("controls", {})
    return {
        name: SolvedControl(
            figures[name]["kind"] if figures else summary["control_kind"],
            summary["dimension"],
            figures[name].get("value") if figures else None,
            result._fields,
            grid,
        )
        for name, grid in control_grid_names(summary).items()
    }
