"""The cost's further terms, integrated over the nodes in time. A steady problem has one node, with the weight 1."""

import functools
import operator
from collections.abc import Callable

import numpy as np

from dcp.discretize.cost_terms import ControlTerm, StateTerms
from dcp.discretize.formulation import Formulation
from dcp.linalg.operators import Operator, Sparse
from dcp.linalg.rows import Rows, along_diagonal, block_diagonal
from dcp.model.constraints import Constraints
from dcp.parallel import Array
from dcp.time_stepping.operators import over_all_nodes


class IntegratedStateTerms:
    """cost.state_term and cost.boundary_term, as the model's `Term` in the state at all nodes."""

    def __init__(self, formulation: Formulation, terms: StateTerms) -> None:
        self.formulation = formulation
        self.nodes = formulation.nodes
        self.terms = terms

    def _at_nodes[T](self, y: Array, work: Callable[[Array], T]) -> list[T]:
        """Return what some work gives at each node in time, with the clock at that node.

        Args:
            y: The state's unknowns at all nodes.
            work: Takes the unknowns at one node.
        """
        states = self.nodes.rows(y)
        return self.formulation.at_nodes_in_time("Further terms", lambda node: work(states[node]))

    def value(self, x: Array) -> float:
        return self.nodes.integral(self._at_nodes(x, self.terms.value))

    def gradient(self, x: Array) -> Array:
        return self.nodes.weigh(np.concatenate(self._at_nodes(x, self.terms.gradient)))

    def hessian(self, x: Array) -> Operator:
        return over_all_nodes(self.nodes, [Sparse(matrix) for matrix in self._at_nodes(x, self.terms.hessian)])


class IntegratedControlTerms:
    """cost.control_term, as the model's `Term` in all controls. That of an initial control is not integrated."""

    def __init__(self, formulation: Formulation, constraints: Constraints) -> None:
        """Compile each control's term.

        Args:
            constraints: Their bounds at the first node in time limit the values at which the terms' convexity is
                tested.
        """
        self.formulation = formulation
        self.schedule = formulation.schedule
        lowers = self.schedule.split(constraints.lower)
        uppers = self.schedule.split(constraints.upper)
        self.terms = [
            ControlTerm(control, formulation.load_degree, lower[0], upper[0])
            for control, lower, upper in zip(formulation.controls, lowers, uppers, strict=True)
        ]

    def _by_copy[T: (float, Array, Rows)](self, u: Array, work: Callable[[ControlTerm, Array], T]) -> list[list[T]]:
        """Return for each control and each of its copies the integral of some work over the time that it stands for.

        Args:
            u: All controls' unknowns, at all times. A control that varies in time has a copy for each node, and any
                other has one.
            work: Takes one control's term, and its unknowns at the clock's time.
        """
        controls = list(zip(self.terms, self.schedule.split(u), self.schedule.shares, strict=True))

        def at_node(node: int) -> list[T]:
            return [float(shares[node]) * work(term, copies[node % len(copies)]) for term, copies, shares in controls]

        by_control = zip(*self.formulation.at_nodes_in_time("Further terms", at_node), strict=True)
        integrals = []
        for at_nodes, copies in zip(by_control, self.schedule.copies, strict=True):
            if copies > 1:
                integrals.append(list(at_nodes))
            else:
                integrals.append([functools.reduce(operator.add, at_nodes)])
        return integrals

    def value(self, x: Array) -> float:
        return sum(sum(values) for values in self._by_copy(x, ControlTerm.value))

    def gradient(self, x: Array) -> Array:
        return np.concatenate([piece for pieces in self._by_copy(x, ControlTerm.gradient) for piece in pieces])

    def hessian(self, x: Array) -> Sparse:
        comm = self.formulation.domain.comm
        blocks = [along_diagonal(comm, pieces) for pieces in self._by_copy(x, ControlTerm.hessian)]
        return Sparse(block_diagonal(comm, blocks))
