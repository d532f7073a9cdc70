"""What an optimiser returns."""

from dataclasses import asdict, astuple, dataclass
from typing import NamedTuple

from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate, Start
from dcp.model.misfit import Scales
from dcp.model.residuals import Residuals


class Plan(NamedTuple):
    """One way to solve a linear-quadratic problem: an algorithm, and the state solver that it uses."""

    algorithm: str
    state_solver: str


@dataclass
class IterationCounts:
    """How many steps of each kind a solve has taken so far."""

    newton: int = 0
    krylov: int = 0
    gradient: int = 0
    model_products: int = 0
    """The products with a surrogate's cheap Hessian. The steps above are those on the problem's own space."""
    basis_solves: int = 0
    """The solves on the problem's own space, each at one node in time, that a surrogate's basis has taken."""

    def __add__(self, other: "IterationCounts") -> "IterationCounts":
        return IterationCounts(*(own + added for own, added in zip(astuple(self), astuple(other), strict=True)))

    def figures(self) -> dict[str, int]:
        """Return the counts by their keys in a level's `iterations`. A surrogate's are left out if none was used."""
        counts = asdict(self)
        if not (self.model_products or self.basis_solves):
            del counts["model_products"], counts["basis_solves"]
        return counts


class Optimum(NamedTuple):
    """A checked solution, with what it took to find."""

    iterate: Iterate
    constraints: Projection
    """The controls' constraints that are active."""
    plan: Plan
    abandoned: list[str]
    """Why each earlier plan failed."""
    counts: IterationCounts
    nonzeros: int
    """How many entries the state solver's matrix has."""
    residuals: Residuals
    scales: Scales
    """The sizes against which the optimality condition was checked."""
    curvature_ratio: float | None = None
    """For a nonlinear state equation: about the least ratio of the reduced Hessian to its convex part."""

    def as_start(self) -> Start:
        """Return the solution as the start for a nearby problem with the same unknowns."""
        return Start(self.iterate.u, self.constraints.active, self.iterate)
