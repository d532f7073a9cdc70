"""Minimising with bounds on the state.

The interior point method finds the contact set, where the state is at a bound. Active-set steps then hold those nodes
there by stiff springs, each loaded with its node's multiplier, which is updated until no spring is stretched.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcp.errors import SolverError, warn
from dcp.linalg.arena import scratch
from dcp.linalg.matrices import add, dot, times
from dcp.model.constraints import Projection
from dcp.model.state_bounds import ACCURACY, StateBounds
from dcp.parallel import Array, largest, total
from dcp.progress import phase
from dcp.solvers.quadratic.active_sets import ActiveSets, Progress
from dcp.solvers.quadratic.interior_point import FaceSolvers, PathPoint, central_path
from dcp.solvers.quadratic.newton import first_guess, quadratic_model, with_further_terms
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, Start, System

_FIRST_GAP, _GAP_RATIO, _LAST_GAP = 1e-8, 1e-2, 1e-12
"""Active-set steps are tried at the first gap, and each time it has shrunk by the ratio. The last is an answer too."""
_STALL = 6
"""Steps in which a small gap has not halved. Round-off then holds it."""
_STRETCH = 1e-8
"""The share of the state's range by which the largest multiplier would stretch a spring."""
_TRIAL_STEPS = 6
_NEGLIGIBLE = 1e-7
"""The share of the multipliers' sum that may have the wrong sign."""
_FAR = 1e6
"""Controls that are this many times larger than the problem's scales count as none."""


@dataclass
class Contact:
    """Solves a system whose state has bounds."""

    system: System
    bounds: StateBounds
    face_solver: FaceSolvers
    adjoint_of: Callable[[Array], Array]
    """Solves with Aᵀ."""
    tolerance: float
    effort: IterationCounts

    def minimize(self, start: Start) -> tuple[Iterate, Projection]:
        """Return the optimum, and the controls' constraints that are active there. The start needs a state."""
        first = self._quadratic(start.near, Progress(start.near, first_guess(self.system, start)))
        return with_further_terms(self.system, first, self._quadratic, self.tolerance, self.effort)

    @scratch()
    def _quadratic(self, at: Iterate | None, last: Progress) -> Progress:
        """Minimise the `quadratic_model` at a point. The contact set of the `last` progress is tried first."""
        system, cost, near = self.system, quadratic_model(self.system, at), last.iterate
        assert near is not None
        known = near.multipliers
        if known is not None and (progress := self._finish(cost, last, np.sign(known), _TRIAL_STEPS // 2)).settled:
            return progress
        due, reach, gaps = _FIRST_GAP, self._reach(near), []
        for point in central_path(system, cost, self.face_solver, self.effort, near.u, near):
            if point.length < 0.1 or point.gap > 1e3:
                self._refuse_if_infeasible(point, reach)
            gaps.append(point.gap)
            stalled = len(gaps) > _STALL and gaps[-_STALL] < min(_FIRST_GAP, 2 * point.gap)
            if (point.gap <= due or stalled) and point.state is not None:
                start_there, contact = Progress(point.iterate, point.guess), point.state.sides()
                if (progress := self._finish(cost, start_there, contact, _TRIAL_STEPS)).settled:
                    return progress
                if (point.gap <= _LAST_GAP or stalled) and (progress := self._stay(cost, point)).settled:
                    return progress
                due = _GAP_RATIO * point.gap
            if stalled or not point.gap > 1e-6 * _LAST_GAP:
                break
        raise SolverError(
            "the nodes at which the state meets its bounds did not settle. "
            "The bounds may leave the controls hardly any room: widen them, or raise alpha."
        )

    @scratch()
    @phase("contact set")
    def _sprung(self, cost: Quadratic, start: Progress, stiffness: Array, ends: Array, loads: Array) -> Progress:
        """Minimise with a spring at each node, whose force is its load plus stiffness (value − end)."""
        system, nodes = self.system, self.bounds.nodes
        model = replace(cost, M=add(cost.M, nodes.matrix(stiffness)), d=cost.d + nodes.load(stiffness * ends - loads))
        solver = ActiveSets(system, model, self.face_solver(system, model), self.effort)
        found = solver.minimize(start, min(self.tolerance, 1e-8), _TRIAL_STEPS, trusted=True)
        assert found.iterate is not None
        forces = loads + stiffness * (nodes.values(found.iterate.y) - ends)
        return found._replace(iterate=replace(found.iterate, multipliers=forces))

    def _finish(self, cost: Quadratic, progress: Progress, contact: Array, steps: int) -> Progress:
        """Take active-set steps from a guess at the contact set, which is -1 at the lower bound and +1 at the upper."""
        bounds, comm, (multipliers, values) = self.bounds, self.system.comm, self._at_nodes(progress)
        stiffness, fewest = bounds.stiffness(values, multipliers, _STRETCH), np.inf
        for _ in range(steps):
            held, ends = contact != 0, bounds.ends(contact)
            if not (progress := self._sprung(cost, progress, stiffness * held, ends, multipliers * held)).settled:
                break
            multipliers, values = self._at_nodes(progress)
            # A spring's force has the state's error in it, magnified. The adjoint equation gives it without.
            if bounds.nodes.are_unknowns and (at := progress.iterate):
                reactions = self.system.A.times(at.z, transpose=True) - times(cost.M, at.y) + cost.d
                multipliers[:] = held * bounds.nodes.values(reactions)
            allowed, sizes = ACCURACY * bounds.range_of(values), np.abs(multipliers)
            pulling = (contact * multipliers < 0) & (bounds.lower < bounds.upper)
            beyond = np.where(held, values - ends, bounds.excess(values))
            multipliers[pulling] = 0
            changes = total(comm, pulling | (~held & (np.abs(beyond) > allowed)))
            signs_hold = total(comm, sizes[pulling]) <= _NEGLIGIBLE * total(comm, sizes)
            if largest(comm, np.abs(beyond)) <= allowed and signs_hold:
                return progress
            if not stiffness or changes > 2 * fewest + 4:
                break
            contact = np.where(held, contact * ~pulling, np.sign(beyond) * (np.abs(beyond) > allowed))
            fewest = min(fewest, changes)
        return progress._replace(settled=False)

    def _stay(self, cost: Quadratic, point: PathPoint) -> Progress:
        """Stay at a point far along the path, held by its own springs, and settle only the controls' active set.

        Active-set steps can fail where the bounds at neighbouring nodes nearly repeat each other, as with rda.
        """
        assert point.state is not None
        multipliers, values = self._at_nodes(start := Progress(point.iterate, point.guess))
        found = self._sprung(cost, start, point.state.stiffness(), values, multipliers)
        multipliers, values = self._at_nodes(found)
        multipliers[np.abs(multipliers) < _NEGLIGIBLE * largest(self.system.comm, np.abs(multipliers))] = 0
        held = largest(self.system.comm, np.abs(self.bounds.excess(values))) <= ACCURACY * self.bounds.range_of(values)
        if found.settled and held and point.gap**0.5 > 100 * self.tolerance:
            warn(f"the contact set is ambiguous, so the control is accurate only to about {point.gap**0.5:.0e}.")
        return found._replace(settled=found.settled and held)

    def _at_nodes(self, progress: Progress) -> tuple[Array, Array]:
        """Return the multipliers, which are not copied, and the state's values at its nodes."""
        assert progress.iterate is not None and progress.iterate.multipliers is not None
        return progress.iterate.multipliers, self.bounds.nodes.values(progress.iterate.y)

    def _reach(self, near: Iterate) -> float:
        """Return a norm that is far beyond the controls', and beyond that of any which move the state by its size."""
        system = self.system
        state = system.control_scale(near.y) + system.control_scale(0 * near.y + self.bounds.violation(near.y))
        return _FAR * (system.norm(near.u) + state * (1 + 1 / (system.physics.response or 1)))

    def _refuse_if_infeasible(self, point: PathPoint, reach: float) -> None:
        """Raise `Infeasible` if no admissible control within `reach` meets even the multipliers' mean of the bounds.

        That mean is linear in the controls. Its least value is bounded below by that of it plus a small squared norm.
        """
        system, bounds, comm, at = self.system, self.bounds, self.system.comm, point.iterate
        assert at.multipliers is not None
        shares = at.multipliers / (total(comm, np.abs(at.multipliers)) or 1.0)
        w = self.adjoint_of(bounds.nodes.load(shares))
        slope = times(system.B, w, transpose=True)
        uncontrolled = dot(comm, w, system.f) - dot(comm, shares, bounds.ends(shares))
        mean = uncontrolled + dot(comm, slope, at.u)
        if reach and mean > ACCURACY * bounds.range_of(bounds.nodes.values(at.y)):
            weights = system.metric.weights * mean / (10 * reach**2)
            best = system.constraints.without_l1.project(-slope / weights, weights).u
            if uncontrolled + dot(comm, slope + weights * best / 2, best) > mean / 20:
                raise bounds.nodes.infeasible(shares)
