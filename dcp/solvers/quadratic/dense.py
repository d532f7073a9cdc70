"""A few constant controls: one state solve for each, and then a small dense problem, the same on every rank."""

import numpy as np

from dcp.errors import InputError
from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import diagonal, times
from dcp.model.constraints import Projection
from dcp.model.state_bounds import ACCURACY, StateBounds
from dcp.parallel import Array, Comm, combined, offsets, totals
from dcp.progress import report_step
from dcp.solvers.quadratic.active_sets import Progress
from dcp.solvers.quadratic.newton import quadratic_model, with_further_terms
from dcp.solvers.quadratic.small_program import Contradiction, SmallProgram
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, Start, System

_MAX_STEPS = 6
"""Each step after the first mends the round-off of the dense Hessian."""


def suits_dense(system: System) -> bool:
    """Tell whether the dense solver can take this system."""
    return system.physics.constants and system.exact_gradient


class Responses:
    """The state that each control causes by itself. It depends on no load, bound or alpha."""

    def __init__(self, system: System, state: Solver, error: float) -> None:
        """`error` is that of the solver's states, relative to their size."""
        if not suits_dense(system):
            needs = "constant and steady" if system.sweeps else "constant, and the exact gradient"
            raise InputError(f'solver.algorithm: "dense" needs controls that are all {needs}.')
        self.A, self.B, self.error, starts = system.A, system.B, error, offsets(system.comm, len(system.r))
        self.owned = slice(*starts[system.comm.rank : system.comm.rank + 2])
        self.states = np.empty((starts[-1], len(system.f)))
        """One row for each control, with this rank's entries."""
        for i, unit in enumerate(np.eye(starts[-1])):
            poll()
            report_step("response to control", i + 1)
            self.states[i] = state.solve(times(system.B, unit[self.owned]))

    def serve(self, system: System, accuracy: float) -> bool:
        """Tell whether these are the system's, and nearly so accurate. A smaller alpha asks for more."""
        return self.A is system.A and self.B is system.B and self.error <= 10 * accuracy


def minimize_densely(
    system: System, state: Solver, responses: Responses, tolerance: float, start: Start | None, effort: IterationCounts
) -> tuple[Iterate, Projection]:
    """Return the optimum, and the constraints that are active there. A cost that is not convex falls from `start`."""
    first = _whole(system.comm, system.admissible(start))
    uncontrolled = state.solve(system.f)
    nodes = _WorstNodes(system.state_bounds, responses.states, uncontrolled) if system.state_bounds else None

    def minimize(at: Iterate | None, _: Progress | None) -> Progress:
        with scratch():
            cost = quadratic_model(system, at)
            u, gradient, forces = _minimizer(system, cost, responses, uncontrolled, nodes, first, tolerance, effort)
            y = uncontrolled + u @ responses.states
            multipliers = nodes.multipliers(forces) if nodes else None
            held = nodes.bounds.nodes.load(multipliers) if nodes and multipliers is not None else 0
            z = state.solve(times(cost.M, y) - cost.d + held, transpose=True)
            u, gradient, curvature = u[responses.owned], gradient[responses.owned], diagonal(cost.H)
        active = system.constraints.project(u - gradient / curvature, curvature)
        return Progress(Iterate(u, y, z, multipliers), active, True)

    return with_further_terms(system, minimize(None, None), minimize, tolerance, effort)


def _whole(comm: Comm, owned: Array) -> Array:
    return np.concatenate(comm.allgather(owned))


class _WorstNodes:
    """Those of the state's bounds that a solution has broken most, as inequalities rows u ≤ limits for the controls."""

    def __init__(self, bounds: StateBounds, states: Array, uncontrolled: Array) -> None:
        self.bounds, self.uncontrolled = bounds, bounds.nodes.values(uncontrolled)
        self.responses = np.array([bounds.nodes.values(each) for each in states])
        self.rows, self.limits = np.empty((0, len(states))), np.empty(0)
        self.places: list[tuple[int, int, float]] = []
        """For each row: the rank that has its node, the node, and +1 for an upper bound or -1 for a lower."""

    def add_worst(self, u: Array) -> bool:
        """Add the bound that these controls break most. Tell whether there was one."""
        comm, values = self.bounds.comm, self.uncontrolled + u @ self.responses
        excess, own = self.bounds.excess(values), (0.0, (comm.rank, 0, 0.0), u, 0.0)
        if len(excess) and (sign := np.sign(excess[node := np.argmax(np.abs(excess))])):
            end = (self.bounds.upper if sign > 0 else self.bounds.lower)[node]
            row, limit = sign * self.responses[:, node], sign * (end - self.uncontrolled[node])
            own = (abs(excess[node]), (comm.rank, int(node), sign), row, limit)
        size, place, row, limit = combined(comm, own, lambda *pair: max(pair, key=lambda each: each[0]))
        if size <= ACCURACY * self.bounds.range_of(values) / 10 or place in self.places:
            return False
        self.rows, self.limits = np.vstack([self.rows, row]), np.append(self.limits, limit)
        self.places.append(place)
        return True

    def multipliers(self, forces: Array) -> Array:
        """Return the rows' multipliers at the state's nodes."""
        result = np.zeros(len(self.uncontrolled))
        for (rank, node, sign), force in zip(self.places, forces, strict=True):
            if rank == self.bounds.comm.rank:
                result[node] += sign * force
        return result


def _minimizer(
    system: System,
    cost: Quadratic,
    responses: Responses,
    uncontrolled: Array,
    nodes: _WorstNodes | None,
    first: Array,
    tolerance: float,
    effort: IterationCounts,
) -> tuple[Array, Array, Array]:
    """Return all the controls that minimise a quadratic cost, its gradient there, and the nodes' multipliers.

    The gradient has the multipliers' share, and not the prices'.
    """
    comm, states, constraints = system.comm, responses.states, system.constraints
    prices = 0 * cost.r if constraints.l1_weights is None else constraints.l1_weights
    own, r, prices, lower, upper = (
        _whole(comm, each) for each in (diagonal(cost.H), cost.r, prices, *constraints.as_box())
    )
    hessian = totals(comm, np.array([states @ times(cost.M, each) for each in states])) + np.diag(own)
    program, u, change = SmallProgram(hessian, own, prices, lower, upper), np.clip(first, lower, upper), np.inf
    rows, forces = np.empty((0, len(u))), np.empty(0)
    for _ in range(_MAX_STEPS + 1):
        gradient = totals(comm, states @ (times(cost.M, uncontrolled + u @ states) - cost.d)) + own * u - r
        if change <= tolerance * (size := np.sqrt(own @ u**2)):
            break
        effort.newton += 1
        report_step("Newton", effort.newton, change=change / size if size and change < np.inf else None)
        while True:
            poll()
            rows = nodes.rows if nodes else rows
            try:
                new, forces = program.minimize(u, gradient, rows, nodes.limits if nodes else forces)
            except Contradiction as error:
                assert nodes is not None
                raise nodes.bounds.nodes.infeasible(nodes.multipliers(error.shares)) from None
            if nodes is None or not nodes.add_worst(new):
                break
        u, change = new, float(np.sqrt(own @ (new - u) ** 2))
    return u, gradient + forces @ rows, forces
