"""The warnings that depend on the mesh and the steps. A series gives only those of its finest levels."""

import re
from collections.abc import Iterable

from dcp.discretize.maps.unknown_map import UnknownMap
from dcp.discretize.solution import HeldControls
from dcp.discretize.trajectory import Trajectory
from dcp.errors import warn
from dcp.evaluate.figures.readings import poor_fits
from dcp.evaluate.resolution.dominant_convection import dominant_convection
from dcp.evaluate.resolution.dropped_readings import doubtful_readings
from dcp.evaluate.resolution.maximum_principle import broken_maximum_principle
from dcp.evaluate.resolution.passed_bounds import passed_bounds
from dcp.evaluate.resolution.passed_tables import passed_tables
from dcp.evaluate.resolution.runaway import runaway
from dcp.evaluate.resolution.unphysical_radiation import unphysical_radiation
from dcp.evaluate.resolution.unresolved_data import unresolved_data
from dcp.evaluate.resolution.weak_penalty import weak_penalty
from dcp.levels import Level

_FIGURE = re.compile(r"(?<![\w.])-?\d[\d.]*(e[-+]\d+)?")
"""Matches a number in a warning's text."""


def doubts_about(level: Level, trajectory: Trajectory, unknowns: UnknownMap, held: HeldControls | None) -> list[str]:
    """Return the warnings of what a level's mesh, steps and tables do not resolve. This is collective.

    Args:
        level: The figures of its solution.
        unknowns: The method's map from its unknowns to the coefficients.
        held: All its controls' unknowns with their bounds, or None if they were given and not optimised.
    """
    formulation = trajectory.formulation
    middle = (level["state"]["min"] + level["state"]["max"]) / 2
    doubts = [*unresolved_data(formulation, middle), *doubtful_readings(formulation), *passed_tables(trajectory, level)]
    if held is not None:
        doubts += passed_bounds(formulation, held)
        doubts += poor_fits(level)
    doubts += broken_maximum_principle(formulation, level)
    doubts += dominant_convection(trajectory)
    doubts += unphysical_radiation(trajectory, level)
    doubts += runaway(trajectory, level)
    doubts += weak_penalty(trajectory, unknowns)
    return doubts


def warn_of_doubts(doubts: Iterable[str]) -> None:
    """Issue each of these warnings. Of those that differ only in their numbers, as in a sweep, issue only the last."""
    last_of_each_kind = {_FIGURE.sub("", doubt): doubt for doubt in doubts}
    for doubt in last_of_each_kind.values():
        warn(doubt)
