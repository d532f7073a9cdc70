"""A finished solve's fields, as a result holds them."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from dcp.evaluate import grids as export
from dcp.assembly.assembler import function
from dcp.discretize.discretization import Solution
from dcp.discretize.reconstruction import recovered
from dcp.discretize.state_space import as_vector_field
from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import Array


class LiveFields:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.comm = solution, solution.scheme.domain.comm
        self.squared_indicators: dict[str, Array] = {}
        self.squared_errors: dict[str, Array] = {}

    @cached_property
    def recovered(self) -> Any:
        """The Zienkiewicz-Zhu recovery, where the method's paper has one and the control's region is thick enough."""
        scheme = self.solution.scheme
        if not (scheme.method.reconstructed and scheme.parts.distributed and scheme.control.degree == 0):
            return None
        try:
            return recovered(self.comm, self.solution.control)
        except InputError:
            return None

    @property
    def indicators(self) -> Array:
        """Squared, on each owned cell."""
        return np.sum(list(self.squared_indicators.values()), axis=0)

    def make_functions(self) -> None:
        """Collective, so that reading a field on one rank alone is not."""
        solution, scheme = self.solution, self.solution.scheme
        self.functions: dict[str, Any] = {field.name: field for field in solution.state}
        if "flux" in self.functions:
            self.functions["flux"] = as_vector_field(self.functions["flux"])
        self.functions["adjoint"] = solution.adjoint[scheme.state.index]
        self.functions["adjoint"].name = "adjoint"
        self.functions |= {
            "control": solution.control,
            "active_set": solution.active,
            "recovered_control": self.recovered,
        }
        if self.squared_indicators:
            cellwise = fem.functionspace(scheme.domain.mesh, ("DG", 0))
            self.functions["indicators"] = function(cellwise, np.sqrt(self.indicators), "indicators")

    def field(self, name: str) -> Any:
        return self.functions.get(name)

    def grid_names(self) -> list[str]:
        return export.grid_names(self.solution)

    def grid(self, name: str) -> Grid:
        cell_fields = {f"error_{key}": np.sqrt(values) for key, values in self.squared_errors.items()}
        if self.squared_indicators:
            cell_fields["indicators"] = np.sqrt(self.indicators)
            cell_fields |= {f"indicator_{key}": np.sqrt(values) for key, values in self.squared_indicators.items()}
        return export.grid_of(name, self.solution, cell_fields, self.recovered)

    def control_table(self) -> dict[str, Array]:
        return export.control_table(self.solution)

    def problem_text(self, folder: Path | None) -> str:
        return self.solution.scheme.problem.to_toml(folder)
