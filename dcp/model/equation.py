"""The interfaces of a state equation E(y, u) = 0, and of its linearisation.

There are four state equations: `AffineEquation`, `VariationalEquation`, `SteppedEquation`, which steps either of those
in time, and `JointEquation`, which joins load cases. In time, y is the whole trajectory. All methods are collective.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dcp.linalg.matrices import Mat, dot
from dcp.linalg.operators import Operator
from dcp.model.curvature import Curvature, CurvaturePart
from dcp.model.iterate import Iterate
from dcp.model.misfit import Misfit
from dcp.model.reduced_hessian import ReducedHessian
from dcp.model.response_model import ResponseModel
from dcp.model.settings import SolveOptions
from dcp.parallel import Array, Comm


class Linearization(ABC):
    """The equation A δy = B δu for small changes. It owns A's factors, and falls back if a solver fails."""

    comm: Comm
    exact_gradient: bool
    """Whether `control_gradient` is the transpose of `control_load`. A paper's inexact gradient is not."""
    solver_name: str
    """The kind of solver that was used last: "factorization" or "multigrid"."""
    nonzeros: int
    """How many entries that solver's matrix has."""
    in_time = False
    """Whether a solve is a sweep through the nodes in time."""

    @property
    def identity(self) -> object:
        """What is the same object for two linearisations that share their matrices and factors."""
        return self

    @abstractmethod
    def apply(self, y: Array, transpose: bool = False) -> Array:
        """Return A y, or Aᵀy."""

    @abstractmethod
    def control_load(self, u: Array) -> Array:
        """Return B u."""

    @abstractmethod
    def control_gradient(self, z: Array, exact: bool = False) -> Array:
        """Return Bᵀz, the share of an adjoint z in the gradient by the controls.

        Args:
            exact: Whether to take B itself, even if a paper's inexact gradient is asked for.
        """

    @abstractmethod
    def solve(self, load: Array, options: SolveOptions, transpose: bool = False, overwrite: bool = False) -> Array:
        """Return the solution of A x = load, or of Aᵀx = load.

        Args:
            overwrite: Whether the solution may take the load's memory.
        """

    @abstractmethod
    def reduced_hessian(self, M: Operator, options: SolveOptions) -> ReducedHessian:
        """Return the reduced Hessian BᵀA⁻ᵀM A⁻¹B, as an operator on the controls.

        Args:
            M: The Hessian of the cost by the state.
            options: What is asked of the solves within each product.
        """

    @abstractmethod
    def fall_back(self, options: SolveOptions) -> bool:
        """Give up the present kind of solver, whose answer has failed a check. Tell whether another has taken over.

        Args:
            options: Those of the solve that has failed. They tell which other solvers are allowed.
        """

    @abstractmethod
    def assembled(self) -> tuple[Mat, Mat]:
        """Return A and B as one matrix each, in the active arena. In time only a small problem can afford that."""

    def response_model(self, M: Operator, options: SolveOptions) -> ResponseModel | None:
        """Return a model of the states that controls cause which are all constant in space, if there is a cheap one.

        Args:
            M: The Hessian of the cost by the state.
        """
        return None

    def take_counts(self) -> dict[str, int]:
        """Return what has been counted of the work since the last call, by its key in a level's `iterations`."""
        return {}


class Approximation(NamedTuple):
    """Derivatives of a state equation that take less memory than the exact ones, and that are cheap to solve with."""

    linearization: Linearization
    curvature: Callable[[Iterate, CurvaturePart], Curvature]
    """Stands in for `StateEquation.curvature`."""
    spread: float
    """About the largest relative error of an entry of the linearisation. It is 0 if that is exact."""
    is_exact: bool
    """Whether the curvature is exact too, so that no refinement can improve them."""


class StateEquation(ABC):
    """The equation E(y, u) = 0 that gives the state y of the controls u."""

    comm: Comm
    size: int
    """How many of the state's unknowns this rank has."""
    linear: bool
    """Whether E is affine in y and u together."""
    linear_part: Linearization
    """The equation without its loads and its nonlinear terms. Data that depend on the state are at a typical one."""
    keys: str
    """The keys of the problem file that make it nonlinear, for messages."""

    @abstractmethod
    def residual(self, y: Array, u: Array) -> Array:
        """Return −E(y, u): the equation's right side less its left."""

    @abstractmethod
    def solve(self, u: Array, options: SolveOptions, guess: Array | None = None) -> Array:
        """Return the state y with E(y, u) = 0, or raise `NoState`.

        Args:
            guess: A state from which Newton's method starts. A linear equation ignores it.
        """

    @abstractmethod
    def linearize(self, y: Array, u: Array) -> Linearization:
        """Return the linearisation at a point. A linear equation returns the same object each time.

        A nonlinear one holds a single linearisation, so this call or a solve may destroy the one before.
        """

    @abstractmethod
    def affine(self, linearization: Linearization, f: Array) -> "StateEquation":
        """Return the affine equation A y = B u + f.

        Args:
            linearization: One of this equation's linearisations. It has A and B, and shares its factors.
            f: The load, scaled as `residual` is: in time, with each node's weight.
        """

    @abstractmethod
    def adjoint_product(self, at: Iterate) -> Array:
        """Return Aᵀz with the A of the linearisation at this point, without assembling that."""

    @abstractmethod
    def curvature(self, at: Iterate, part: CurvaturePart = "whole") -> Curvature | None:
        """Return the Hessian of the Lagrangian's term −zᵀE, in the active arena; None if the equation is linear."""

    @abstractmethod
    def relative_residuals(self, at: Iterate, misfit: Misfit, further_load: Array | None) -> tuple[float, float]:
        """Return what a point misses of the state's and of the adjoint's equation, relative to their terms.

        Args:
            misfit: Its gradient M y − d is the adjoint's load.
            further_load: What the adjoint's load has beside the misfit's gradient.
        """

    @abstractmethod
    def uniform(self, value: float) -> Array:
        """Return the state that has this value everywhere, as a start for a nonlinear solve.

        A nonlinear equation leaves the given values at its Dirichlet nodes.
        """

    @abstractmethod
    def relative_slope(self, y: Array) -> float:
        """Return 1ᵀA 1 / Σ |Aᵢᵢ|: how strongly the linearisation at y resists a uniform change of the state.

        SQP chooses its first state by it. It is 0 where A is singular for such a change or not finite, and negative
        where the state is unstable. The diagonal is the linear part's. In time, the node with the value nearest to 0
        counts.
        """

    @abstractmethod
    def load_scale(self, u: Array) -> float:
        """Return about Σ |B u + f| / Σ |Aᵢᵢ|, with the sign of the loads' sum.

        That is the size of one Jacobi step from the state 0: a number in the state's unit, for when no target gives
        one. Nonlinear terms count with their value and slope at 0. In time, the node with the largest size counts.
        """

    @abstractmethod
    def is_monotone(self, y: Array) -> bool:
        """Tell whether surely no nonlinear term falls at this state. Where one does, there may be further solutions."""

    def approximate(self, y: Array, u: Array, refinement: int) -> Approximation | None:
        """Return derivatives at a point for SQP's steps, in the active arena; None if the exact ones are to be used.

        Args:
            refinement: Each step up from 0 doubles their memory, and about halves their error.
        """
        return None

    def has_room_for(self, refinement: int) -> bool:
        """Tell whether so fine an approximation fits into memory. If not, the exact derivatives are slow to use."""
        return True

    def trajectories_that_fit(self) -> float:
        """Return how many states the memory could hold. A steady state is taken to be small beside its factors."""
        return math.inf

    def has_cheap_adjoint(self) -> bool:
        """Tell whether an adjoint takes a single solve, and so is worth computing only to make a cost more accurate."""
        return True

    def states_by_node(self, u: Array, options: SolveOptions) -> Iterator[Array]:
        """Yield the state of these controls at each node in time, without holding all. A steady state is one node."""
        yield self.solve(u, options)

    def control_gradient(self, at: Iterate) -> Array:
        """Return Bᵀz with the B of the linearisation at this point: the adjoint's share in the controls' gradient."""
        return self.linear_part.control_gradient(at.z)

    def weighted_residual(self, at: Iterate) -> float:
        """Return the Lagrangian's term −zᵀE(y, u)."""
        return dot(self.comm, at.z, self.residual(at.y, at.u))
