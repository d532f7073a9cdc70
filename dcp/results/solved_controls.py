"""A result's controls, live or stored, as another solve reads them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.contents import controls_of, grids_by_name, kind_of
from dcp.results.datasets import merged
from dcp.results.folder import Fields

if TYPE_CHECKING:
    from dcp.results.result import Result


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
    summary, level = result.summary, result.levels[-1]
    return {
        name: SolvedControl(
            kind=kind_of(summary, name),
            dimension=summary["dimension"],
            value=figures.get("value"),
            fields=result._fields,
            grid_name=grids_by_name(level)[f"controls.{name}"],
        )
        for name, figures in controls_of(level).items()
    }
