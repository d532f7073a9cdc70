"""A solution as finite element functions. It holds no PETSc object, so it outlives the matrices."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import assign
from dcp.discretize.control_space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.parallel import Array
from dcp.solvers.constraints import Constraints, Projection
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


class HeldControls(NamedTuple):
    """All controls' unknowns with their bounds. An unknown that a fixed Dirichlet value pins counts as free."""

    u: Array
    flags: Array
    lower: Array
    upper: Array
    multipliers: Array
    """Of the bounded integrals."""

    @classmethod
    def of(cls, u: Array, active: Projection, constraints: Constraints, fixed: Array) -> Self:
        return cls(u, (active.active * ~fixed).astype(np.int8), *constraints.box_without(fixed), active.multipliers)

    def as_start(self) -> Start:
        return Start(self.u, self.flags)

    def among(self, places: Array) -> "HeldControls":
        """Return some of the unknowns."""
        return HeldControls(self.u[places], self.flags[places], self.lower[places], self.upper[places], self[-1])

    def solutions(self, formulation: Formulation, reused: list[ControlSolution] | None = None) -> list[ControlSolution]:
        """Return each control's functions, if these are the unknowns of one time. They may be `reused` ones."""
        multipliers, controls = iter(self.multipliers), []
        shares = map(formulation.split_controls, self[:-1])
        for i, (space, u, flags, lower, upper) in enumerate(zip(formulation.controls, *shares, strict=True)):
            if reused:
                assign(function := reused[i].function, space.coefficients(u))
                assign(active := reused[i].active, space.coefficients(flags))
            else:
                function, active = space.function(u, space.name), space.function(flags, "active_set")
            table = space.data.spec.table
            multiplier = 0.0 if table.min_integral is None and table.max_integral is None else float(next(multipliers))
            controls.append(
                ControlSolution(
                    space=space,
                    function=function,
                    active=active,
                    multiplier=multiplier if abs(multiplier) > np.finfo(float).tiny else 0.0,
                    lower=space.coefficients(lower),
                    upper=space.coefficients(upper),
                )
            )
        return controls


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
