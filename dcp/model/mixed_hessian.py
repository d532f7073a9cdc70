"""The reduced Hessian of a cost that has a term in both the state and the controls."""

from dcp.model.curvature import Curvature
from dcp.model.equation import Linearization
from dcp.model.reduced_hessian import ReducedHessian
from dcp.model.settings import SolveOptions
from dcp.parallel import Array


class MixedHessian(ReducedHessian):
    """SᵀM S + SᵀP + PᵀS + U, where S = A⁻¹B. A product takes a solve for the state and one for the adjoint.

    Args:
        hessian: Has M, and the mixed term yᵀP u + ½ uᵀU u.
        size: How many unknowns the controls have on this rank.
        options: What is asked of the solves.
    """

    def __init__(self, linearization: Linearization, hessian: Curvature, size: int, options: SolveOptions) -> None:
        super().__init__(linearization.comm, size)
        self._linearization = linearization
        self._hessian = hessian
        self._options = options

    def apply(self, x: Array) -> Array:
        linearization = self._linearization
        y = linearization.solve(linearization.control_load(x), self._options, overwrite=True)
        load, direct = self._hessian.apply(y, x)
        z = linearization.solve(load, self._options, transpose=True, overwrite=True)
        return linearization.control_gradient(z) + direct
