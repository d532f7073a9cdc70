"""What the solvers are told of each control, and where they start."""

import itertools
from collections.abc import Sequence

import numpy as np

from dcp.discretize.controls.metric import MetricBlock
from dcp.discretize.controls.present_values import start_of
from dcp.discretize.formulation import Formulation
from dcp.linalg.rows import own_diagonal
from dcp.model.controls import Member
from dcp.parallel import Array


def members_of(
    formulation: Formulation, blocks: Sequence[MetricBlock], costs_at_zero: Sequence[float]
) -> tuple[Member, ...]:
    """Return a `Member` for each control, given each one's block of the inner product and its cost at 0."""
    schedule = formulation.schedule
    ends = itertools.pairwise(itertools.accumulate(schedule.sizes, initial=0))
    members = []
    for number, (spec, pair) in enumerate(zip(formulation.spec.controls, ends, strict=True)):
        member = Member(
            name=spec.name,
            entries=slice(*pair),
            alpha=spec.weight,
            is_fitted=spec.is_fitted,
            is_number=spec.is_number,
            is_parameter=spec.table.kind == "parameter",
            durations=schedule.durations[number],
            masses_in_space=own_diagonal(formulation.domain.comm, blocks[number].mass),
            cost_at_zero=costs_at_zero[number],
        )
        members.append(member)
    return tuple(members)


def start_at_all_times(formulation: Formulation) -> Array | None:
    """Return all controls' unknowns with each unknown's start, and 0 for the others; None if there is no unknown."""
    unknowns = formulation.data.unknowns.all
    if not unknowns:
        return None
    schedule = formulation.schedule
    u = np.zeros(schedule.size)
    for each in unknowns:
        control = formulation.controls[each.number]
        data = control.data
        copies = schedule.split(u)[each.number]
        copies[:] = start_of(control)
        times = schedule.times[each.number]
        if times is not None and formulation.clock.moves(data.start, data.reference, data.lower, data.upper):
            for copy, time in zip(copies, times, strict=True):
                with formulation.clock.at(time):
                    copy[:] = start_of(control)
    return u
