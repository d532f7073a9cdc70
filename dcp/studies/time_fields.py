"""The fields of a finished solve in time, frame by frame."""

from dcp.discretize.solution import Solution
from dcp.discretize.trajectory import Trajectory
from dcp.evaluate import grids
from dcp.evaluate.figures.over_time import errors_over_time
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
        self._shown = trajectory.solution(-1)
        self.recovered = None

    def measure_errors(self) -> dict[str, Array]:
        return errors_over_time(self.trajectory)

    def _varies(self, name: str) -> bool:
        if control := grids.control_grids(self.solution).get(name):
            return control.space.data.spec.varies
        final = self.solution.formulation.data.final
        return name != "mesh" and not (final and name == f"observations.{final.spec.name}")

    def _solution_at(self, frame: int) -> Solution:
        """Return one frame's solution, in functions that the next call changes."""
        self._shown = self.trajectory.solution(frame, self._shown)
        return self._shown
