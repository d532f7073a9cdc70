"""The terms of the state equation that are not linear in the controls, beside the method's own forms."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices
from dcp.discretize.nonlinear.by_controls import Columns, TermForms
from dcp.linalg.matrices import Mat, scale
from dcp.model.curvature import Half, MixedMatrices
from dcp.model.iterate import Iterate
from dcp.parallel import Array


class ControlledTerm(Protocol):
    """A term n(y, u) on the equation's left side, at the clock's time. The unknowns must have the values of u.

    All methods are collective. The matrices that they return belong to the active arena.
    """

    def by_controls(self, y: Array, u: Array) -> Mat:
        """Return ∂n/∂u."""

    def transposed_by_controls(self, at: Iterate) -> Array:
        """Return (∂n/∂u)ᵀz."""

    def mixed(self, at: Iterate) -> MixedMatrices:
        """Return the second derivatives of zᵀn in which the controls take part."""


class ControlledLoad(ControlledTerm, Protocol):
    """A `ControlledTerm` that is free of the state."""

    def value(self, y: Array, u: Array) -> Array:
        """Return n(u), also in the equations that Dirichlet values replace."""


class IntegratedTerm:
    """The `ControlledTerm` of forms that neither hold a flux nor load its equation.

    Args:
        move_to: Gives the forms' functions the values of a state, of the controls, and of an adjoint if there is one.
    """

    def __init__(
        self,
        formulation: Formulation,
        matrices: Matrices,
        forms: TermForms,
        move_to: Callable[[Array, Array, Array | None], object],
    ) -> None:
        self._formulation = formulation
        self._matrices = matrices
        self._forms = forms
        self._move_to = move_to

    def _reduced(self, columns: Columns) -> Mat:
        return self._matrices.nodes[0].reduced_columns(self._formulation, columns.assembled())

    def by_controls(self, y: Array, u: Array) -> Mat:
        self._move_to(y, u, None)
        return scale(self._reduced(self._forms.jacobian), self._matrices.free_rows.astype(float), np.ones(len(u)))

    def transposed_by_controls(self, at: Iterate) -> Array:
        self._move_to(at.y, at.u, at.z)
        return self._forms.weighted.gradient()

    def mixed(self, at: Iterate) -> MixedMatrices:
        self._move_to(at.y, at.u, at.z)
        return MixedMatrices(len(at.y), [self._reduced(self._forms.mixed)], [Half(self._forms.weighted.half_hessian())])
