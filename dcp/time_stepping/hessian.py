"""The reduced Hessian of a problem in time."""

import hashlib
from functools import cached_property

import numpy as np

from dcp.model.reduced_hessian import ReducedHessian
from dcp.model.response_model import ResponseModel
from dcp.parallel import Array, anywhere
from dcp.time_stepping.operators import TrajectoryOperator
from dcp.time_stepping.projection.projection import GrowingProjection, can_project
from dcp.time_stepping.sweeps import Sweeps


class HessianBySweeps(ReducedHessian):
    """A product is a sweep forward and one backward, and holds one trajectory. The last product is remembered.

    Args:
        M: The misfit's Hessian.
        curve_count: How many controls there are, if all are constant in space; else None.
    """

    def __init__(self, sweeps: Sweeps, M: TrajectoryOperator, curve_count: int | None) -> None:
        super().__init__(M.comm, sweeps.schedule.size)
        self.sweeps = sweeps
        self.M = M
        self.curve_count = curve_count
        self._projection: GrowingProjection | None = None
        self.responses: ResponseModel | None = None
        """The model of the controls' states, once a problem with rows has asked for it."""
        self._last_digest = b""
        """Recognises the last vector, without a copy of it."""
        self._last_product = np.empty(0)

    @cached_property
    def has_projection(self) -> bool:  # type: ignore[override]
        return can_project(self.sweeps, self.M, self.curve_count)

    def projection(self) -> GrowingProjection:
        if self._projection is None:
            self._projection = GrowingProjection(self.sweeps, self.M, self.curve_count)
        return self._projection

    def forget_projection(self) -> None:
        self._projection = None
        self.responses = None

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
