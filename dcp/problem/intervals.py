"""Interval arithmetic on expression trees: bounds on all the values that a formula takes in a box.

Unlike samples, these bounds miss no peak, however narrow. They may be too wide, and are less so on smaller boxes.
Round-off is not accounted for.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dcp.problem.algebra import LOOKUP, NUMPY, Node, evaluate

type Bound = Any
"""A number or a truth value, or an array with one for each box."""
type Operation = Callable[..., Interval]


class Interval(NamedTuple):
    """A lower and an upper bound. Each is a number, or an array with an entry for each box."""

    low: Bound
    high: Bound


UNBOUNDED = Interval(-np.inf, np.inf)


def enclosure(node: Node, variables: Mapping[str, Interval]) -> Interval:
    """Return bounds on a formula's values while each variable stays within its interval.

    A bound that cannot be computed is infinite.

    Args:
        node: The formula.
        variables: The interval of each variable in the formula. Arrays of bounds describe many boxes at once.
    """
    with np.errstate(all="ignore"):
        low, high = evaluate(node, _OPERATIONS, variables, _point)
    low = np.where(np.isnan(low), -np.inf, low)
    high = np.where(np.isnan(high), np.inf, high)
    return Interval(low, high)


def add(a: Interval, b: Interval) -> Interval:
    """Return bounds on a + b."""
    return Interval(a.low + b.low, a.high + b.high)


def multiply(a: Interval, b: Interval) -> Interval:
    """Return bounds on a product, in which 0 times an infinite bound is 0."""
    with np.errstate(invalid="ignore"):
        products = [np.where((x == 0) | (y == 0), 0.0, np.multiply(x, y)) for x in a for y in b]
    return _hull(*products)


def negative(a: Interval) -> Interval:
    """Return bounds on -a."""
    return Interval(-a.high, -a.low)


def divide(a: Interval, b: Interval) -> Interval:
    """Return bounds on a / b. Where b holds zero, a bound may be infinite."""
    with np.errstate(divide="ignore"):
        return multiply(a, _reciprocal(b))


def _point(value: float) -> Interval:
    return Interval(np.float64(value), np.float64(value))


def _hull(*values: Bound) -> Interval:
    """Return the smallest interval that holds all the values, box by box."""
    return Interval(functools.reduce(np.minimum, values), functools.reduce(np.maximum, values))


def _select(condition: Bound, a: Interval, b: Interval) -> Interval:
    """Return a in the boxes where the condition holds, and b in the others."""
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


def _reciprocal(a: Interval) -> Interval:
    low = np.where(a.high == 0, -np.inf, np.divide(1, a.high))
    high = np.where(a.low == 0, np.inf, np.divide(1, a.low))
    return _select((a.low < 0) & (a.high > 0), UNBOUNDED, Interval(low, high))


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _increasing(function: Callable[[Bound], Bound], least: float = -np.inf, most: float = np.inf) -> Operation:
    """Return the interval operation of an increasing function.

    Args:
        least: Where the function's domain begins. An interval is clipped to that domain.
        most: Where the domain ends.
    """
    return lambda a: Interval(function(np.clip(a.low, least, most)), function(np.clip(a.high, least, most)))


def _power(base: Interval, exponent: Interval | float) -> Interval:
    """Return bounds on a power. A negative base counts only under a fixed whole exponent."""
    if not isinstance(exponent, Interval):
        exponent = _point(exponent)
    exponent_varies = np.ndim(exponent.low) > 0 or exponent.low != exponent.high
    if exponent_varies:
        logarithm = _OPERATIONS["log"](base)
        general = _OPERATIONS["exp"](multiply(exponent, logarithm))
        return _select(base.low < 0, UNBOUNDED, general)
    power = exponent.low
    if power < 0:
        return _reciprocal(_power(base, -power))
    if power % 2 == 0:
        base = _absolute(base)
    least = -np.inf if power % 2 == 1 else 0.0
    return _increasing(lambda x: x**power, least)(base)


def _reaches(a: Interval, angle: float, period: float) -> Bound:
    """Tell whether an interval holds this angle, or one that differs by whole periods."""
    return np.floor((a.high - angle) / period) >= np.ceil((a.low - angle) / period)


def _wave(function: Callable[[Bound], Bound], crest: float) -> Operation:
    """Return the interval operation of the sine or the cosine.

    Args:
        function: `np.sin` or `np.cos`.
        crest: An angle at which the function is 1.
    """

    def operation(a: Interval) -> Interval:
        ends = _hull(function(a.low), function(a.high))
        low = np.where(_reaches(a, crest + np.pi, 2 * np.pi), -1.0, ends.low)
        high = np.where(_reaches(a, crest, 2 * np.pi), 1.0, ends.high)
        return Interval(low, high)

    return operation


def _tangent(a: Interval) -> Interval:
    holds_a_pole = _reaches(a, np.pi / 2, np.pi)
    return _select(holds_a_pole, UNBOUNDED, Interval(np.tan(a.low), np.tan(a.high)))


def _angle(y: Interval, x: Interval) -> Interval:
    """Return bounds on atan2. Its extremes are at the box's corners, unless the box meets the negative x axis."""
    corners = _hull(*(np.arctan2(up, along) for up in y for along in x))
    meets_the_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return _select(meets_the_cut, Interval(-np.pi, np.pi), corners)


def _remainder(a: Interval, b: Interval) -> Interval:
    """Return bounds on mod(a, b) = a − b floor(a / b), which lies between 0 and b."""
    quotient = _increasing(np.floor)(divide(a, b))
    direct = add(a, negative(multiply(b, quotient)))
    widest = _hull(0.0, b.low, b.high)
    return Interval(np.fmax(direct.low, widest.low), np.fmin(direct.high, widest.high))


def _end_by_end(function: Callable[[Bound, Bound], Bound]) -> Operation:
    """Return the operation of a function that increases with both its arguments."""
    return lambda a, b: Interval(function(a.low, b.low), function(a.high, b.high))


# In a condition's interval, `low` says whether it holds in all of the box, and `high` whether it may hold anywhere.


def _less(a: Interval, b: Interval) -> Interval:
    return Interval(a.high < b.low, a.low < b.high)


def _at_most(a: Interval, b: Interval) -> Interval:
    return Interval(a.high <= b.low, a.low <= b.high)


def _equal(a: Interval, b: Interval) -> Interval:
    return _end_by_end(np.logical_and)(_at_most(a, b), _at_most(b, a))


def _not(condition: Interval) -> Interval:
    return Interval(np.logical_not(condition.high), np.logical_not(condition.low))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    """Return bounds on where(condition, a, b). A box in which the condition is undecided takes in both branches."""
    either = Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
    return _select(condition.low, a, _select(condition.high, either, b))


_OPERATIONS: dict[str, Operation] = {
    "+": add,
    "*": multiply,
    "/": divide,
    "^": _power,
    "neg": negative,
    "abs": _absolute,
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tangent,
    "asin": _increasing(np.arcsin, -1, 1),
    "acos": lambda a: _increasing(lambda x: np.arccos(-x), -1, 1)(negative(a)),
    "atan": _increasing(np.arctan),
    "atan2": _angle,
    "sinh": _increasing(np.sinh),
    "cosh": lambda a: _increasing(np.cosh)(_absolute(a)),
    "tanh": _increasing(np.tanh),
    "exp": _increasing(np.exp),
    "log": _increasing(np.log, 0),
    "sqrt": _increasing(np.sqrt, 0),
    "sign": _increasing(np.sign),
    "floor": _increasing(np.floor),
    "mod": _remainder,
    "erf": _increasing(NUMPY["erf"]),
    "erfc": lambda a: Interval(NUMPY["erfc"](a.high), NUMPY["erfc"](a.low)),
    "hypot": lambda a, b: _end_by_end(np.hypot)(_absolute(a), _absolute(b)),
    "min": _end_by_end(np.minimum),
    "max": _end_by_end(np.maximum),
    "lt": _less,
    "le": _at_most,
    "gt": lambda a, b: _less(b, a),
    "ge": lambda a, b: _at_most(b, a),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "and": _end_by_end(np.logical_and),
    "or": _end_by_end(np.logical_or),
    "not": _not,
    "where": _where,
    LOOKUP: lambda node, a: Interval(*node.function.extremes(a.low, a.high)),
}
