"""The reduced Hessian K = BᵀA⁻ᵀM A⁻¹B: the second derivative of the state's cost by the controls.

It is one operator with several forms:

- `HessianBySolves`, here: a solve for the state and one for the adjoint in each product.
- `HessianBySweeps`, in `dcp.time_stepping`: the same with a sweep each way, or for a few curves a dense matrix.
- `Responses` and `NystromHessian`, in `dcp.solvers.quadratic`: from the stored states of a few constant controls, and
  as a model of low rank.
"""

from collections.abc import Callable

from dcp.linalg.matrices import Apply
from dcp.linalg.operators import Operator
from dcp.parallel import Array


class ReducedHessian(Operator):
    """The operator K = BᵀA⁻ᵀM A⁻¹B on the controls, in any of its forms. It depends on no alpha and no load."""

    def expect(self, solves: int) -> None:
        """Announce coming products, so that a form of the Hessian may prepare a cheaper way.

        Args:
            solves: About how many state solves the products would take, at two each.
        """


class HessianBySolves(ReducedHessian):
    """The reduced Hessian as the chain of its factors.

    Args:
        size: How many unknowns the controls have on this rank.
        response: The map A⁻¹B, from controls to the state that they cause.
        adjoint_response: The map BᵀA⁻ᵀ, from a derivative by the state to one by the controls.
    """

    def __init__(self, size: int, response: Apply, M: Operator, adjoint_response: Callable[[Array], Array]) -> None:
        super().__init__(M.comm, size)
        self._response = response
        self._M = M
        self._adjoint_response = adjoint_response

    def apply(self, x: Array) -> Array:
        return self._adjoint_response(self._M.apply(self._response(x)))
