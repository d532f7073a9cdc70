"""The cost's further terms, integrated over time, as functions of all the controls' unknowns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcp.discretize.cost_terms import ControlTerm, StateTerms
from dcp.discretize.formulation import Formulation
from dcp.linalg.matrices import Mat, by_action, times
from dcp.linalg.rows import along_diagonal, block_diagonal
from dcp.model.constraints import Constraints
from dcp.parallel import Array
from dcp.time_stepping.sweeps import Evolution


class StateTermsInTime:
    """The cost's further terms in the state. Each value takes a sweep, and each derivative two."""

    def __init__(self, formulation: Formulation, evolution: Evolution, terms: StateTerms) -> None:
        self.formulation, self.evolution, self.terms, self.sweeps = formulation, evolution, terms, evolution.sweeps

    def _along[T](self, u: Array, work: Callable[[Array], T]) -> list[T]:
        """Sweep with these controls, and return what some work gives for the state at each node."""
        states = self.sweeps.forward(u, self.evolution.f)
        return self.formulation.at_nodes_in_time("Further terms", lambda _: work(next(states)))

    def value(self, x: Array) -> float:
        return self.sweeps.schedule.grid.weight * sum(self._along(x, self.terms.value))

    def gradient(self, x: Array) -> Array:
        loads = self._along(x, self.terms.gradient)
        return self.sweeps.gradient(loads.__getitem__, 0 * loads[0])

    def hessian(self, x: Array) -> Mat:
        curvatures = self._along(x, self.terms.hessian)

        def product(u: Array) -> Array:
            states = self.sweeps.states(u)
            return self.sweeps.gradient(lambda node: times(curvatures[node], states[node]), 0 * states[0])

        return by_action(self.sweeps.comm, len(x), product)


class ControlTermsInTime:
    """The cost's further terms in the controls. That of an initial control is not integrated over time."""

    def __init__(self, formulation: Formulation, constraints: Constraints) -> None:
        assert formulation.schedule is not None
        self.formulation, self.schedule = formulation, formulation.schedule
        boxes = (self.schedule.split(bound) for bound in (constraints.lower, constraints.upper))
        self.terms = [
            ControlTerm(control, formulation.load_degree, lower[0], upper[0])
            for control, lower, upper in zip(formulation.controls, *boxes, strict=True)
        ]

    def _weighted(self, x: Array, work: Callable[[ControlTerm, Array], Any]) -> list[list[Any]]:
        """Return for each control and each of its copies the integral over the time that the copy stands for."""
        controls = list(zip(self.terms, self.schedule.split(x), self.schedule.shares, strict=True))

        def present(node: int) -> list[Any]:
            return [weight * work(term, copies[node % len(copies)]) for term, copies, weight in controls]

        by_control = zip(*self.formulation.at_nodes_in_time("Further terms", present), strict=True)
        pairs = zip(by_control, self.schedule.copies, strict=True)
        return [list(each) if copies > 1 else [sum(each[1:], each[0])] for each, copies in pairs]

    def value(self, x: Array) -> float:
        return sum(map(sum, self._weighted(x, ControlTerm.value)))

    def gradient(self, x: Array) -> Array:
        return np.concatenate([piece for pieces in self._weighted(x, ControlTerm.gradient) for piece in pieces])

    def hessian(self, x: Array) -> Mat:
        comm = self.formulation.domain.comm
        return block_diagonal(comm, [along_diagonal(comm, pieces) for pieces in self._weighted(x, ControlTerm.hessian)])
