"""Dirichlet values that a continuous state takes at its nodes."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from dcp.assembly.assembler import Assembler, owned_size
from dcp.assembly.measures import Part
from dcp.assembly.quadrature import node_rule
from dcp.binding.problem_data import ProblemData
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.maps.unknown_map import Assembled, UnknownMap
from dcp.discretize.state_space import StateSpace
from dcp.errors import InputError
from dcp.forms.equation import Expr, Measure
from dcp.linalg.arena import in_arena
from dcp.linalg.matrices import Mat, add, decouple, diagonal, scale, times
from dcp.linalg.rows import Rows, diagonal_rows, from_rows, stack
from dcp.parallel import Array, anywhere, total


def at_nodes(part: Part, space: fem.FunctionSpace) -> Measure:
    """Return the measure on a part whose quadrature points are the space's nodes."""
    return part.measure(node_rule(part.cell_type, space.ufl_element().degree))


def fixed_values(data: ProblemData, assembler: Assembler, space: fem.FunctionSpace) -> Array:
    """Return the given Dirichlet values at the space's nodes, and NaN elsewhere. Where two meet, their mean."""
    sums = np.zeros(owned_size(space))
    counts = np.zeros(owned_size(space))
    for condition in data.conditions:
        if condition.kind.is_value:
            values = _nodal_values(assembler, space, condition.part, condition.key, condition.value)
            sums += np.nan_to_num(values)
            counts += ~np.isnan(values)
    return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)


def _nodal_values(assembler: Assembler, space: fem.FunctionSpace, part: Part, key: str, value: Expr) -> Array:
    """Return a datum at the nodes on a part, and NaN elsewhere. Refuse one that is not finite."""
    measure = at_nodes(part, space)
    values = assembler.nodal(value, space, measure)
    if anywhere(assembler.comm, (assembler.node_weights(space, measure) > 0) & ~np.isfinite(values)):
        raise InputError(f"{key}: this is not a finite number at some nodes of the boundary.")
    return values


class NodalDirichlet(UnknownMap):
    """The map for a continuous state that has Dirichlet values g.

    The rows of the Dirichlet nodes say y = g, and their columns move to the right-hand side, so A stays symmetric. A
    fixed value wins over a control's. Where two controls meet, each counts by the size of its facets there.

    Attributes:
        controlled: For each control, whether it sets values at the nodes.
        given: The mask of the nodes with a fixed value.
        nodes: The mask of all Dirichlet nodes, fixed or controlled.
        shares: At a controlled node, 1 over the weight of all controlled facets there, and elsewhere 0.
        selection: The diagonal matrix that keeps the Dirichlet nodes.
        lifting: The matrix from values at the Dirichlet nodes to the right-hand side.
        replaced_A: The rows of A that y = g has replaced.
        replaced_B: The rows of B that y = g has replaced.
    """

    def __init__(self, state: StateSpace, data: ProblemData, controls: Sequence[ControlSpace]) -> None:
        super().__init__(state)
        space = state.scalar
        assembler = state.assembler
        self.space = space
        self.controlled = [control.at_state_nodes for control in controls]
        self.given = ~np.isnan(fixed_values(data, assembler, space))
        parts = [control.data.part for control in controls if control.at_state_nodes]
        weights = assembler.node_weights(space, at_nodes(data.layout.union(parts), space))
        self.nodes = self.given | (weights > 0)
        self.shares = np.divide(1, weights, out=np.zeros(len(weights)), where=self.nodes & ~self.given)
        self._assemble_trace: Callable[[], Mat] | None = None
        if parts:
            self._assemble_trace = partial(self._trace, assembler, controls)
        selection = diagonal_rows(self.comm, self.nodes)
        selection.eliminate_zeros()
        self.selection = from_rows(self.comm, selection, len(self.nodes))

    def _trace(self, assembler: Assembler, controls: Sequence[ControlSpace]) -> Mat:
        """Assemble the map from the controls to the values at the nodes."""
        v = ufl.TestFunction(self.space)
        blocks = []
        for control in controls:
            form = 0
            if control.at_state_nodes:
                form = control.data.gain * control.trial * v * at_nodes(control.data.part, self.space)
            blocks.append(control.on_unknowns(assembler.rows(form, self.space, control.space)))
        sizes = [control.size for control in controls]
        weighted = stack(self.comm, [blocks], [len(self.nodes)], sizes)
        return scale(weighted, self.shares, np.ones(sum(sizes)))

    @property
    def _free(self) -> Array:
        """1 at each node that has no Dirichlet value, and 0 at the others."""
        return (~self.nodes).astype(float)

    def kept(self) -> list[Mat]:
        return [self.lifting, self.replaced_A, self.replaced_B]

    def operator(self, assembled: Assembled) -> list[list[Mat]]:
        """Return A without the rows and columns of the Dirichlet nodes, but for its mean diagonal entry there."""
        ((A,),) = super().operator(assembled)
        mean_diagonal = total(self.comm, np.abs(diagonal(A))) / A.getSize()[0]
        self.replaced_A = in_arena(self.selection.matMult(A))
        moved_columns = in_arena(A.matMult(self.selection))
        scale(moved_columns, -self._free, np.ones(len(self.nodes)))
        self.lifting = add(moved_columns, self.selection, mean_diagonal)
        return [[decouple(A, self.nodes, mean_diagonal)]]

    def coupling(self, blocks: Sequence[Sequence[Rows | None]], widths: Sequence[int]) -> Mat:
        """Return B without the rows of the Dirichlet nodes, plus the lifting of the controls' values there."""
        B = super().coupling(blocks, widths)
        self.replaced_B = in_arena(self.selection.matMult(B))
        scale(B, self._free, np.ones(B.getLocalSize()[1]))
        if self._assemble_trace is None:
            return B
        lifted = in_arena(self.lifting.matMult(self._assemble_trace()))
        return add(lifted, B)

    def load(self, f: Array, data: ProblemData, assembler: Assembler) -> Array:
        """Return f without the rows of the Dirichlet nodes, plus the lifting of fixed values and controls' offsets."""
        values = np.nan_to_num(fixed_values(data, assembler, self.space))
        for control, controlled in zip(data.controls, self.controlled, strict=True):
            if controlled:
                offset = _nodal_values(
                    assembler, self.space, control.part, f"{control.spec.key}.offset", control.offset
                )
                weights = assembler.node_weights(self.space, at_nodes(control.part, self.space))
                values += np.nan_to_num(offset) * (weights * self.shares)
        return np.where(self.nodes, 0, f) + times(self.lifting, values)

    def taken_out(self, f: Array) -> Array:
        return np.where(self.nodes, f, 0)

    def jacobian(self, blocks: Sequence[Rows]) -> list[Mat]:
        """Return the derivative without the Dirichlet nodes' rows.

        Fixed values never change, so their columns are cleared too, for symmetry.
        """
        matrix = super().jacobian(blocks)[0]
        changeable = (~self.given).astype(float)
        return [scale(matrix, self._free, changeable)]

    def given_values(self, data: ProblemData, assembler: Assembler) -> Array:
        return np.nan_to_num(fixed_values(data, assembler, self.space))

    def changeable(self, y: Array) -> Array:
        return np.where(self.given, 0, y)

    def adjoint_values(self, z: Array) -> Array:
        return np.where(self.nodes, 0, z)

    def reactions(self, y: Array, u: Array, f: Array) -> Array:
        return times(self.replaced_A, y) - times(self.replaced_B, u) - np.where(self.nodes, f, 0)
