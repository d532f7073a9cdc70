"""The loads that depend on unknowns and are no integrals: point sources, and Dirichlet values at nodes.

Each is a `ControlledTerm`, and is left out of f.
"""

import numpy as np

from dcp.assembly.assembler import assign, function
from dcp.binding.fitted_values import FittedValues
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.nodal_dirichlet import at_nodes
from dcp.discretize.matrices import Matrices
from dcp.discretize.node_matrices import joined_columns
from dcp.discretize.nonlinear.by_controls import ControlVariables, TermForms, column_of, control_matrix
from dcp.forms.equation import Form
from dcp.forms.method import Fields
from dcp.linalg.matrices import Mat, diagonal, scale
from dcp.linalg.rows import Rows
from dcp.model.curvature import Half, MixedMatrices
from dcp.model.iterate import Iterate
from dcp.parallel import Array, totals


def columns_of_constants(formulation: Formulation, numbers: list[int], columns: Array) -> Mat:
    """Return a matrix from the controls to the state's unknowns, in the active arena.

    Args:
        numbers: The controls whose columns are not 0. They must be constant in space.
        columns: Those columns, a row for each.
    """
    blocks: list[Rows | None] = [None] * len(formulation.controls)
    for number, column in zip(numbers, columns, strict=True):
        blocks[number] = column_of(column)
    return joined_columns(formulation, [blocks], [columns.shape[1]])


def gradient_of_constants(formulation: Formulation, numbers: list[int], slopes: Array) -> Array:
    """Return a gradient by all controls at one time, from the derivatives by some that are constant in space."""
    shares = [np.zeros(control.size) for control in formulation.controls]
    for number, slope in zip(numbers, slopes, strict=True):
        shares[number][:] = slope
    return np.concatenate(shares)


def hessian_of_constants(formulation: Formulation, numbers: list[int], hessian: Array) -> Half:
    """Return a Hessian by all controls at one time, in the active arena, from that by some constant ones."""
    blocks = {
        (row, column): column_of(np.full(formulation.controls[row].size, hessian[i, j] / 2))
        for i, row in enumerate(numbers)
        for j, column in enumerate(numbers)
    }
    return Half(control_matrix(formulation, blocks))


class PointSource:
    """One of state.point_sources, whose strength uses unknowns.

    Args:
        points: The mask of its points among those of all sources.
    """

    def __init__(self, formulation: Formulation, matrices: Matrices, strength: FittedValues, points: Array) -> None:
        self._formulation = formulation
        self._strength = strength
        self._free_rows = matrices.free_rows
        self._shape = -matrices.unknowns.restrict(formulation.point_source_load(points.astype(float)))
        """The term for the strength 1."""

    def value(self, y: Array, u: Array) -> Array:
        return self._strength.values() * self._shape

    def by_controls(self, y: Array, u: Array) -> Mat:
        columns = self._strength.slopes() * np.where(self._free_rows, self._shape, 0)
        return columns_of_constants(self._formulation, self._strength.numbers, columns)

    def _weighted(self, z: Array) -> Array:
        return totals(self._formulation.domain.comm, np.array([self._shape @ np.where(self._free_rows, z, 0)]))

    def transposed_by_controls(self, at: Iterate) -> Array:
        slopes = self._strength.slopes() @ self._weighted(at.z)
        return gradient_of_constants(self._formulation, self._strength.numbers, slopes)

    def mixed(self, at: Iterate) -> MixedMatrices:
        hessian = self._strength.curvatures() @ self._weighted(at.z)
        return MixedMatrices(len(at.y), [], [hessian_of_constants(self._formulation, self._strength.numbers, hessian)])


class NodalValues:
    """The Dirichlet values of a continuous state, where some use unknowns. A node's equation is scale (y − g) = 0."""

    def __init__(self, formulation: Formulation, matrices: Matrices, variables: ControlVariables) -> None:
        assert matrices.dirichlet is not None
        self._formulation = formulation
        self._matrices = matrices
        self._dirichlet = matrices.dirichlet
        space = formulation.state.scalar
        conditions = [each for each in formulation.data.conditions if each.kind.is_value]
        weights = [formulation.assembler.node_weights(space, at_nodes(each.part, space)) for each in conditions]
        counts = np.sum([weight > 0 for weight in weights], axis=0)
        self._shares = [
            (each, function(space, np.divide(1, weight * counts, out=np.zeros(len(weight)), where=weight > 0)))
            for each, weight in zip(conditions, weights, strict=True)
        ]
        """Each condition, with the factors that turn its integrals at the nodes into its share of their values."""
        self._z = formulation.state.functions()
        self._forms = TermForms(variables, self._tested, [], self._z)

    def _tested(self, test: Fields) -> list[Form]:
        space = self._formulation.state.scalar
        fitted = [pair for pair in self._shares if self._formulation.data.unknowns.held_by(pair[0].value)]
        return [sum(each.value * share * test[0] * at_nodes(each.part, space) for each, share in fitted)]

    def _scales(self) -> Array:
        """Return the factor of g in the term: minus the diagonal of the replaced equations at the clock's node."""
        lifting = self._matrices.nodes[self._formulation.clock.node or 0].lifting
        assert lifting is not None
        return -diagonal(lifting.matrix)

    def value(self, y: Array, u: Array) -> Array:
        data = self._formulation.data
        return self._scales() * self._dirichlet.values(data, self._formulation.assembler, may_be_undefined=True)

    def by_controls(self, y: Array, u: Array) -> Mat:
        slopes = joined_columns(self._formulation, self._forms.jacobian.assembled(), [len(y)])
        return scale(slopes, self._scales(), np.ones(len(u)))

    def transposed_by_controls(self, at: Iterate) -> Array:
        assign(self._z[0], self._scales() * at.z)
        return self._forms.weighted.gradient()

    def mixed(self, at: Iterate) -> MixedMatrices:
        assign(self._z[0], self._scales() * at.z)
        return MixedMatrices(len(at.y), [], [Half(self._forms.weighted.half_hessian())])
