"""The norm in which the controls' error is measured."""

import numpy as np

from dcp.discretize.discretization import Discretization
from dcp.linalg.matrices import times
from dcp.linalg.rows import block_diagonal
from dcp.parallel import Array


class ControlProduct:
    """The controls' L2 inner product over space and time. Its matrices belong to the active arena.

    Attributes:
        factors: Each unknown's factor in it: alpha, which makes the units alike. Without an alpha it is 1.
    """

    def __init__(self, discretization: Discretization) -> None:
        formulation = discretization.formulation
        domain = formulation.domain
        self._schedule = formulation.schedule
        self._masses = []
        factors = []
        for control in formulation.controls:
            factors.append((float(control.data.alpha) or 1.0) / (1 if control.data.spec.norm == "l2" else domain.size))
            mass = control.weighted_mass(1, control.exact_degree(control.degree))
            self._masses.append(block_diagonal(domain.comm, [factors[-1] * mass]))
        self.factors = np.repeat(factors, self._schedule.sizes)

    def apply(self, u: Array) -> Array:
        """Return the product's matrix times some controls."""
        by_control = zip(self._masses, self._schedule.durations, self._schedule.split(u), strict=True)
        return np.concatenate(
            [
                duration * times(mass, copy)
                for mass, durations, copies in by_control
                for duration, copy in zip(durations, copies, strict=True)
            ]
        )

    def squares(self, u: Array) -> Array:
        """Return each unknown's share of some controls' squared norm."""
        return u * self.apply(u)
