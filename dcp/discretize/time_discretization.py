"""From a problem in time and a mesh to the system that the optimisers take, whose state the sweeps have eliminated."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcp.discretize.cautions import warn_of_doubtful_choices, warn_of_growth
from dcp.discretize.controls.bounds import constraints_of
from dcp.discretize.controls.metric import control_metric
from dcp.discretize.controls.state_feedback import state_feedback
from dcp.discretize.cost_terms import state_terms
from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import same_matrices
from dcp.discretize.observations.tracking import target_squares, tracking_load
from dcp.discretize.physics import physics_of
from dcp.discretize.terms_in_time import ControlTermsInTime, StateTermsInTime
from dcp.discretize.time_matrices import TimeMatrices
from dcp.mesh.domain import Domain
from dcp.parallel import Array, total
from dcp.problem.model import Problem, spec_of
from dcp.solvers.quadratic.planning import expected_solves, state_accuracy
from dcp.solvers.system import Physics, System, costs_by_unknown, trajectory_size
from dcp.time_stepping.sweeps import Evolution, Packed

_FEEDBACK_FROM = 2.0
"""The reduced Hessian's condition number from which a second factorisation pays."""
_SAMPLES = 5
"""The times at which gains and weights that change are looked at, to guess the problem's scales."""


class TimeDiscretization:
    """A problem's matrices and loads at all nodes. Close it after use, unless a later one has taken its matrices."""

    def __init__(self, problem: Problem, domain: Domain, earlier: "TimeDiscretization | None" = None) -> None:
        """Take over the matrices of an `earlier` one on the same domain if they are the same. That ends its use."""
        self.formulation = formulation = Formulation(problem, domain)
        self.constraints, self.fixed = constraints_of(formulation)
        reusable = earlier.matrices if earlier and same_matrices(earlier.formulation, formulation) else None
        self.matrices: TimeMatrices = reusable or TimeMatrices(formulation)
        self.sweeps, self.schedule = self.matrices.sweeps, self.matrices.sweeps.schedule
        try:
            warn_of_doubtful_choices(formulation, self.matrices.coefficients, self.matrices.peclet)
            warn_of_growth(self.matrices.growth, self.schedule.grid.end, self.schedule.grid.steps)
            self._terms = state_terms(formulation, self.matrices.nodes[0].unknowns)
            self.taken_out: list[Packed] = []
            """At each node, the load's entries that the sweeps do not see, but the flux and the reactions need."""
            self.target_squares: list[dict[str, float]] = []
            self.evolution = self._evolution()
            self.r, self.reference_costs = self._references()
            self.physics = self._physics()
            self.matrices.system_arena.close()
            with self.matrices.system_arena.active():
                self.metric = control_metric(formulation.controls, self.matrices.nodes[0].metric_blocks, self.schedule)
                stiff = self.physics.response**2 > _FEEDBACK_FROM
                self._feedback = state_feedback(formulation, self.matrices.nodes[0].unknowns) if stiff else None
        except BaseException:
            if reusable is None:
                self.close()
            raise
        self.sweeps.solvers.tolerance = state_accuracy(formulation.settings.solver.tolerance, self.physics.response)
        terms = self._terms
        self.state_term = StateTermsInTime(formulation, self.evolution, terms) if terms and not terms.linear else None
        has_term = formulation.settings.cost.control_term is not None
        self.control_term = ControlTermsInTime(formulation, self.constraints) if has_term else None

    def close(self) -> None:
        self.matrices.close()

    def _evolution(self) -> Evolution:
        """Assemble the loads, once for all sweeps. One that cannot have changed is shared with the node before."""
        formulation, grid, moving = self.formulation, self.schedule.grid, self.formulation.data.moving
        f, d, constants = list[Packed](), list[Packed](), list[float]()
        terms = self._terms if self._terms is not None and self._terms.linear else None

        def assemble(node: int) -> None:
            unknowns = self.matrices.nodes[node].unknowns
            if node <= grid.per_step or moving.loads or moving.operator:
                load = formulation.load()
                if impulse := grid.impulse(node):
                    load = load + impulse * formulation.assembled(formulation.initial_loads())
                f.append(Packed(unknowns.load(load, formulation.data, formulation.assembler)))
                self.taken_out.append(Packed(unknowns.taken_out(load)))
            else:
                f.append(f[-1])
                self.taken_out.append(self.taken_out[-1])
            if not node or moving.targets or moving.weights or terms:
                self.target_squares.append(target_squares(formulation))
                load, constant = tracking_load(formulation, self.target_squares[-1])
                load = unknowns.gradient(load)
                if terms:
                    load, constant = load - terms.finite_gradient(0 * load), constant + terms.value(0 * load)
                d.append(Packed(load))
                constants.append(constant)
            else:
                self.target_squares.append(self.target_squares[-1])
                d.append(d[-1])
                constants.append(constants[-1])
            formulation.require_finite(f[-1].values, d[-1].values, constants[-1])

        formulation.at_nodes_in_time("Assembling", assemble)
        final, constant = tracking_load(formulation, target_squares(formulation, final=True), final=True)
        formulation.require_finite(final, constant)
        constant += grid.weight * sum(constants)
        return Evolution(self.sweeps, f, d, self.matrices.nodes[0].unknowns.gradient(final), constant)

    def _references(self) -> tuple[Array, list[float]]:
        """Return r, and what each control costs where it is 0."""
        formulation, schedule, r = self.formulation, self.schedule, np.zeros(self.schedule.size)
        costs, blocks = np.zeros(len(formulation.controls)), self.matrices.nodes[0].metric_blocks
        shares = np.array(schedule.shares)

        def assemble() -> list[tuple[Array, float]]:
            references = list(map(formulation.reference_load, formulation.controls, blocks))
            formulation.require_finite(*(each for pair in references for each in pair))
            return references

        def add(node: int, references: list[tuple[Array, float]]) -> None:
            loads, own_costs = zip(*references, strict=True)
            if any(own_costs):
                r[schedule.places(node)] += np.concatenate([w * load for w, load in zip(shares, loads, strict=True)])
                costs[:] += shares * own_costs

        if formulation.clock.moves(*(control.reference for control in formulation.data.controls)):
            formulation.at_nodes_in_time("Assembling", lambda node: add(node, assemble()))
        else:
            unchanging = assemble()
            for node in range(schedule.grid.count):
                add(node, unchanging)
        return r, costs.tolist()

    def _physics(self) -> Physics:
        """Return the problem's scales. Each control's response is the largest of a few times."""
        formulation, matrices, moving = self.formulation, self.matrices, self.formulation.data.moving
        count = self.schedule.grid.count
        stride = math.ceil(count / _SAMPLES) if moving.gains or moving.weights else count
        found = []
        for node in range(0, count, stride):
            formulation.clock.set_node(node)
            found.append(physics_of(formulation, matrices.nodes[0], matrices.coefficients, matrices.peclet))
        formulation.clock.set_node(0)
        return replace(
            found[0],
            distributed=False,
            constants=found[0].constants and max(self.schedule.copies) == 1,
            responses=tuple(map(max, zip(*(each.responses for each in found), strict=True))),
        )

    @cached_property
    def system(self) -> System:
        """The problem in the controls alone. Making it takes two sweeps, for the cost and its gradient at 0."""
        matrices, evolution, zero = self.matrices, self.evolution, np.zeros(self.schedule.size)
        if evolution.drives(zero):
            states = self.sweeps.states(zero, evolution.f)
        else:
            states = np.broadcast_to(0.0, (len(evolution.f), evolution.f[0].size))
        system = System(
            comm=self.sweeps.comm,
            A=matrices.eliminated,
            B=matrices.identity,
            B_gradient=matrices.identity,
            f=zero,
            M=matrices.hessian,
            d=-self.sweeps.gradient(*evolution.derivatives(states)),
            metric=self.metric,
            r=self.r,
            constant=evolution.misfit(states) + sum(self.reference_costs),
            constraints=self.constraints,
            physics=replace(self.physics, observed_at_controls=self._feedback is not None),
            state_term=self.state_term,
            control_term=self.control_term,
            sweeps=self.sweeps,
            feedback=self._feedback,
            eliminated_size=trajectory_size(self.sweeps, states),
        )
        if matrices.curves is not None and max(self.schedule.copies) > 1:
            matrices.curves.expect(expected_solves(system, "reduced", 1))
        return system

    def control_costs(self, u: Array) -> list[float]:
        """Return what each control costs, without cost.control_term."""
        costs = costs_by_unknown(self.metric, self.r, self.constraints, u)
        pairs = zip(self.reference_costs, self.schedule.split(costs), strict=True)
        return [at_zero + total(self.sweeps.comm, own) for at_zero, own in pairs]

    def cost(self, u: Array, states: Array) -> float:
        """Return J for these controls and their trajectory. No adjoint enters it."""
        terms = sum(term.value(u) for term in (self.state_term, self.control_term) if term)
        return self.evolution.misfit(states) + sum(self.control_costs(u)) + terms

    def further_terms(self, u: Array) -> float:
        """Return the sum of cost.state_term, cost.boundary_term and cost.control_term. The first two take a sweep."""
        in_state = StateTermsInTime(self.formulation, self.evolution, self._terms).value(u) if self._terms else 0.0
        in_controls = self.control_term.value(u) if self.control_term else 0.0
        return in_state + in_controls

    def state_derivative(self, states: Array, node: int) -> Array | float:
        """Return the derivative of the cost's terms that are not quadratic in the state, at one node."""
        if self.state_term is None:
            return 0.0
        self.formulation.clock.set_node(node)
        return self.state_term.terms.gradient(states[node])


type Discretized = Discretization | TimeDiscretization


def discretized(problem: Problem, domain: Domain, earlier: Discretized | None = None) -> Discretized:
    """Return the discretisation of either kind of problem, with the matrices of an `earlier` one if they serve."""
    if spec_of(problem).settings.time is None:
        return Discretization(problem, domain, earlier if isinstance(earlier, Discretization) else None)
    return TimeDiscretization(problem, domain, earlier if isinstance(earlier, TimeDiscretization) else None)
