"""The fields of a solved level, for each of its load cases."""

from collections.abc import Mapping
from pathlib import Path

from dcp.discretize.formulation import Formulation
from dcp.evaluate.estimators.goals import ShareOfTime
from dcp.linalg.communicators import offer_to_set_aside
from dcp.problem.model import Problem, cases_of, files_of
from dcp.results.cases import SharedFields, StatedProblem
from dcp.results.contents import Summary
from dcp.results.fields import Fields
from dcp.results.result import Result
from dcp.studies.live_fields import LiveFields


class Solved:
    """What a level leaves beside its figures.

    Args:
        problem: The problem as the user stated it.
        cases: The fields of each case by its name. A problem without cases has the one name None.
    """

    def __init__(self, problem: Problem, cases: Mapping[str | None, LiveFields]) -> None:
        self.problem = problem
        self.cases = dict(cases)
        self.first = next(iter(cases.values()))
        self.doubts: list[str] = []
        """The warnings of what the mesh and the time steps do not resolve."""
        self.share_of_time: ShareOfTime | None = None
        """What the steps add to the estimate, if there is one and the problem is in time."""
        self.inputs = files_of(problem)

    @property
    def formulation(self) -> Formulation:
        """The first case's. All have its mesh, its regions and its method."""
        return self.first.solution.formulation

    @property
    def inputs(self) -> list[Path]:
        """The files and folders that the level was made from."""
        return self.first.inputs

    @inputs.setter
    def inputs(self, files: list[Path]) -> None:
        for fields in self.cases.values():
            fields.inputs = files

    def restate(self, problem: Problem) -> None:
        """Have another problem saved with the result than the one that was solved in its place."""
        self.problem = problem
        for fields, case in zip(self.cases.values(), cases_of(problem), strict=True):
            fields.problem = case

    def fields(self, summary: Summary) -> Fields:
        """Return the fields of a result whose last level this is."""
        named = {name: fields for name, fields in self.cases.items() if name is not None}
        if not named:
            return self.first
        return SharedFields(summary, named, StatedProblem(self.problem.to_toml(), self.inputs))


def set_aside_when_needed(fields: Mapping[str | None, LiveFields]) -> None:
    """Let the fields of each case give up their DOLFINx objects once MPI runs out of communicators."""
    for each in fields.values():
        offer_to_set_aside(each.comm, each)


def live_cases_of(result: Result) -> dict[str | None, LiveFields]:
    """Return each case's fields behind a result that this process has solved, and not loaded from a folder."""
    fields = result._fields
    cases = fields.cases if isinstance(fields, SharedFields) else {None: fields}
    return {name: each for name, each in cases.items() if isinstance(each, LiveFields)}
