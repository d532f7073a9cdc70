"""The discrete problem as the solvers see it:

minimise  ½ yᵀM y − dᵀy + ½ uᵀN u − rᵀu + state_term(y) + control_term(u) + Σ prices |u|
subject to  A y + nonlinearity(y) = B u + f,  u within the constraints,  and y within its bounds.

u holds all controls, one after the other. N is block diagonal, and each control's alpha is in its block.

In time, sweeps eliminate the state, so that an optimiser holds no trajectory: A and B are identities, y is a copy of u,
and a product with M is a sweep forward and one backward.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from dcp.linalg.matrices import Mat, diagonal, dot, identity, times
from dcp.linalg.rows import Rows, from_rows
from dcp.linalg.state_matrix import StateMatrix
from dcp.model.constraints import Constraints
from dcp.model.state_bounds import StateBounds
from dcp.parallel import Array, Comm, largest, total
from dcp.time_stepping.sweeps import Sweeps

_NEGLIGIBLE = 1e-11
"""A control that is this share of `System.control_scale` is round-off beside the data."""
_LEAST_SCALE = 1e-3
"""The share of `System.state_size` below which `System.control_scale` never falls. In a blank run the misfit's terms
can all be round-off. A negligible control then stands for 1e-14 of the state, whatever its offset."""


class Term(Protocol):
    """A further convex term of the cost."""

    def value(self, x: Array) -> float: ...
    def gradient(self, x: Array) -> Array: ...
    def hessian(self, x: Array) -> Mat: ...


class Nonlinearity(Protocol):
    """The term n(y) of a semilinear state equation. Its matrices belong to the active arena."""

    keys: str
    """What messages call it."""

    def uniform(self, value: float) -> Array:
        """Return the state that has this value, but at nodes where another is given."""

    def value(self, y: Array) -> Array: ...

    def transposed(self, y: Array, z: Array) -> Array:
        """Return n′(y)ᵀz."""

    def tangent(self, A: StateMatrix, y: Array) -> StateMatrix:
        """Return A + n′(y)."""

    def curvature(self, y: Array, z: Array, only_positive: bool) -> Mat:
        """Return the Hessian of zᵀn(y), or its part from the points where that is positive."""

    def falls(self, y: Array) -> bool:
        """Tell whether n′(y) is negative somewhere."""


@dataclass(frozen=True)
class ControlMetric:
    """The controls' inner product, with their alphas."""

    N: Mat
    gram: Mat
    """N, or where that is only a seminorm, a norm near it."""
    cell_size: int | None
    """The size of N's diagonal blocks, if it has such; 1 if it is diagonal."""
    convexity: Callable[[], Array]
    """Makes the diagonal of a matrix below N. For a seminorm, of one that is likely to be below the whole Hessian."""
    is_mass: bool
    """Whether N holds no gradients, so that its diagonal is a good preconditioner."""
    sizes: tuple[int, ...]
    """How many unknowns each control has on this rank."""

    @cached_property
    def weights(self) -> Array:
        """The diagonal of `gram`. Tolerances are measured in the norm with these weights."""
        return diagonal(self.gram)


@dataclass(frozen=True)
class Smoothing:
    """For a boundary control in L2, BᵀA⁻ᵀMA⁻¹B is like factor gain² N (N⁻¹L)^(−order/2)."""

    laplacian: Callable[[], Rows]
    """Makes L, in the unit of N."""
    least_eigenvalue: float
    order: int
    factor: float


@dataclass(frozen=True)
class Physics:
    """What is known of the problem's scales. It guides preconditioners and choices, never the result."""

    gain: Array
    """For each of the controls' unknowns: its gain, over the root of its alpha and of the observations' weight."""
    distributed: bool
    """Whether all controls are fields in the cells, in L2, and the state is observed only in cells."""
    observed_at_controls: bool
    """Whether the state is observed in some cells where a distributed field acts."""
    constants: bool
    """Whether each control is one number."""
    responses: tuple[float, ...]
    """For each control, about the largest ratio of the state's norm in M to its own in N."""
    peclet: float
    """The largest cell Péclet number."""
    may_resonate: bool
    """A negative reaction or Robin coefficient can make A indefinite, or singular."""
    smoothing: Smoothing | None

    @property
    def response(self) -> float:
        """The largest of the responses. Its square is about the reduced Hessian's condition number."""
        return max(self.responses)


@dataclass(frozen=True)
class Quadratic:
    """The cost ½ yᵀM y − dᵀy + ½ uᵀH u − rᵀu: the whole of it, or a model near some point."""

    M: Mat
    d: Array
    H: Mat
    r: Array

    def gradient(self, system: "System", at: "Iterate") -> Array:
        """Return the derivative of the reduced cost."""
        return times(self.H, at.u) - self.r + times(system.B_gradient, at.z, transpose=True)


@dataclass(frozen=True)
class Iterate:
    """A control with its state and adjoint."""

    u: Array
    y: Array
    z: Array
    multipliers: Array | None = None
    """Of the state's bounds, at its nodes: positive at the upper one, negative at the lower, else 0."""

    def towards(self, other: "Iterate", t: float) -> "Iterate":
        """Return a point between the two, with the other's multipliers."""
        u, y, z = (own + t * (far - own) for own, far in ((self.u, other.u), (self.y, other.y), (self.z, other.z)))
        return Iterate(u, y, z, other.multipliers)


@dataclass(frozen=True)
class Start:
    """A guess at the control, and at where its lower (-1) and upper (+1) bounds are active."""

    u: Array
    active: Array
    near: Iterate | None = None
    """The optimum of a nearby problem with the same unknowns."""


@dataclass
class IterationCounts:
    """What a solve has taken so far."""

    newton: int = 0
    krylov: int = 0
    gradient: int = 0

    def __add__(self, other: "IterationCounts") -> "IterationCounts":
        return IterationCounts(self.newton + other.newton, self.krylov + other.krylov, self.gradient + other.gradient)


@dataclass(frozen=True)
class System:
    """The matrices, loads and constraints of the problem at the top of this file."""

    comm: Comm
    A: StateMatrix
    B: Mat
    f: Array
    M: Mat
    d: Array
    metric: ControlMetric
    r: Array
    constant: float
    constraints: Constraints
    physics: Physics
    B_gradient: Mat
    """Its transpose takes the adjoint into the gradient. It is B, unless a paper's inexact gradient is asked for."""
    state_term: Term | None = None
    control_term: Term | None = None
    state_bounds: StateBounds | None = None
    nonlinearity: Nonlinearity | None = None
    has_springs: bool = False
    """Whether M holds some nodes by stiff springs already, as it will if the state has bounds."""
    alpha_factor: float = 1.0
    """Multiplies every alpha. It is above 1 only on the path that leads to a small alpha's active set."""
    sweeps: Sweeps | None = None
    """In time: what is behind M."""
    feedback: Mat | None = None
    """In time: the F of `dcp.solvers.quadratic.faces.feedback`, where it is likely to pay."""
    eliminated_size: float = 0.0
    """In time: the `trajectory_size` of the uncontrolled state. d and the constant hold its round-off."""

    @property
    def exact_gradient(self) -> bool:
        return self.B_gradient is self.B

    @property
    def sprung(self) -> bool:
        """Whether the solvers meet stiff springs in M. They spoil the reduced Hessian's condition, and its low rank."""
        return self.has_springs or self.state_bounds is not None

    @property
    def plain(self) -> bool:
        """Whether the state's equation is linear, and the state has no bounds."""
        return self.nonlinearity is None and self.state_bounds is None

    def linear_part(self) -> "System":
        """Return the system without the state's loads and bounds, and without all that is not linear or quadratic."""
        zeros, quadratic = np.zeros_like(self.f), replace(self, state_term=None, control_term=None)
        return replace(quadratic, f=zeros, d=zeros, constant=0.0, state_bounds=None, nonlinearity=None)

    def has_matrices_of(self, other: "System") -> bool:
        return self.A is other.A and self.M is other.M and self.metric.N is other.metric.N

    def norm(self, u: Array) -> float:
        return float(np.sqrt(total(self.comm, np.einsum("i,i,i", u, self.metric.weights, u))))

    def cost(self, at: Iterate) -> float:
        """Return J. The Lagrangian's term makes up for an iterative solver's error in the state, to first order."""
        u, y = at.u, at.y
        misfit = dot(self.comm, y, times(self.M, y) / 2 - self.d)
        effort = dot(self.comm, u, times(self.metric.N, u) / 2 - self.r)
        terms = [term.value(x) for term, x in ((self.state_term, y), (self.control_term, u)) if term]
        defect = self.defect(at)
        return self.constant + misfit + self.alpha_factor * effort + sum(terms) + self.constraints.l1_cost(u) + defect

    def cost_change(self, old: Iterate, new: Iterate) -> float:
        """Return `cost(new) - cost(old)`, with far less round-off.

        Where the state has an offset such as 295 K and the fit is close, J is a tiny difference of its terms. Here the
        step multiplies the gradient halfway along it, so the squares of the offset never appear.
        """
        middle = old.towards(new, 0.5)
        change = dot(self.comm, new.y - old.y, times(self.M, middle.y) - self.d)
        change += self.alpha_factor * dot(self.comm, new.u - old.u, times(self.metric.N, middle.u) - self.r)
        change += self.constraints.l1_cost(new.u) - self.constraints.l1_cost(old.u)
        if self.state_term is not None:
            change += self.state_term.value(new.y) - self.state_term.value(old.y)
        if self.control_term is not None:
            change += self.control_term.value(new.u) - self.control_term.value(old.u)
        return change + self.defect(new) - self.defect(old)

    def defect(self, at: Iterate) -> float:
        """Return the Lagrangian's term: the state equation's residual, weighted by the adjoint."""
        return dot(self.comm, at.z, self.state_residual(at.u, at.y))

    def state_residual(self, u: Array, y: Array) -> Array:
        """Return the state equation's right side less its left."""
        return times(self.B, u) + self.f - self.A.times(y) - (self.nonlinearity.value(y) if self.nonlinearity else 0)

    def admissible(self, start: Start | None) -> Array:
        """Return the admissible controls that are nearest to a start, or to 0."""
        u = np.zeros_like(self.r) if start is None else start.u
        return self.constraints.without_l1.project(u, self.metric.weights).u

    def state_gradient(self, y: Array) -> Array:
        return times(self.M, y) - self.d + (self.state_term.gradient(y) if self.state_term else 0)

    def adjoint_load(self, at: Iterate) -> Array:
        """Return Aᵀz as it should be: the cost's gradient, with the bounds' multipliers, less n′(y)ᵀz."""
        load = self.state_gradient(at.y)
        if self.state_bounds is not None and at.multipliers is not None:
            load += self.state_bounds.nodes.load(at.multipliers)
        return load - self.nonlinearity.transposed(at.y, at.z) if self.nonlinearity else load

    def control_gradient(self, u: Array) -> Array:
        further = self.control_term.gradient(u) if self.control_term else 0
        return self.alpha_factor * (times(self.metric.N, u) - self.r) + further

    def gradient(self, u: Array, z: Array) -> Array:
        """Return the derivative of the reduced cost, but for its prices."""
        return self.control_gradient(u) + times(self.B_gradient, z, transpose=True)

    def control_scale(self, y: Array) -> float:
        """Return the size of a control that costs as much as the terms of the state's misfit."""
        observed = 0.0 if self.sweeps else abs(dot(self.comm, y, times(self.M, y)))  # not worth two sweeps
        least = _LEAST_SCALE * self.state_size(y)
        return float(np.sqrt(max(observed + abs(self.constant), least**2) / self.alpha_factor))

    def state_size(self, y: Array) -> float:
        """Return the norm in M of a uniform state that is as large as y is anywhere. Round-off grows with it."""
        if self.sweeps is not None:
            return self.eliminated_size
        return max(largest(self.comm, np.abs(y)), 0.0) * self._norm_of_one

    @cached_property
    def _norm_of_one(self) -> float:
        """The norm in M of the uniform state 1."""
        ones = np.ones(self.M.getLocalSize()[0])
        return float(np.sqrt(abs(dot(self.comm, ones, times(self.M, ones)))))

    def negligible(self, y: Array) -> float:
        """Return the size of a control that is round-off beside the data, for when the optimal one is zero."""
        return _NEGLIGIBLE * self.control_scale(y)


def trajectory_size(sweeps: Sweeps, states: Array) -> float:
    """Return `System.state_size` for a trajectory, which has a row for each node in time."""
    height = largest(sweeps.comm, [states.max(initial=0.0), -states.min(initial=0.0)])
    if height == 0:
        return 0.0
    return height * float(np.sqrt(abs(sweeps.squares(np.broadcast_to(1.0, states.shape)))))


def costs_by_unknown(metric: ControlMetric, r: Array, constraints: Constraints, u: Array) -> Array:
    """Return each unknown's share of ½ uᵀN u − rᵀu + Σ prices |u|."""
    costs = u * (times(metric.N, u) / 2 - r)
    return costs if constraints.l1_weights is None else costs + constraints.l1_weights * np.abs(u)


def without_state(system: System) -> System:
    """Return the system for a face solver that solves no PDE: the state is empty, and the "adjoint" stands for Bᵀz."""
    B = identity(system.comm, len(system.r))
    return replace(system, B=B, B_gradient=B, M=from_rows(system.comm, sparse.csr_array((0, 0)), 0))
