"""A solution as finite element functions. It holds no PETSc object, so it outlives the matrices."""

from dataclasses import dataclass

from dolfinx import fem

from dcp.discretize.control_space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.parallel import Array
from dcp.solvers.system import Start


@dataclass(frozen=True)
class ControlSolution:
    """One control's values."""

    space: ControlSpace
    function: fem.Function
    active: fem.Function
    """-1 where it is at its lower bound, +1 at its upper, else 0."""
    multiplier: float
    """Of its integral's bounds."""
    lower: Array
    upper: Array
    """The bounds at the function's owned nodes."""


@dataclass(frozen=True)
class ContactSolution:
    """Where the state is at its bounds."""

    active: fem.Function
    """-1 where it is at its lower bound, +1 at its upper, else 0."""
    density: fem.Function
    """The multipliers over the nodes' shares of the bounded region."""
    multipliers: Array
    """At the owned nodes: what the cost would gain if the bound there moved up by 1."""
    shown_state: Array
    """The state at the owned nodes. Where it misses a given Dirichlet value and so breaks a bound, that bound."""


@dataclass(frozen=True)
class Solution:
    formulation: Formulation
    state: list[fem.Function]
    """A function for each of the method's blocks."""
    adjoint: list[fem.Function]
    """The same, from the transposed system: its flux has the opposite sign of the state's."""
    controls: list[ControlSolution]
    unknowns: Start
    """The controls and their active set as the solvers have them."""
    reactions: Array | None
    """What a continuous state misses of the equations at its Dirichlet nodes. It is the flow through those."""
    contact: ContactSolution | None
