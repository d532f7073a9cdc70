"""From an optimum of all load cases to a level's figures and fields."""

from collections.abc import Iterator, Mapping
from functools import cached_property

from dcp.discretize.cases import DiscreteCases, in_case
from dcp.discretize.trajectory import Trajectory
from dcp.evaluate.estimators.goals import estimate_goal
from dcp.levels import Level
from dcp.model.settings import SolverSettings
from dcp.parallel import Array, total
from dcp.problem.model import Problem, cases_of, spec_of
from dcp.solvers.optimizer import Optimizer
from dcp.solvers.optimum import Optimum
from dcp.solvers.uncertainty.covariance import Uncertainty
from dcp.studies.case_levels import joined_level
from dcp.studies.doubts import doubts_about
from dcp.studies.level_figures import add_errors, add_goal_estimate, add_residual_estimate, level_of
from dcp.studies.live_fields import LiveFields
from dcp.studies.solved import Solved


def fields_of(problem: Problem, cases: DiscreteCases, optimum: Optimum, uncertainty: Uncertainty | None) -> Solved:
    """Return each case's functions at an optimum of the joint model, which must have its state.

    Args:
        problem: The problem as the user stated it.
    """
    joint = cases.joint
    parts = zip(joint.points(optimum.iterate), joint.active_sets(optimum.constraints), strict=True)
    fields = {}
    for number, (case, (at, active)) in enumerate(zip(cases_of(problem), parts, strict=True)):
        errors = None if uncertainty is None else uncertainty.standard_errors[joint.layout.places[number].controls]
        fields[spec_of(case).case] = LiveFields(case, Trajectory(cases.all[number], at, active, errors))
    return Solved(problem, fields)


def measure(cases: DiscreteCases, settings: SolverSettings, optimum: Optimum, solved: Solved, optimized: bool) -> Level:
    """Return a solution's figures, with its errors.

    Args:
        solved: The solution's fields. They get the errors of each cell, and the warnings.
        optimized: Whether the controls are optimal ones, and not given.
    """
    linearization = cases.model.equation.linear_part
    counts = linearization.take_counts()
    points = cases.joint.points(optimum.iterate)
    levels = {}
    doubts = {}
    idle = _IdleStates(cases, settings)
    for number, (name, fields) in enumerate(solved.cases.items()):
        discretization = cases.all[number]
        own = optimum._replace(iterate=points[number])
        with in_case(name):
            level = levels[name] = level_of(discretization, settings, own, fields.trajectory, idle.of_case(number))
            add_errors(level, fields)
            held = fields.trajectory.held if optimized else None
            doubts[name] = doubts_about(level, fields.trajectory, discretization.matrices.unknowns, held)
    linearization.take_counts()  # measuring counts for no level
    solved.doubts = _naming_their_cases(doubts)
    named = {name: each for name, each in levels.items() if name is not None}
    if named:
        control_term = sum(term.value(points[0].u) for term in cases.first.model.control_terms)
        level = joined_level(cases.spec, named, float(control_term))
    level["iterations"] |= counts
    states = sum(each.formulation.nodes.count * each.matrices.nodes[0].A.sizes[-1] for each in cases.all)
    controls = sum(entry.entries.stop - entry.entries.start for entry in cases.joint.layout.entries)
    level["unknowns"] = int(total(cases.model.comm, 2 * states + controls))
    return level


class _IdleStates:
    """The cases' states without control. None is solved for before it is asked for."""

    def __init__(self, cases: DiscreteCases, settings: SolverSettings) -> None:
        self._cases = cases
        self._options = settings.solve_options(settings.forward_accuracy)

    def of_case(self, number: int) -> Iterator[Array]:
        """Yield a case's state at each node. Steady, linear cases are solved together, which takes fewer solves."""
        model = self._cases.all[number].model
        if len(self._cases.all) > 1 and self._cases.model.equation.linear and not model.equation.linear_part.in_time:
            yield self._of_all[self._cases.joint.layout.places[number].state]
        else:
            yield from model.states_by_node(model.controls.idle, self._options)

    @cached_property
    def _of_all(self) -> Array:
        model = self._cases.model
        return model.state_of(model.controls.idle, self._options)


def _naming_their_cases(doubts: Mapping[str | None, list[str]]) -> list[str]:
    """Return all cases' warnings. One that every case gives names none."""
    common = set.intersection(*map(set, doubts.values()))
    named = (doubt if doubt in common else f"cases.{name}: {doubt}" for name, own in doubts.items() for doubt in own)
    return list(dict.fromkeys(named))


def add_estimate(
    level: Level, cases: DiscreteCases, optimizer: Optimizer, settings: SolverSettings, optimum: Optimum, solved: Solved
) -> None:
    """Add the estimate for the problem's goal to a level. Each case's fields get the indicators of all together.

    Args:
        optimizer: The one that found the optimum.
    """
    if cases.spec.settings.adapt.goal == "residual":
        add_residual_estimate(level, cases.first, solved.first)
        return
    searched = [control.alpha is None for control in spec_of(solved.problem).controls]
    estimate = estimate_goal(cases, optimizer, settings, optimum, searched)
    add_goal_estimate(level, estimate, solved.first)
    solved.share_of_time = estimate.in_time
    for fields in solved.cases.values():
        fields.squared_indicators = solved.first.squared_indicators
