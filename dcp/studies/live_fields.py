"""A finished solve's fields, as a result holds them."""

from functools import cached_property
from pathlib import Path

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import assign, function
from dcp.discretize.state_space import as_vector_field
from dcp.discretize.trajectory import FrameSolutions, Trajectory
from dcp.evaluate import grids
from dcp.evaluate.trajectory_fields import changes_with_time, recovered_control, squared_errors_at_all_nodes
from dcp.linalg.communicators import AMPLE, are_free, make_room, undisturbed
from dcp.mesh.distribute import can_keep_numbering
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.problem.model import Problem, files_of
from dcp.results.result import Result
from dcp.studies.snapshots import Snapshot


class LiveFields:
    """The DOLFINx functions of a solve and their grids, as the `Fields` of a result.

    After `set_aside` there is no `problem` and no `solution`, and a `Snapshot` answers a result's calls.

    Args:
        problem: The problem as the user stated it, which is saved with the result.
        trajectory: The solution in all its frames.
    """

    def __init__(self, problem: Problem, trajectory: Trajectory) -> None:
        self.problem = problem
        self.trajectory = trajectory
        self.comm = trajectory.formulation.domain.comm
        self.times = trajectory.times
        """The time of each frame; None for a steady problem."""
        self._frames = FrameSolutions(trajectory)
        self.solution = self._frames.last
        """The solution in the last frame. Another frame's grids are made on demand, collectively."""
        self.inputs = files_of(problem)
        """The files and folders that the result was made from."""
        self.squared_indicators: dict[str, Array] = {}
        """Each part of the estimator, squared, on each owned cell. It is empty without an estimate."""
        self.squared_errors: dict[str, Array] = {}
        """Each error against the exact solution, squared, on each owned cell. It is empty without such a solution."""
        self._has_controls = True
        self._prepared: dict[str, grids.FrameGrid] = {}
        """What gives each frame of a grid that varies, by the grid's name. It holds a few communicators."""
        self._snapshot: Snapshot | None = None

    @cached_property
    def recovered(self) -> fem.Function | None:
        """The first control's Zienkiewicz-Zhu recovery, if the method has one and the region is thick enough."""
        return recovered_control(self.trajectory, self.solution)

    @property
    def indicators(self) -> Array:
        """The squared indicator of each owned cell."""
        return np.sum(list(self.squared_indicators.values()), axis=0)

    def measure_errors(self) -> dict[str, Array]:
        """Return the squares of the errors against an exact solution, on each owned cell."""
        return squared_errors_at_all_nodes(self.trajectory, self.solution, self.recovered)

    def make_functions(self) -> None:
        """Make all of the result's functions now. That is collective, and reading one later then is not."""
        solution = self.solution
        formulation = solution.formulation
        self.functions: dict[str, fem.Function | None] = {field.name: field for field in solution.state}
        flux = self.functions.get("flux")
        if flux is not None:
            self.functions["flux"] = as_vector_field(flux)
        adjoint = solution.adjoint[formulation.state.index]
        adjoint.name = "adjoint"
        self.functions |= {name: control.function for name, control in grids.control_grids(solution).items()}
        self.functions |= {"adjoint": adjoint, "active_set": solution.controls[0].active}
        if solution.active_set is not None:
            assign(solution.state[formulation.state.index], solution.active_set.shown_state)
            self.functions |= {"contact": solution.active_set.active, "multiplier": solution.active_set.density}
        self.functions["recovered_control"] = self.recovered
        if self.squared_indicators:
            cellwise = fem.functionspace(formulation.domain.mesh, ("DG", 0))
            self.functions["indicators"] = function(cellwise, np.sqrt(self.indicators), "indicators")

    def drop_controls(self) -> None:
        """Leave the solution's controls out of the result, as they only stand in for a problem that has none."""
        self._has_controls = False
        self.functions |= dict.fromkeys(["control", "active_set"])

    def set_aside(self) -> None:
        """Keep the fields as plain arrays, and drop all that holds a DOLFINx object. This is collective."""
        if not can_keep_numbering():  # the functions could not be made again
            return
        snapshot = Snapshot(self, self.functions, self.trajectory.frame_count)
        self.__dict__ = {"_snapshot": snapshot, "comm": snapshot.comm, "times": self.times, "inputs": self.inputs}

    def varies(self, name: str) -> bool:
        """Tell whether the grid of this name changes from frame to frame."""
        if self._snapshot is not None:
            return self._snapshot.varies(name)
        return changes_with_time(self.solution, name)

    def field(self, name: str) -> fem.Function | None:
        """Return the function of this name, or None if the result has none."""
        if self._snapshot is not None:
            return self._snapshot.field(name)
        return self.functions.get(name)

    def grid_names(self) -> list[str]:
        """Return the names that `grid` takes."""
        if self._snapshot is not None:
            return self._snapshot.grid_names()
        return [name for name in grids.grid_names(self.solution) if self._has_controls or name != "control"]

    def grid(self, name: str, frame: int = -1) -> Grid:
        """Return this rank's piece of a named grid, with any errors and indicators as fields on its cells.

        Args:
            name: One of `grid_names`.
            frame: The number of a frame. It is ignored for a grid that does not vary.
        """
        if self._snapshot is None and name not in self._prepared:
            make_room(self.comm)  # which may set these very fields aside
        if self._snapshot is not None:
            return self._snapshot.grid(name, frame)
        with undisturbed():
            if name == "mesh":
                return grids.mesh_grid(self.solution.formulation, self._cell_fields())
            if name in self._prepared:
                return self._prepared[name](self._frames.at(frame))
            varies = self.varies(name)
            solution = self._frames.at(frame if varies else -1)
            with solution.formulation.assembler.keeping_no_forms():
                frame_grid = grids.prepare_grid(name, solution, self.recovered)
            if varies and are_free(self.comm, AMPLE):
                self._prepared[name] = frame_grid
            return frame_grid(solution)

    def _cell_fields(self) -> dict[str, Array]:
        """Return any errors and indicators on the owned cells, by the names of their arrays."""
        cell_fields = {f"error_{key}": np.sqrt(values) for key, values in self.squared_errors.items()}
        if self.squared_indicators:
            cell_fields["indicators"] = np.sqrt(self.indicators)
            cell_fields |= {f"indicator_{key}": np.sqrt(values) for key, values in self.squared_indicators.items()}
        return cell_fields

    def control_tables(self, frame: int = -1) -> dict[str, dict[str, Array]]:
        """Return this rank's rows of each control's table, as columns by their headings."""
        if self._snapshot is not None:
            return self._snapshot.control_tables(frame)
        if not self._has_controls:
            return {}
        with undisturbed():
            controls = grids.control_grids(self._frames.at(frame))
        return {name: grids.control_table(control) for name, control in controls.items()}

    def problem_text(self, folder: Path | None) -> str:
        """Return the problem as a TOML file that is to lie in `folder`, or for None in the working directory."""
        if self._snapshot is not None:
            return self._snapshot.problem_text(folder)
        return self.problem.to_toml(folder)


def live_fields_of(result: Result) -> LiveFields:
    """Return the fields behind a result that this process has solved, and not loaded from a folder."""
    fields = result._fields
    assert isinstance(fields, LiveFields)
    return fields
