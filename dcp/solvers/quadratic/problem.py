"""The linear-quadratic problem, which is all that the fast solvers see:

minimise    ½ yᵀM y − dᵀy + ½ uᵀH u − rᵀu + Σ l1_weights |u|
subject to  A y = B u + f,  u within its constraints,  and y within its bounds.
"""

import math
from dataclasses import dataclass, replace

from dcp.linalg.coupled import CoupledInTime
from dcp.linalg.operators import BlockDiagonal
from dcp.model.constraints import Constraints
from dcp.model.controls import ControlMetric, Controls
from dcp.model.iterate import Iterate
from dcp.model.misfit import Scales
from dcp.model.physics import Physics
from dcp.model.residuals import Residuals, optimality_residual
from dcp.parallel import Array, Comm
from dcp.progress import phase
from dcp.solvers.quadratic.states import EliminatedState, ExplicitState


@dataclass(frozen=True)
class QuadraticProblem:
    """Minimise the state's cost + ½ uᵀH u − rᵀu + Σ l1_weights |u|, under a linear state equation and constraints.

    A penalty or a barrier makes a changed problem, with `dataclasses.replace`.
    """

    state: ExplicitState | EliminatedState
    H: BlockDiagonal
    """The controls' N, plus the curvature of any further term, penalty or barrier."""
    r: Array
    controls: Controls
    """The controls' metric and constraints. Their own cost is not read: H and r stand for it."""
    physics: Physics
    alpha_factor: float = 1.0
    """The factor by which H and r have been enlarged, on the path that leads to a small alpha's active set."""

    @property
    def comm(self) -> Comm:
        return self.H.comm

    @property
    def metric(self) -> ControlMetric:
        return self.controls.metric

    @property
    def constraints(self) -> Constraints:
        return self.controls.constraints

    @property
    def has_penalties(self) -> bool:
        """Whether the solvers meet large penalties in M. They spoil the reduced Hessian's condition and low rank."""
        return self.physics.has_penalties or self.state.bounds is not None

    def norm(self, u: Array) -> float:
        """Return the norm of controls in which tolerances are measured."""
        return self.metric.norm(u)

    def control_gradient(self, u: Array) -> Array:
        """Return the derivative of the controls' own cost, without its L1 term."""
        return self.H.apply(u) - self.r

    def gradient(self, at: Iterate) -> Array:
        """Return the derivative of the reduced cost, without its L1 term."""
        return self.control_gradient(at.u) + self.state.gradient(at)

    def scales(self, at: Iterate) -> Scales:
        """Return the sizes against which an error at this point is round-off."""
        scales = self.state.scales(at)
        return scales._replace(control=scales.control / math.sqrt(self.alpha_factor))

    def with_larger_alpha(self, factor: float) -> "QuadraticProblem":
        """Return the problem with every alpha multiplied by a factor. Its H belongs to the active arena.

        A smoothness in time stays. A larger one would make no problem milder, and would drown the rest in round-off.
        """
        H = self.H.scaled_without_rates(factor) if isinstance(self.H, CoupledInTime) else self.H.scaled(factor)
        return replace(self, H=H, r=factor * self.r, alpha_factor=factor * self.alpha_factor)

    @phase("checking")
    def residuals(self, at: Iterate) -> Residuals:
        """Return the relative residuals of the optimality system at a point."""
        state, adjoint = self.state.relative_residuals(at)
        gradient = self.gradient(at)
        optimality = optimality_residual(self.controls, at.u, gradient, self.scales(at), self.physics.response_norm)
        return Residuals(state, adjoint, optimality)
