"""Where Newton's method starts on a nonlinear state equation, if no state is known.

It starts from a uniform state at which the whole domain is in balance: the state equation's residuals add up to 0.
Of several such states it takes the first one that the loads reach from 0. The search holds no number that has a unit,
so a problem has the same start in any units, and with either sign of the state.
"""

import functools
import math

import numpy as np
import scipy

from dcp.linalg.state_matrix import StateMatrix
from dcp.model.iterate import Iterate
from dcp.model.nonlinearity import Nonlinearity
from dcp.parallel import Array, total

_DECADES = 40
"""The search reaches so many powers of ten above and below the scale of the loads."""
_SLIGHT = 0.1
"""A state that changes the imbalance of the state 0 by less than this share lies short of every balance."""
_ROUND_OFF = 1e-14
"""The sum of A's entries is 0 if it is less than this share of the sum of its diagonal."""
_ACCURACY = 1e-3
"""The relative accuracy of the balancing value. It is only a start."""


class Balance:
    """The sum of the residuals of A y + n(y, u) = load, as a function of a uniform state's value.

    Args:
        load: B u + f, for the given controls.
        terms: The function n.
        u: The given controls.
    """

    def __init__(self, A: StateMatrix, load: Array, terms: Nonlinearity, u: Array) -> None:
        self.comm = A.comm
        self.terms = terms
        self._u = u
        self._zero = self.terms.uniform(0.0)
        self._ones = self.terms.uniform(1.0) - self._zero
        self._loads = load - A.times(self._zero)
        self._stiffness = total(self.comm, np.abs(A.diagonal()))
        self._linear_slope = total(self.comm, A.times(self._ones))
        if abs(self._linear_slope) < _ROUND_OFF * self._stiffness:
            self._linear_slope = 0.0
        self.net_load = total(self.comm, self._loads)
        """The imbalance of the state 0 without the nonlinear terms."""

    def surplus(self, value: float) -> float:
        """Return what the loads put in, less what the uniform state of this value takes out. It may be inf or NaN."""
        with np.errstate(all="ignore"):
            taken = total(self.comm, self.terms.value(self.terms.uniform(value), self._u))
        return self.net_load - self._linear_slope * value - taken

    def scale(self) -> float:
        """Return a positive size in the state's unit: about that of one step of Jacobi's method from the state 0.

        The nonlinear terms count where they are finite at 0. If nothing loads the state, the size is 1.
        """
        with np.errstate(all="ignore"):
            values = self.terms.value(self._zero, self._u)
            slopes = self.terms.transposed(Iterate(self._u, self._zero, self._ones))
        loads = total(self.comm, np.abs(self._loads - np.where(np.isfinite(values), values, 0)))
        stiffness = self._stiffness + total(self.comm, np.abs(slopes[np.isfinite(slopes)]))
        if loads > 0 and stiffness > 0:
            return loads / stiffness
        return 1.0


def cold_start(balance: Balance) -> Array:
    """Return a uniform state to start from. The state 0 would not do: radiation has no slope there."""
    at_zero = balance.surplus(0.0)
    if at_zero == 0:
        value = 0.0
    elif math.isfinite(at_zero):
        value = _first_root(balance, at_zero)
    else:
        value = _root_beside_a_pole(balance)
    typical = balance.terms.typical_state
    if typical is not None and not math.isfinite(balance.surplus(value)):
        value = typical
    return balance.terms.uniform(value)


def _first_root(balance: Balance, at_zero: float) -> float:
    """Return the first balancing value on the side to which the loads drive the state, or else 0.

    Args:
        at_zero: The surplus of the state 0, which is finite and not 0.
    """
    surplus = functools.cache(balance.surplus)
    unit = math.copysign(balance.scale(), at_zero)
    lowest = 0
    while lowest > -_DECADES and not abs(surplus(unit * 10.0**lowest) - at_zero) < _SLIGHT * abs(at_zero):
        lowest -= 2
    near = 0.0
    for decade in range(lowest, _DECADES):
        far = unit * 10.0**decade
        left = surplus(far) / at_zero
        if left <= 0 or math.isnan(left):
            return _root_between(balance, near, far, at_zero) or 0.0
        if left == math.inf:
            break
        near = far
    return 0.0


def _root_beside_a_pole(balance: Balance) -> float:
    """Return a stable balancing value where the terms are not finite at 0, as a logarithm is not.

    The side of the net load is searched first. Without a balance, return a value at which the terms are finite.
    """
    unit = math.copysign(balance.scale(), balance.net_load)
    for side in (unit, -unit):
        near = None
        for decade in range(-_DECADES, _DECADES):
            far = side * 10.0**decade
            outwards = balance.surplus(far) * np.sign(side)
            if near is not None and not outwards > 0:
                root = _root_between(balance, near, far, side)
                if root:
                    return root
            near = far if 0 < outwards < math.inf else None
    return unit if math.isfinite(balance.surplus(unit)) else -unit


def _root_between(balance: Balance, near: float, far: float, sign: float) -> float | None:
    """Return a balancing value between two others; None if there is none.

    Args:
        near: A value whose surplus is finite, and has the given `sign`.
        far: A value whose surplus has the other sign, or is not finite: an exponential overflows, and a root has a
            domain. Bisection then looks for a finite one.
    """
    accuracy = _ACCURACY * abs(far)
    while not -math.inf < balance.surplus(far) * np.sign(sign) <= 0:
        if abs(far - near) < _ACCURACY * accuracy:
            return None
        middle = (near + far) / 2
        if 0 < balance.surplus(middle) * np.sign(sign) < math.inf:
            near = middle
        else:
            far = middle
    return scipy.optimize.brentq(
        lambda value: np.nan_to_num(balance.surplus(value)), near, far, xtol=accuracy / 10, disp=False
    )
