"""The cost's further terms, integrated over the nodes in time. A steady problem has one node, with the weight 1."""

import functools
import operator
from collections.abc import Callable

import numpy as np
from scipy import sparse

from dcp.discretize.cost_terms import ControlTerm, StateTerms
from dcp.discretize.formulation import Formulation
from dcp.linalg.arena import in_arena, temporary_arena
from dcp.linalg.operators import Operator, Sparse
from dcp.linalg.rows import Rows, along_diagonal, block_diagonal, diagonal_rows, from_rows, to_rows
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

    def _at_nodes[T: (float, Array, Rows)](self, u: Array, work: Callable[[ControlTerm, Array], T]) -> list[list[T]]:
        """Return for each control what some work gives at each node, times the node's weight in an integral over time.

        Args:
            u: All controls' unknowns, at all times.
            work: Takes one control's term, and its values at the clock's time.
        """

        def at_node(node: int) -> list[T]:
            values = self.formulation.split_controls(self.schedule.places(node).values_in(u))
            controls = zip(self.terms, values, self.schedule.shares[:, node].tolist(), strict=True)
            return [share * work(term, own) for term, own, share in controls]

        by_node = self.formulation.at_nodes_in_time("Further terms", at_node)
        return [list(at_nodes) for at_nodes in zip(*by_node, strict=True)]

    def value(self, x: Array) -> float:
        return sum(sum(values) for values in self._at_nodes(x, ControlTerm.value))

    def gradient(self, x: Array) -> Array:
        by_control = enumerate(self._at_nodes(x, ControlTerm.gradient))
        return np.concatenate([(self.schedule.interpolation(i).T @ np.array(rows)).ravel() for i, rows in by_control])

    def hessian(self, x: Array) -> Sparse:
        by_control = enumerate(self._at_nodes(x, ControlTerm.hessian))
        blocks = [self._on_copies(number, at_nodes) for number, at_nodes in by_control]
        return Sparse(block_diagonal(self.formulation.domain.comm, blocks))

    @temporary_arena()
    def _on_copies(self, number: int, at_nodes: list[Rows]) -> Rows:
        """Return the Hessian by the copies of the control with this number, from that by its values at each node."""
        if self.schedule.copies[number] == 1:
            return functools.reduce(operator.add, at_nodes)
        comm = self.formulation.domain.comm
        rows = along_diagonal(comm, at_nodes)
        if self.schedule.knots[number] is None:
            return rows
        size = self.schedule.sizes[number]
        own = sparse.kron(self.schedule.interpolation(number), sparse.eye_array(at_nodes[0].shape[0]), format="csr")
        interpolation = from_rows(comm, own @ diagonal_rows(comm, np.ones(size)), size)
        return to_rows(in_arena(from_rows(comm, rows, rows.shape[0]).ptap(interpolation)))
