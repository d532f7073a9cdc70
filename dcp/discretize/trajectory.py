"""A solution in time: the coefficients at every node, and their functions at one time."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from dcp.assembly.assembler import assign, function
from dcp.binding.control_kinds import INITIAL
from dcp.binding.equations import ControlValue, initial_value
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.nodal_dirichlet import at_nodes
from dcp.discretize.solution import ControlSolution, HeldControls, Solution
from dcp.discretize.time_discretization import TimeDiscretization
from dcp.forms.equation import Expr
from dcp.linalg.matrices import dot, times
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array
from dcp.solvers.verification import relative_residual
from dcp.time_stepping.sweeps import Packed


class Trajectory:
    """The state and the adjoint of some controls, from two sweeps. It holds no PETSc object.

    Its frames are the time 0, the nodes, and the end. Outside the nodes, the controls are those of the nearest one.
    """

    def __init__(self, discretization: TimeDiscretization, held: HeldControls) -> None:
        self.formulation, self.held = discretization.formulation, held
        self.schedule, self.grid = discretization.schedule, discretization.schedule.grid
        self.times = np.concatenate([[0.0], self.grid.times, [self.grid.end] * self.grid.degree])
        self.residuals = {"state": 0.0, "adjoint": 0.0}
        """The largest relative residual of each equation at any node."""
        self.reactions: list[Packed] = []
        self.storage: list[float] = []
        """At each node: ∫ capacity y′, as if the initial value were 0."""
        states = discretization.sweeps.states(held.u, discretization.evolution.f, self._check)
        self.cost = discretization.cost(held.u, states)
        self.adjoints = np.empty((len(states), sum(self.formulation.state.sizes)))
        self.pull = discretization.sweeps.pull_of(self._keeping_adjoints(discretization, states))
        """The adjoint's share of the cost's gradient."""
        self.states = self._expanded(discretization, states)
        self._start = self.initial_state(held.u)

    def _check(self, A: StateMatrix, load: Array, x: Array, transpose: bool) -> None:
        """Note the residual of one solve in a sweep."""
        name = "adjoint" if transpose else "state"
        residual = relative_residual(A, x, A.times(x, transpose) - load, load)
        self.residuals[name] = float(np.max([self.residuals[name], residual]))

    def _keeping_adjoints(self, discretization: TimeDiscretization, states: Array) -> Iterator[tuple[int, Array]]:
        """Sweep backward, and yield each node with its adjoint, whose coefficients are kept in `adjoints`."""
        quadratic, at_end = discretization.evolution.derivatives(states)
        for node, z in discretization.sweeps.backward(
            lambda node: quadratic(node) + discretization.state_derivative(states, node), at_end, self._check
        ):
            self.adjoints[node] = discretization.matrices.nodes[node].unknowns.expand_adjoint(z)
            yield node, z

    def _expanded(self, discretization: TimeDiscretization, states: Array) -> Array:
        """Return the coefficients of the state's functions, and find the reactions and the storage on the way."""
        space, grid, schedule = self.formulation.state, self.grid, self.schedule
        expanded = states if states.shape[1] == sum(space.sizes) else np.empty((len(states), sum(space.sizes)))
        ones = discretization.matrices.nodes[0].unknowns.unknowns_of(np.ones(sum(space.sizes)))
        for node, (y, matrices) in enumerate(zip(states, discretization.matrices.nodes, strict=True)):
            assert matrices.E is not None
            start = node - node % grid.per_step
            before = grid.final(states[:start]) if start else 0 * y
            left, load = times(matrices.E, grid.past(before, states[start:node])), discretization.taken_out[node]
            u = schedule.strengths(node) * self.held.u[schedule.places(node)]
            self.storage.append(dot(space.assembler.comm, ones, grid.shift * times(matrices.E, y) - left))
            if self.formulation.method.continuous:
                reactions = matrices.unknowns.reactions(y, u, load.unpacked() + left)
                self.reactions += [] if reactions is None else [Packed(reactions)]
            expanded[node] = matrices.unknowns.expand_state(y, u, load.unpacked())
        return expanded

    def node_of(self, frame: int) -> int:
        """Return the node that is nearest to a frame."""
        return min(max(frame % len(self.times) - 1, 0), self.grid.count - 1)

    def is_node(self, frame: int) -> bool:
        """Tell whether a frame is a node, and not the time 0 or the end."""
        return 0 < frame % len(self.times) <= self.grid.count

    def solution(self, frame: int, reused: Solution | None = None) -> Solution:
        """Set the clock to a frame's time, and return its functions. Those of a solution that is `reused` change."""
        frame, node, grid, space = frame % len(self.times), self.node_of(frame), self.grid, self.formulation.state
        if self.is_node(frame):
            self.formulation.clock.set_node(node)
        else:
            self.formulation.clock.set(self.times[frame])
        if self.is_node(frame):
            y, z = self.states[node], self.adjoints[node]
        elif frame:
            y, z = grid.final(self.states), grid.final(self.adjoints)
        else:
            y, z = self._start, grid.at_start @ self.adjoints[: grid.per_step]
        held = self.held.among(self.schedule.places(node))
        return Solution(
            formulation=self.formulation,
            state=space.assign(reused.state if reused else space.functions(), y),
            adjoint=space.assign(reused.adjoint if reused else space.functions(), z),
            controls=held.solutions(self.formulation, reused.controls if reused else None),
            unknowns=self.held.as_start(),
            reactions=self.reactions[node].unpacked() if self.reactions else None,
            contact=None,
        )

    def initial_state(self, u: Array) -> Array:
        """Return the initial value that the controls `u` give, at the state's nodes.

        A flux or an inner trace has no initial value, and gets that of the first node in time.
        """
        formulation, space = self.formulation, self.formulation.state
        data, assembler, blocks = formulation.data, formulation.assembler, space.functions()
        controls = self.held._replace(u=u).among(self.schedule.places(0)).solutions(formulation)
        pieces = initial_value(data, [ControlValue(_at_any_point(formulation, each)) for each in controls])
        v = space.test[space.index]
        sums = assembler.vector(sum(value * v * at_nodes(part, space.scalar) for part, value in pieces), space.scalar)
        with np.errstate(all="ignore"):
            values = sums / assembler.node_weights(space.scalar, at_nodes(formulation.layout.cells, space.scalar))
        start = self.states[0].copy()
        shares = space.split(start)
        np.copyto(shares[space.index], values, where=np.isfinite(values))
        if (seen := formulation.block_seen_on(boundary := formulation.layout.boundary)) != space.index:
            assign(blocks[space.index], shares[space.index])
            trace = assembler.nodal(blocks[space.index], space.spaces[seen], at_nodes(boundary, space.spaces[seen]))
            np.copyto(shares[seen], trace, where=np.isfinite(trace))
        return start


def _at_any_point(formulation: Formulation, control: ControlSolution) -> Expr:
    """Return a control as a function that can be read anywhere.

    An initial control on quadrature points has no other values, so its cells' means stand for it.
    """
    space, u = control.space, control.function
    if space.data.kind is INITIAL and space.family == "quadrature":
        cells = fem.functionspace(formulation.domain.mesh, ("DG", 0))
        v, vector = ufl.TestFunction(cells), formulation.assembler.vector
        volumes = vector(v * space.acting(0), cells)
        u = function(cells, vector(u * v * space.acting(0), cells) / np.where(volumes, volumes, 1))
    return u
