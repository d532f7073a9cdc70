"""What the solvers are told about a problem beside its operators. It guides their choices, and never the result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from dcp.linalg.rows import Rows
from dcp.parallel import Array


@dataclass(frozen=True)
class Smoothing:
    """A model of the reduced Hessian of a boundary control in L2: factor gain² N (N⁻¹L)^(−order/2)."""

    laplacian: Callable[[], Rows]
    """Makes L, the Laplacian on the boundary, in the unit of N."""
    least_eigenvalue: float
    order: int
    factor: float


class ClosedLoop(Protocol):
    """The change of variables u = v − F y, where y is the state that the controls u cause by themselves."""

    def follow(self, v: Array) -> tuple[Array, Array]:
        """Return the controls u that belong to v, and their state y."""

    def squares(self, y: Array) -> float:
        """Return yᵀM y for a state from `follow`."""

    def gradient(self, by_u: Array, y: Array | None) -> Array:
        """Return the gradient by v of a cost in u and y.

        Args:
            by_u: The cost's derivative by u, at a fixed state.
            y: A state from `follow`, if the cost has the term ½ yᵀM y; else None.
        """


@dataclass(frozen=True)
class Physics:
    """What is known of a problem's scales and structure."""

    gain: Array
    """For each of the controls' unknowns: its gain, over the root of its alpha and of the observations' weight."""
    distributed: bool
    """Whether all controls are steady fields in the cells, in L2, and the state is observed only in cells."""
    observed_at_controls: bool
    """Whether the state is observed in some cells where a distributed field acts, and a preconditioner can use that."""
    constants: bool
    """Whether each control is one number."""
    response_norms: tuple[float, ...]
    """For each control, an estimate of the norm of the control-to-state map: the largest ‖A⁻¹B u‖_M / ‖u‖_N.

    M is the Hessian of the state's misfit, and N that of the controls' cost, which includes alpha.
    """
    peclet: float
    """The largest cell Péclet number."""
    may_resonate: bool
    """Whether a negative reaction or Robin coefficient may make A indefinite, or singular."""
    smoothing: Smoothing | None
    closed_loop: Callable[[], ClosedLoop] | None = None
    """Makes, in the active arena, a change of variables in which the Hessian is well conditioned for any alpha."""
    curves: bool = False
    """Whether each control is one number at each time, and some vary in time."""
    has_penalties: bool = False
    """Whether M holds some nodes by large penalties already, as it will if the state has bounds."""

    @property
    def response_norm(self) -> float:
        """The largest of the `response_norms`. Its square is about the reduced Hessian's condition number."""
        return max(self.response_norms)
