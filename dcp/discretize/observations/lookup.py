"""Finding the class of an observation, by the name of its module in this folder."""

from importlib import import_module

from dcp.assembly.measures import Part
from dcp.binding.observation import Observation
from dcp.binding.problem_data import ProblemData
from dcp.problem.specification import ObservationSpec


def make_observation(spec: ObservationSpec, part: Part | None, data: ProblemData) -> Observation:
    """Return an observation on one mesh. Its class is the `KIND` of the module that `spec.module` names.

    The kinds are found by name, as plug-ins are, so that no list of them can be incomplete.

    Args:
        part: The cells or the boundary that the observation names; None if it is at points.
        data: The problem's data, which are still being bound.
    """
    kind: type[Observation] = import_module(f"{__package__}.{spec.module}").KIND
    return kind(spec, part, data)
