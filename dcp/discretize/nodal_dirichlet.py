"""Dirichlet values that a continuous state takes at its nodes."""

from typing import Any

import numpy as np
import ufl

from dcp.assembly.assembler import Assembler, owned_size
from dcp.discretize.control_space import ControlSpace
from dcp.binding.problem_data import Data
from dcp.binding.layout import CONTROL, facet_type, node_rule
from dcp.discretize.unknown_map import Unknowns
from dcp.errors import InputError
from dcp.parallel import Array, anywhere, total
from dcp.linalg.arena import own
from dcp.linalg.matrices import Mat, add, decouple, diagonal, diagonal_rows, from_rows, scale, times


def fixed_values(data: Data, assembler: Assembler, space: Any) -> Array:
    """Return the given Dirichlet values at the space's nodes, and NaN elsewhere. Where two meet, their mean."""
    sums, counts = np.zeros(owned_size(space)), np.zeros(owned_size(space))
    for side in data.sides:
        if side.robin is None and side.number != CONTROL:
            values = _values(data, assembler, space, side.number, side.value)
            sums, counts = sums + np.nan_to_num(values), counts + ~np.isnan(values)
    return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)


def _at_nodes(data: Data, space: Any, number: int) -> Any:
    return data.parts.ds(node_rule(facet_type(data.parts.domain), space.ufl_element().degree), number)


def _values(data: Data, assembler: Assembler, space: Any, number: int, value: Any) -> Array:
    measure = _at_nodes(data, space, number)
    values = assembler.nodal(value, space, measure)
    if anywhere(assembler.comm, (assembler.node_weights(space, measure) > 0) & ~np.isfinite(values)):
        key = next((f"{c.key}.dirichlet" for c in data.parts.conditions if c.number == number), "control.offset")
        raise InputError(f"{key}: this is not a finite number at some nodes of the boundary.")
    return values


class StrongValues(Unknowns):
    """The rows of the Dirichlet nodes say y = g, and their columns move to the right-hand side: A stays symmetric."""

    def __init__(self, space: Any, data: Data, assembler: Assembler, control: ControlSpace | None) -> None:
        """`control` is given if it is one of the values at the nodes."""
        self.comm, self.space, self.controlled = assembler.comm, space, control is not None
        self.given = ~np.isnan(fixed_values(data, assembler, space))
        self.nodes, self.trace = self.given, None
        if control is not None:
            measure = _at_nodes(data, space, CONTROL)
            weights = assembler.node_weights(space, measure)
            self.nodes = self.given | (weights > 0)
            self.trace = assembler.matrix(
                data.gain * control.trial * ufl.TestFunction(space) * measure, space, control.space
            )
            inverse = np.divide(1, weights, out=np.zeros(len(weights)), where=self.nodes & ~self.given)
            scale(self.trace, inverse, np.ones(control.size))

    def operator(self, A: Mat) -> Mat:
        size = total(self.comm, np.abs(diagonal(A))) / A.getSize()[0]
        selection = diagonal_rows(self.comm, self.nodes)
        selection.eliminate_zeros()
        selection = from_rows(self.comm, selection, len(self.nodes))
        self.lifting = add(
            scale(own(A.matMult(selection)), -1.0 * ~self.nodes, np.ones(len(self.nodes))), selection, size
        )
        """From values at the nodes to the right-hand side."""
        return decouple(A, self.nodes, size)

    def coupling(self, B: Mat) -> Mat:
        if self.trace is not None:
            return own(self.lifting.matMult(self.trace))
        return scale(B, 1.0 * ~self.nodes, np.ones(B.getLocalSize()[1]))

    def load(self, f: Array, data: Data, assembler: Assembler) -> Array:
        values = fixed_values(data, assembler, self.space)
        if self.controlled:
            values = np.where(self.given, values, _values(data, assembler, self.space, CONTROL, data.offset))
        return np.where(self.nodes, 0, f) + times(self.lifting, np.nan_to_num(values))

    def expand_adjoint(self, z: Array) -> Array:
        return np.where(self.nodes, 0, z)
