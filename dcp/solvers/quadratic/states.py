"""The state's part of a linear-quadratic problem, in its two forms: explicit, or eliminated."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

from dcp.interruption import poll
from dcp.linalg.condensed import Solver
from dcp.linalg.operators import Operator
from dcp.model.affine import AffineEquation
from dcp.model.iterate import Iterate
from dcp.model.matrix_linearization import MatrixLinearization
from dcp.model.misfit import Misfit, Scales
from dcp.model.reduced_hessian import ReducedHessian
from dcp.model.state_bounds import StateBounds
from dcp.parallel import Array


class SolverChoice(NamedTuple):
    """The state solver that a plan asks for."""

    kind: str
    """Either "factorization" or "multigrid"."""
    accuracy: float
    """The relative accuracy of multigrid's solves."""
    solves: int
    """About how many solves it will serve."""


class ReducedMisfit(Protocol):
    """The state's cost as a function of the controls alone."""

    @property
    def hessian(self) -> ReducedHessian: ...

    def evaluate(self, u: Array) -> Iterate:
        """Return the point with these controls, from scratch."""

    def advance(self, at: Iterate, u: Array) -> tuple[Iterate, Array]:
        """Go from a known point to other controls, by adding the response to the step u − at.u.

        Args:
            at: The known point. Its errors stay in the result.

        Returns:
            The point with the controls u, and the reduced Hessian K times the step.
        """


@dataclass(frozen=True)
class ExplicitState:
    """A state that the solvers hold: it costs ½ yᵀM y − dᵀy, solves A y = B u + f, and may have bounds."""

    linearization: MatrixLinearization
    """A and B, with the factors."""
    f: Array
    M: Operator
    d: Array
    plain_cost: Misfit
    """The cost before any further term or penalty was added to M and d. It sets the problem's scales."""
    bounds: StateBounds | None = None

    @property
    def exact_gradient(self) -> bool:
        return self.linearization.exact_gradient

    @property
    def nonzeros(self) -> int:
        """How many entries the last state solver's matrix has."""
        return self.linearization.nonzeros

    def gradient(self, at: Iterate) -> Array:
        """Return the derivative of the state's cost by the controls."""
        return self.linearization.control_gradient(at.z)

    def scales(self, at: Iterate) -> Scales:
        return self.plain_cost.scales(at.y)

    def relative_residuals(self, at: Iterate) -> tuple[float, float]:
        """Return what a point misses of the state's and of the adjoint's equation, relative to their terms."""
        held = None
        if self.bounds is not None and at.multipliers is not None:
            held = self.bounds.nodes.load(at.multipliers)
        cost = replace(self.plain_cost, M=self.M).with_load(self.d)
        return AffineEquation.of(self.linearization, self.f).relative_residuals(at, cost, held)

    def reduced(self, choice: SolverChoice) -> "SolvedState":
        """Return the state's cost as a function of the controls, with this state solver and no fallback."""
        return SolvedState(self, self.linearization.solver(*choice))


@dataclass(frozen=True)
class SolvedState:
    """The `ReducedMisfit` of an explicit state, which solves for a state and an adjoint at each point."""

    state: ExplicitState
    solver: Solver

    def response(self, u: Array) -> Array:
        """Return A⁻¹B u: the state that these controls cause by themselves."""
        return self.solver.solve(self.state.linearization.control_load(u))

    @cached_property
    def hessian(self) -> ReducedHessian:
        return self.state.linearization.hessian_by_solves(self.state.M, self.solver.solve)

    def evaluate(self, u: Array) -> Iterate:
        poll()
        y = self.solver.solve(self.state.linearization.control_load(u) + self.state.f)
        z = self.solver.solve(self.state.M.apply(y) - self.state.d, transpose=True)
        return Iterate(u, y, z)

    def advance(self, at: Iterate, u: Array) -> tuple[Iterate, Array]:
        poll()
        state_change = self.response(u - at.u)
        adjoint_change = self.solver.solve(self.state.M.apply(state_change), transpose=True)
        product = self.state.linearization.control_gradient(adjoint_change)
        return Iterate(u, at.y + state_change, at.z + adjoint_change), product


@dataclass(frozen=True)
class EliminatedState:
    """A state that the solvers never hold. Its cost has the gradient known_gradient + K (u − known_controls).

    That serves where a state is too large to keep, as a trajectory is, and where K is only a model. It is its own
    `ReducedMisfit`, and its points have a `misfit_gradient` in place of a state and an adjoint.
    """

    hessian: ReducedHessian
    known_gradient: Array
    fixed_scales: Scales
    """The scales, which cannot follow the state."""
    known_controls: Array | None = None
    """None stands for 0."""
    exact_gradient: bool = True
    solver_name: str = "none"
    """The kind of state solver that products with K use."""
    nonzeros: int = 0
    """How many entries that solver's matrix has."""

    @property
    def bounds(self) -> None:
        """An eliminated state has no bounds."""

    def gradient(self, at: Iterate) -> Array:
        """Return the derivative of the state's cost by the controls."""
        assert at.misfit_gradient is not None
        return at.misfit_gradient

    def scales(self, at: Iterate) -> Scales:
        return self.fixed_scales

    def relative_residuals(self, at: Iterate) -> tuple[float, float]:
        """Return zeros. The equations are checked when the optimum's state is recovered."""
        return 0.0, 0.0

    def reduced(self, choice: SolverChoice) -> "EliminatedState":
        """Return the state's cost as a function of the controls. K has solvers of its own, whatever the choice."""
        return self

    def evaluate(self, u: Array) -> Iterate:
        poll()
        step = u if self.known_controls is None else u - self.known_controls
        gradient = self.hessian.apply(step)
        gradient += self.known_gradient
        return Iterate.without_state(u, gradient)

    def advance(self, at: Iterate, u: Array) -> tuple[Iterate, Array]:
        poll()
        product = self.hessian.apply(u - at.u)
        return Iterate.without_state(u, self.gradient(at) + product), product
