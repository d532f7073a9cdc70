"""A state equation that is stepped in time, around an affine or a variational equation at each node."""

from collections.abc import Iterator, Sequence

import numpy as np

from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.operators import Operator
from dcp.model.affine import AffineEquation, SteadyEquation
from dcp.model.equation import Linearization, StateEquation
from dcp.model.iterate import Iterate
from dcp.model.misfit import Misfit
from dcp.model.residuals import relative_residual
from dcp.model.settings import SolveOptions
from dcp.parallel import Array, anywhere, total
from dcp.time_stepping.linearization import SteppedLinearization
from dcp.time_stepping.operators import TrajectoryOperator


class SteppedEquation(StateEquation):
    """The equations of all nodes in time, each with the source that the earlier states leave. y is the trajectory.

    If it is nonlinear, its linearisations go with the arena that is active as it is made.

    Args:
        nodes: Each node's steady equation, whose matrix includes shift C.
        linear_part: The matrices of all nodes, with the capacity's C that couples them.
    """

    linear_part: SteppedLinearization

    def __init__(self, nodes: Sequence[SteadyEquation], linear_part: SteppedLinearization) -> None:
        self.comm = linear_part.comm
        self.nodes = list(nodes)
        self.linear_part = linear_part
        self.grid = linear_part.grid
        self.size = self.grid.count * nodes[0].size
        self.linear = all(node.linear for node in nodes)
        self.keys = nodes[0].keys
        self._sweeps = linear_part.sweeps
        self._tangent: tuple[Array, SteppedLinearization] | None = None
        """The last linearisation of a nonlinear equation, after the trajectory at which it was made."""
        self._tangent_arena = Arena() if self.linear else in_arena(Arena())

    def _at_nodes(self, at: Iterate) -> Iterator[tuple[SteadyEquation, Iterate]]:
        """Yield each node's equation with the point there."""
        rows = zip(self.nodes, self.grid.rows(at.y), self.grid.rows(at.z), strict=True)
        for number, (node, y, z) in enumerate(rows):
            yield node, Iterate(self._sweeps.schedule.controls_at(at.u, number), y, z)

    def _residuals(self, y: Array, u: Array) -> Iterator[Array]:
        """Yield the residual of each node's equation, without its weight."""
        states = self.grid.rows(y)
        for number, left in enumerate(self._sweeps.loads_of_the_past(states)):
            yield self.nodes[number].residual(states[number], self._sweeps.schedule.controls_at(u, number)) + left

    def residual(self, y: Array, u: Array) -> Array:
        return self.grid.weigh(self._sweeps.collected(self._residuals(y, u)))

    def weighted_residual(self, at: Iterate) -> float:
        pairs = zip(self.grid.rows(at.z), self._residuals(at.y, at.u), strict=True)
        return total(self.comm, self.grid.integral(z @ residual for z, residual in pairs))

    def _is_at_rest(self, u: Array) -> bool:
        """Tell whether nothing loads a linear equation with these controls. Its state is then 0, without a sweep."""
        loaded = u.any() or any(node.load.values.any() for node in self.nodes)
        return self.linear and not anywhere(self.comm, loaded)

    def solve(self, u: Array, options: SolveOptions, guess: Array | None = None) -> Array:
        if self._is_at_rest(u):
            return np.zeros(self.size)
        states = self.states_by_node(u, options) if self.linear else self._by_newton(u, options, guess)
        return self._sweeps.collected(states).ravel()

    def has_cheap_adjoint(self) -> bool:
        return len(self.nodes) == 1

    def states_by_node(self, u: Array, options: SolveOptions) -> Iterator[Array]:
        if self._is_at_rest(u):
            return iter([np.zeros(self._sweeps.size)] * self.grid.count)
        if not self.linear:
            return self._by_newton(u, options, None)
        sweeps = self.linear_part.prepared(options)
        return sweeps.forward(lambda node: self.nodes[node].right_side(sweeps.schedule.controls_at(u, node)))

    def _by_newton(self, u: Array, options: SolveOptions, guess: Array | None) -> Iterator[Array]:
        """Sweep forward with a nonlinear solve at each node, and yield its state.

        Args:
            guess: A trajectory to start each solve from. With None, a solve starts from the state of the node before.
        """
        self._drop_tangent()  # the nodes are about to replace their matrices
        last_state: Array | None = None

        def solve_node(node: int, left: Array) -> Array:
            nonlocal last_state
            start = last_state if guess is None else self.grid.rows(guess)[node]
            equation = self.nodes[node].with_further_load(left)
            last_state = equation.solve(self._sweeps.schedule.controls_at(u, node), options, start)
            return last_state

        return self._sweeps.march(solve_node)

    def _drop_tangent(self) -> None:
        self._tangent = None
        self._tangent_arena.close()

    def linearize(self, y: Array, u: Array) -> SteppedLinearization:
        if self.linear:
            return self.linear_part
        if self._tangent is None or anywhere(self.comm, y != self._tangent[0]):
            self._drop_tangent()
            nodes = [node.linearize(at.y, at.u) for node, at in self._at_nodes(Iterate(u, y, y))]
            with self._tangent_arena.active():
                self._tangent = (y, self.linear_part.with_nodes(nodes))
        return self._tangent[1]

    def affine(self, linearization: Linearization, f: Array) -> "SteppedEquation":
        assert isinstance(linearization, SteppedLinearization)
        loads = self.grid.rows(f) / self.grid.weights[:, None]
        return SteppedEquation(list(map(AffineEquation.of, linearization.nodes, loads)), linearization)

    def adjoint_product(self, at: Iterate) -> Array:
        pairs = zip(self._at_nodes(at), self._sweeps.loads_of_the_future(self.grid.rows(at.z)), strict=True)
        products = (node.adjoint_product(point) - coupling for (node, point), coupling in pairs)
        return self.grid.weigh(self._sweeps.collected(products))

    def curvature(self, at: Iterate, only_positive: bool = False) -> Operator | None:
        at_nodes = []
        for node, point in self._at_nodes(at):
            curvature = node.curvature(point, only_positive)
            if curvature is None:
                return None
            at_nodes.append(curvature)
        return TrajectoryOperator(self.grid, at_nodes)

    def relative_residuals(self, at: Iterate, misfit: Misfit, further_load: Array | None) -> tuple[float, float]:
        """Return the largest relative residual of the state's equation at any node, and that of the adjoint's."""
        pasts = self._sweeps.loads_of_the_past(self.grid.rows(at.y))
        futures = self._sweeps.loads_of_the_future(self.grid.rows(at.z))
        gradients = misfit.gradient_in_pieces(at.y)
        of_states = []
        of_adjoints = []
        for number, (node, point) in enumerate(self._at_nodes(at)):
            A = node.linear_part.A
            load = node.right_side(point.u) + next(pasts) - node.nonlinear_term(point.y)
            of_states.append(relative_residual(A, point.y, A.times(point.y) - load, load))

            gradient = next(gradients)
            if further_load is not None:
                gradient += self.grid.rows(further_load)[number]
            load = gradient / self.grid.weights[number] + next(futures)
            of_adjoints.append(relative_residual(A, point.z, node.adjoint_product(point) - load, load))
        return float(np.max(of_states)), float(np.max(of_adjoints))

    def uniform(self, value: float) -> Array:
        return np.concatenate([node.uniform(value) for node in self.nodes])

    def relative_slope(self, y: Array) -> float:
        slopes = [node.relative_slope(state) for node, state in zip(self.nodes, self.grid.rows(y), strict=True)]
        return min(slopes, key=abs)

    def load_scale(self, u: Array) -> float:
        scales = [
            node.load_scale(self._sweeps.schedule.controls_at(u, number)) for number, node in enumerate(self.nodes)
        ]
        return max(scales, key=abs)

    def is_monotone(self, y: Array) -> bool:
        return all(node.is_monotone(state) for node, state in zip(self.nodes, self.grid.rows(y), strict=True))
