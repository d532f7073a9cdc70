"""The exact derivatives along a trajectory, whose matrices are assembled from the states whenever a sweep comes by.

The stored states are the checkpoints. Only one node's matrices exist at a time, and one solver, which is renewed when
it no longer preconditions them well.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import cast

import numpy as np

from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.matrices import Mat
from dcp.linalg.operators import Operator
from dcp.linalg.state_matrix import StateMatrix
from dcp.model.curvature import Curvature, CurvaturePart, MixedTerm
from dcp.model.matrix_linearization import MatrixLinearization
from dcp.parallel import Array
from dcp.time_stepping.linearization import SteppedLinearization
from dcp.time_stepping.mixed import MixedOverTime
from dcp.time_stepping.operators import TrajectoryOperator
from dcp.time_stepping.sweeps import Coupling, Stage
from dcp.time_stepping.tangents.along import AlongTrajectory


class _Recent[Key, Value]:
    """The values of a function that were asked for last, each with its PETSc objects. It goes with the active arena."""

    def __init__(self, make: Callable[[Key], Value]) -> None:
        self._make = make
        self._arena = in_arena(Arena())
        self._known: dict[Key, tuple[Arena, Value]] = {}

    def only(self, keys: Iterable[Key]) -> list[Value]:
        """Return the values for some keys, and destroy all others."""
        wanted = list(keys)
        for key in list(self._known):
            if key not in wanted:
                self._known.pop(key)[0].close()
        self._arena.objects = [arena for arena, _ in self._known.values()]
        for key in wanted:
            if key not in self._known:
                arena = Arena()
                self._arena.objects.append(arena)
                with arena.active():
                    self._known[key] = (arena, self._make(key))
        return [self._known[key][1] for key in wanted]


class _Assembly:
    """Assembles the matrices of the node that is asked for, and keeps them until another is."""

    def __init__(self, along: AlongTrajectory) -> None:
        self.along = along
        self._linearizations = _Recent(along.linearization)
        self._capacities = _Recent(partial(_capacity, along))

    def linearization(self, node: int) -> MatrixLinearization:
        return self._linearizations.only([node])[0]

    def couplings(self, node: int) -> list[Coupling]:
        along = self.along
        if along.enthalpy is None:
            return list(along.linear_part.sweeps.stages[node].couplings)
        factors = along.grid.earlier(node)
        changes_with_time = along.enthalpy.storage.changes_with_time
        matrices = self._capacities.only((earlier, node if changes_with_time else earlier) for earlier, _ in factors)
        return [Coupling(matrix, (pair,)) for matrix, pair in zip(matrices, factors, strict=True)]


def _capacity(along: AlongTrajectory, nodes: tuple[int, int]) -> Mat:
    """Return the capacity's matrix for one node's state, at another node's time."""
    state, time = nodes
    assert along.enthalpy is not None
    return along.enthalpy.storage.matrix(along.states[state], time)


class _RecomputedNode(MatrixLinearization):
    """One node's linearisation, and its `Stage`. Its matrices last until another node's are asked for."""

    def __init__(self, assembly: _Assembly, node: int) -> None:
        self._assembly = assembly
        self._node = node
        self._equation = assembly.along.nodes[node]
        self.comm = self._equation.comm
        self.peclet = self._equation.linear_part.peclet
        self.exact_gradient = True

    @property
    def A(self) -> StateMatrix:  # type: ignore[override]
        return self._assembly.linearization(self._node).A

    @property
    def B(self) -> Mat:  # type: ignore[override]
        if not self._equation.has_nonlinear_controls:
            return self._equation.linear_part.B
        return self._assembly.linearization(self._node).B

    B_gradient = B

    @property
    def couplings(self) -> list[Coupling]:
        return self._assembly.couplings(self._node)


def recomputed_linearization(along: AlongTrajectory) -> SteppedLinearization:
    """Return the exact linearisation, which holds nothing but the trajectory. It goes with the active arena."""
    assembly = _Assembly(along)
    nodes = [_RecomputedNode(assembly, node) for node in range(along.grid.count)]
    return along.linear_part.with_stages(cast("list[Stage]", nodes), nodes, are_held=False)


class _RecomputedCurvature(Operator, MixedTerm):
    """One node's Hessian by the state, and its mixed term.

    Args:
        curvature: Assembles both, unless they were the last to be asked for.
    """

    def __init__(self, along: AlongTrajectory, curvature: Callable[[], Curvature]) -> None:
        super().__init__(along.linear_part.comm, along.states.shape[1])
        self._curvature = curvature

    def apply(self, x: Array) -> Array:
        return self._curvature().M.apply(x)

    def assembled(self) -> Mat | None:
        return self._curvature().M.assembled()

    def diagonal(self) -> Array:
        return self._curvature().M.diagonal()

    def by_state(self, u: Array) -> Array:
        mixed = self._curvature().mixed
        return np.zeros(self.size) if mixed is None else mixed.by_state(u)

    def by_controls(self, y: Array, u: Array) -> Array:
        mixed = self._curvature().mixed
        return np.zeros(len(u)) if mixed is None else mixed.by_controls(y, u)


def recomputed_curvature(along: AlongTrajectory, adjoints: Array, part: CurvaturePart) -> Curvature:
    """Return a part of the exact Hessian of −zᵀE, which holds nothing but the point. It goes with the active arena.

    Args:
        adjoints: A row for each node.
    """

    def assemble(node: int) -> Curvature:
        return along.curvature(node, adjoints[node], along.later_adjoints(adjoints, node), part)

    recent = _Recent(assemble)

    def at_node(node: int) -> _RecomputedCurvature:
        return _RecomputedCurvature(along, lambda: recent.only([node])[0])

    at_nodes = [at_node(node) for node in range(along.grid.count)]
    (first,) = recent.only([0])
    mixed = None
    if first.mixed is not None:
        sweeps = along.linear_part.sweeps
        pairs = zip(at_nodes, along.nodes, strict=True)
        terms = [each if equation.has_nonlinear_controls else None for each, equation in pairs]
        mixed = MixedOverTime(sweeps.schedule, terms, sweeps.size)
    return Curvature(TrajectoryOperator(along.grid, at_nodes), mixed, first.is_mass)
