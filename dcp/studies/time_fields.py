"""The fields of a finished solve in time, frame by frame."""

from dcp.discretize.trajectory import Trajectory
from dcp.evaluate import grids
from dcp.evaluate.over_time import errors_over_time
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.problem.model import Problem
from dcp.studies.live_fields import LiveFields


class TimeFields(LiveFields):
    """The fields of a solve in time.

    `solution` and the functions are those at the end. Another frame's grids are made on demand, collectively.
    """

    def __init__(self, problem: Problem, trajectory: Trajectory) -> None:
        super().__init__(problem, trajectory.solution(-1))
        self.trajectory, self.times = trajectory, trajectory.times
        self._shown = LiveFields(problem, trajectory.solution(-1))
        self._shown.recovered = self.recovered = None

    def measure_errors(self) -> dict[str, Array]:
        return errors_over_time(self.trajectory)

    def varies(self, name: str) -> bool:
        if control := grids.control_grids(self.solution).get(name):
            return control.space.data.spec.varies
        final = self.solution.formulation.data.final
        return name != "mesh" and not (final and name == f"observations.{final.spec.name}")

    def _at(self, frame: int) -> LiveFields:
        """Return one frame's fields, in functions that the next call changes."""
        self._shown.solution = self.trajectory.solution(frame, self._shown.solution)
        self._shown.squared_errors = self.squared_errors
        return self._shown

    def grid(self, name: str, frame: int = -1) -> Grid:
        return self._at(frame if self.varies(name) else -1).grid(name)

    def control_tables(self, frame: int = -1) -> dict[str, dict[str, Array]]:
        tables = self._at(frame).control_tables()
        return {name: {key: column.copy() for key, column in table.items()} for name, table in tables.items()}
