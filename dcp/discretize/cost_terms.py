"""Further terms of the cost. UFL differentiates them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from dcp.assembly.assembler import Assembler, assign
from dcp.discretize.control_space import ControlSpace
from dcp.binding.problem_data import Integrand, derivative
from dcp.binding.layout import Rule
from dcp.discretize.state_space import StateSpace
from dcp.discretize.unknown_map import Unknowns
from dcp.errors import InputError, SolverError, warn
from dcp.forms.equation import Expr
from dcp.parallel import Array, anywhere
from dcp.linalg.matrices import Mat, diagonal

_PROBES = (0.0, *(sign * 10.0**power for power in range(-2, 4) for sign in (1, -1)))


class Integral(NamedTuple):
    key: str
    integrand: Integrand
    measure: Any
    block: int = 0
    """Of the state that it acts on."""


class _Terms:
    """Integrals of functions of finite element functions."""

    def __init__(self, assembler: Assembler, integrals: list[Integral], functions: list[Any]) -> None:
        self.assembler, self.integrals, self.functions = assembler, integrals, functions
        self.slopes = [expand_derivatives(derivative(term.integrand, functions[term.block])) for term in integrals]
        self.curvatures = [
            expand_derivatives(derivative(term.integrand, functions[term.block], 2)) for term in integrals
        ]
        self.linear = not any(set(extract_coefficients(slope)).intersection(functions) for slope in self.slopes)
        self._value = assembler.compile(sum(term.integrand(functions[term.block]) * term.measure for term in integrals))
        self._concavities = [
            (term.key, assembler.compile(ufl.conditional(curvature < 0, 1, 0) * term.measure))
            for term, curvature in zip(integrals, self.curvatures, strict=True)
            if not isinstance(curvature, ufl.classes.Zero)
        ]

    def _concave(self) -> str | None:
        """Return the key of a term that is not convex at the functions' present values."""
        return next((key for key, form in self._concavities if self.assembler.scalar(form) > 0), None)

    def _probe(self, set_to: Callable[[float], object]) -> None:
        """Warn of a term that is not convex somewhere, as Newton's method may never pass there."""
        for value in _PROBES if self._concavities else ():
            set_to(value)
            if key := self._concave():
                warn(f"{key} is not convex near the value {value:g}, so the result may be only a local minimum.")
                return

    def _checked(self, matrix: Mat) -> Mat:
        if key := self._concave():
            raise InputError(f"{key}: this term is not convex, so a minimum could not be told from a saddle point.")
        self._finite(diagonal(matrix))
        return matrix

    def _finite(self, values: Array) -> Array:
        if anywhere(self.assembler.comm, ~np.isfinite(values)):
            keys = " or ".join(dict.fromkeys(term.key for term in self.integrals))
            raise (InputError if self.linear else SolverError)(
                f"{keys}: this term or a derivative of it is not a finite number at the values that the solve reached. "
                "It must be twice differentiable for all values."
            )
        return values

    def _assign(self, x: Array) -> None:
        raise NotImplementedError

    def value(self, x: Array) -> float:
        self._assign(x)
        return self.assembler.scalar(self._value)


class StateTerms(_Terms):
    def __init__(self, state: StateSpace, unknowns: Unknowns, integrals: list[Integral]) -> None:
        super().__init__(state.assembler, integrals, state.functions())
        self.state, self.unknowns = state, unknowns
        self._gradient = self._forms(self.slopes, lambda i: state.test[i])
        self._hessian = self._forms(self.curvatures, lambda i: state.trial[i] * state.test[i])
        self._probe(lambda value: state.assign(self.functions, np.full(sum(state.sizes), value)))

    def _forms(self, factors: list[Expr], arguments: Callable[[int], Expr]) -> list[Any]:
        pairs = [
            (term, f) for term, f in zip(self.integrals, factors, strict=True) if not isinstance(f, ufl.classes.Zero)
        ]
        return [
            self.assembler.compile(sum(f * arguments(i) * term.measure for term, f in pairs if term.block == i))
            for i in range(len(self.functions))
        ]

    def _assign(self, x: Array) -> None:
        self.state.assign(self.functions, self.unknowns.expand(x))

    def gradient(self, x: Array) -> Array:
        self._assign(x)
        return self.unknowns.gradient(self.state.vector(self._gradient))

    def hessian(self, x: Array) -> Mat:
        self._finite(self.gradient(x))
        return self._checked(self.unknowns.hessian(self.state.block_diagonal(self._hessian)))


class ControlTerm(_Terms):
    def __init__(self, control: ControlSpace, integrand: Integrand, rule: Rule, lower: Array, upper: Array) -> None:
        measure = control.acting(rule)
        super().__init__(
            control.assembler, [Integral("cost.control_term", integrand, measure)], [fem.Function(control.space)]
        )
        self.control, self.rule = control, rule
        self._gradient = self.slopes[0] * control.test * measure
        self._gradient = 0 if isinstance(self.slopes[0], ufl.classes.Zero) else self.assembler.compile(self._gradient)
        self._probe(lambda value: self._assign(np.clip(value, lower, upper)))

    def _assign(self, x: Array) -> None:
        assign(self.functions[0], x)

    def gradient(self, x: Array) -> Array:
        self._assign(x)
        return self.assembler.vector(self._gradient, self.control.space)

    def hessian(self, x: Array) -> Mat:
        self._finite(self.gradient(x))
        return self._checked(self.control.weighted_mass(self.curvatures[0], self.rule))
