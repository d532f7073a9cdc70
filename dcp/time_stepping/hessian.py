"""The reduced Hessian of a problem in time."""

import hashlib
import math

import numpy as np

from dcp.model.reduced_hessian import ReducedHessian
from dcp.parallel import Array, anywhere
from dcp.time_stepping.operators import TrajectoryOperator
from dcp.time_stepping.pulse_responses import hessian_of_curves, sweeps_for_curves
from dcp.time_stepping.sweeps import Sweeps


class HessianBySweeps(ReducedHessian):
    """A product is a sweep forward and one backward, and holds one trajectory. The last product is remembered.

    For a few curves the whole matrix is made instead, as soon as products have taken as many sweeps as that will. So it
    never costs more than twice the better way.

    Args:
        curve_count: How many controls there are, if all are constant in space; else None.
    """

    def __init__(self, sweeps: Sweeps, M: TrajectoryOperator, curve_count: int | None) -> None:
        super().__init__(M.comm, sweeps.schedule.size)
        self.sweeps = sweeps
        self.M = M
        self._curve_count = curve_count
        self._sweeps_for_matrix = math.inf if curve_count is None else sweeps_for_curves(sweeps, M, curve_count)
        self._sweeps_spent = 0
        self._matrix: Array | None = None
        self._last_digest = b""
        """Recognises the last vector, without a copy of it."""
        self._last_product = np.empty(0)

    def expect(self, solves: int) -> None:
        """Count predicted sweeps as spent if they would repay the dense matrix, so that the next product makes it."""
        if solves >= self._sweeps_for_matrix:
            self._sweeps_spent += solves

    def apply(self, x: Array) -> Array:
        if not anywhere(self.comm, x):
            return np.zeros(self.size)
        digest = hashlib.sha256(np.ascontiguousarray(x).data).digest()
        if anywhere(self.comm, digest != self._last_digest):
            self._last_digest = b""
            self._last_product = np.empty(0)  # frees its memory for the sweeps
            self._last_product = self._product(x)
            self._last_digest = digest
        return self._last_product.copy()

    def _product(self, u: Array) -> Array:
        self._sweeps_spent += 2
        if self._curve_count is not None and self._sweeps_spent >= self._sweeps_for_matrix:
            if self._matrix is None:
                self._matrix = hessian_of_curves(self.sweeps, self.M, self._curve_count)
            return self._matrix @ u
        states = self.sweeps.response(u)
        return self.sweeps.control_gradient(self.sweeps.backward(lambda node: self.M.load_at(states, node)))


class HessianCache:
    """Keeps the last reduced Hessian of some sweeps, so that what it has learnt serves the next alpha too.

    Args:
        curve_count: How many controls there are, if all are constant in space; else None.
    """

    def __init__(self, sweeps: Sweeps, curve_count: int | None) -> None:
        self.sweeps = sweeps
        self.curve_count = curve_count
        self._last: HessianBySweeps | None = None

    def hessian(self, M: TrajectoryOperator) -> HessianBySweeps:
        """Return BᵀA⁻ᵀM A⁻¹B. For the last call's M it is the same object."""
        if self._last is None or self._last.M is not M:
            self._last = HessianBySweeps(self.sweeps, M, self.curve_count)
        return self._last
