"""Expression trees, and their values in NumPy and in UFL."""

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Number:
    """A constant in an expression tree.

    One that is not `literal` comes from a parameter. It must not be written into a form's code, or changing the
    parameter would compile the form anew.
    """

    value: float
    literal: bool = True


@dataclass(frozen=True)
class Formula:
    """An operation on other nodes or, without arguments, a variable."""

    name: str
    arguments: tuple["Node", ...] = ()

    @functools.cached_property
    def size(self) -> int:
        """The number of nodes in the tree, with a shared subtree counted each time that it is used."""
        return 1 + sum(a.size if isinstance(a, Formula) else 1 for a in self.arguments)

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max((a.depth for a in self.arguments if isinstance(a, Formula)), default=0)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The variables and operations in the tree."""
        return frozenset([self.name]).union(*(a.names for a in self.arguments if isinstance(a, Formula)))


type Node = Number | Formula

ZERO, ONE = Number(0.0), Number(1.0)
COORDINATES = ("x", "y", "z")
NORMALS = ("nx", "ny", "nz")
TIME = "t"
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
CONDITIONS = frozenset([*COMPARISONS, "and", "or", "not"])
_ELEMENTARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "sign", "atan2")
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "abs": abs,
}
NUMPY: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    **{name: getattr(np, name) for name in _ELEMENTARY},
    **{name: getattr(operator, name) for name in COMPARISONS},
    "log": np.log,
    "hypot": np.hypot,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
"""The NumPy function for each operation's name."""


@functools.cache
def _ufl_operations() -> dict[str, Callable[..., Any]]:
    import ufl

    def choose(a_wins: Any, a: Any, b: Any) -> Any:
        """Return a if `a_wins` or if a is NaN, and else b. C's fmin and fmax would hide a NaN."""
        return ufl.conditional(ufl.Or(a_wins, ufl.ne(a, a)), a, b)

    return {
        **_ARITHMETIC,
        **{name: getattr(ufl, name) for name in (*_ELEMENTARY, *COMPARISONS)},
        "abs": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),  # UFL makes abs(abs(a)) its own operand
        "log": ufl.ln,
        "hypot": lambda a, b: ufl.sqrt(a**2 + b**2),
        "min": lambda a, b: choose(ufl.le(a, b), a, b),
        "max": lambda a, b: choose(ufl.ge(a, b), a, b),
        "where": ufl.conditional,
        "and": ufl.And,
        "or": ufl.Or,
        "not": ufl.Not,
    }


def to_numpy(node: Node, variables: Mapping[str, Any]) -> Any:
    """Return the node's values. Where it is not defined they are NaN."""
    with np.errstate(all="ignore"):
        return evaluate(node, NUMPY, variables, np.float64)


def to_ufl(node: Node, variables: Mapping[str, Any], constant: Callable[[float], Any]) -> Any:
    """Return the node as UFL. Numbers go through `constant`, so that other values need no new compilation."""
    return evaluate(node, _ufl_operations(), variables, constant)


def evaluate(
    root: Node, operations: Mapping[str, Callable[..., Any]], variables: Mapping[str, Any], constant: Callable[..., Any]
) -> Any:
    """Return a tree's value under these `operations`. A subtree that is used several times is evaluated once."""
    known: dict[int, Any] = {}

    def value(node: Node) -> Any:
        if isinstance(node, Number):
            return constant(node.value)
        if not node.arguments:
            return variables[node.name]
        if id(node) not in known:
            last = node.arguments[-1]
            if node.name == "^" and isinstance(last, Number) and last.literal:
                # UFL differentiates a power best if its exponent is a plain number.
                known[id(node)] = operations["^"](value(node.arguments[0]), last.value)
            else:
                known[id(node)] = operations[node.name](*map(value, node.arguments))
        return known[id(node)]

    return value(root)
