"""Expression trees, and their values in NumPy and in UFL."""

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from dcp.problem.tabulated import Tabulated

if TYPE_CHECKING:
    from ufl.core.expr import Expr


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
        numbers = len(self.arguments) - len(self._formulas)
        return 1 + numbers + sum(formula.size for formula in self._formulas)

    @functools.cached_property
    def depth(self) -> int:
        """The most operations and variables on a path from this node to a leaf."""
        return 1 + max((formula.depth for formula in self._formulas), default=0)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The variables and operations in the tree."""
        return frozenset([self.name]).union(*(formula.names for formula in self._formulas))

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        """The variables in the tree."""
        if not self.arguments:
            return frozenset([self.name])
        return frozenset().union(*(formula.variables for formula in self._formulas))

    @functools.cached_property
    def unknowns(self) -> frozenset[str]:
        """The names of the controls that the tree uses."""
        return frozenset(name.removeprefix(UNKNOWN) for name in self.variables if name.startswith(UNKNOWN))

    @property
    def _formulas(self) -> list["Formula"]:
        """The arguments that are not numbers."""
        return [argument for argument in self.arguments if isinstance(argument, Formula)]


@dataclass(frozen=True)
class Lookup(Formula):
    """A call of one of the problem's [functions], on one argument. Its `name` is `LOOKUP`."""

    function: Tabulated = field(kw_only=True)


type Node = Number | Formula

ZERO = Number(0.0)
ONE = Number(1.0)
COORDINATES = ("x", "y", "z")
NORMALS = ("nx", "ny", "nz")
TIME = "t"
STATE = "state"
UNKNOWN = "unknown "
"""The variable of a control that expressions use is this prefix and its name. No operation's name has a space."""
LOOKUP = "lookup"
"""The name of a `Lookup`. Its operation takes that node, and then the argument's value."""
_FRACTIONAL_POWER = "fractional power"
"""An arithmetic may have this operation for the nodes of `_fractional_exponent`. It takes the base and the exponent."""
_RESTING_AT_ZERO = frozenset(["abs", "max", "min", "where", LOOKUP])
"""The operations that keep a power's base from passing 0, so that it may be exactly 0 at an admissible state."""
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
JUMPING_OPERATIONS = (*COMPARISONS, "sign", "floor", "mod")
"""The operations with which a formula can jump."""
CONDITIONS = frozenset([*COMPARISONS, "and", "or", "not"])
"""The operations whose value is true or false."""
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
    "floor": np.floor,
    "mod": lambda a, b: a - b * np.floor(a / b),  # as in UFL, so that both put a jump at the same float
    "erf": lambda a: scipy.special.erf(a),  # SciPy loads this module only when it is used
    "erfc": lambda a: scipy.special.erfc(a),
    "hypot": np.hypot,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    LOOKUP: lambda node, x: node.function(x),
}
"""The NumPy function for each operation's name."""


def unknown_variable(name: str) -> str:
    """Return the variable that stands for the control of this name."""
    return UNKNOWN + name


def with_numbers(node: Node, numbers: Mapping[str, float]) -> Node:
    """Return a tree with numbers in the place of some of its variables."""
    if isinstance(node, Number) or not node.variables.intersection(numbers):
        return node
    if not node.arguments:
        return Number(numbers[node.name], literal=False)
    return replace(node, arguments=tuple(with_numbers(each, numbers) for each in node.arguments))


@functools.cache
def _ufl_operations() -> dict[str, Callable[..., "Expr"]]:
    """Return the UFL function for each operation's name. UFL is imported only when it is needed."""
    import ufl

    from dcp.problem import special

    def choose(a_wins: "Expr", a: "Expr", b: "Expr") -> "Expr":
        """Return a if `a_wins` or if a is NaN, and else b. C's fmin and fmax would hide a NaN."""
        return ufl.conditional(ufl.Or(a_wins, ufl.ne(a, a)), a, b)

    def absolute(a: "Expr") -> "Expr":
        if isinstance(a, ufl.classes.Abs):  # UFL makes abs(abs(a)) its own operand
            return a
        return abs(a)

    def fractional_power(base: "Expr", exponent: "Expr | float") -> "Expr":
        """Return the power, with derivatives that are 0 where the base is 0.

        The chain rule would give NaN there, even where the whole term has a derivative, as |y|^(1/3) y has.
        """
        is_zero = ufl.eq(base, 0)
        return ufl.conditional(is_zero, 0, ufl.conditional(is_zero, 1, base) ** exponent)

    return {
        **_ARITHMETIC,
        **{name: getattr(ufl, name) for name in (*_ELEMENTARY, *COMPARISONS)},
        "abs": absolute,
        _FRACTIONAL_POWER: fractional_power,
        "log": ufl.ln,
        "floor": special.floor,
        "mod": lambda a, b: a - b * special.floor(a / b),
        "erf": ufl.erf,
        "erfc": special.erfc,
        "hypot": lambda a, b: ufl.sqrt(a**2 + b**2),
        "min": lambda a, b: choose(ufl.le(a, b), a, b),
        "max": lambda a, b: choose(ufl.ge(a, b), a, b),
        "where": ufl.conditional,
        "and": ufl.And,
        "or": ufl.Or,
        "not": ufl.Not,
    }


def to_numpy(node: Node, variables: Mapping[str, Any]) -> Any:
    """Return the values of an expression tree. Where it is not defined they are NaN.

    Args:
        node: The tree.
        variables: A NumPy number or array for each variable in the tree. The arrays broadcast.
    """
    with np.errstate(all="ignore"):
        return evaluate(node, NUMPY, variables, np.float64)


def to_ufl(
    node: Node,
    variables: Mapping[str, "Expr"],
    constant: Callable[[float], "Expr"],
    shortcut: Callable[[Lookup, "Expr"], "Expr | None"] | None = None,
) -> "Expr":
    """Return an expression tree as UFL.

    Args:
        node: The tree.
        variables: The UFL expression for each variable in the tree.
        constant: Turns a number into UFL. If it gives a `Constant`, other values need no new compilation.
        shortcut: Returns the value of a call of a table, given its argument; or None to have the table written out.
    """

    def look_up(call: Lookup, argument: "Expr") -> "Expr":
        value = None if shortcut is None else shortcut(call, argument)
        if value is None:
            return call.function.in_ufl(argument, constant)
        return value

    return evaluate(node, _ufl_operations() | {LOOKUP: look_up}, variables, constant)


def _fractional_exponent(node: Formula) -> Number | None:
    """Return the exponent of a power such as abs(state − 293)^(1/3), whose base may be 0; None for any other node.

    A parameter counts as fractional whatever its value, so that changing it compiles nothing anew.
    """
    if node.name not in ("^", "sqrt"):
        return None
    base = node.arguments[0]
    exponent = Number(0.5) if node.name == "sqrt" else node.arguments[1]
    if not (isinstance(base, Formula) and STATE in base.names and base.names & _RESTING_AT_ZERO):
        return None
    if not isinstance(exponent, Number) or exponent.value <= 0 or (exponent.literal and exponent.value % 1 == 0):
        return None
    return exponent


def evaluate[T](
    root: Node, operations: Mapping[str, Callable[..., T]], variables: Mapping[str, T], constant: Callable[[float], T]
) -> T:
    """Return a tree's value in some arithmetic. A subtree that is used several times is evaluated once.

    Args:
        root: The tree.
        operations: The function for each operation's name. "^" must also take a plain float as its exponent.
        variables: The value of each variable in the tree.
        constant: Turns a number into a value of this arithmetic.
    """
    known: dict[int, T] = {}

    def value_of(node: Node) -> T:
        if isinstance(node, Number):
            return constant(node.value)
        if not node.arguments:
            return variables[node.name]
        if id(node) not in known:
            last = node.arguments[-1]
            exponent = _fractional_exponent(node) if _FRACTIONAL_POWER in operations else None
            if exponent is not None:
                power = exponent.value if exponent.literal else constant(exponent.value)
                known[id(node)] = operations[_FRACTIONAL_POWER](value_of(node.arguments[0]), power)
            elif node.name == "^" and isinstance(last, Number) and last.literal:
                # UFL differentiates a power best if its exponent is a plain number.
                base = value_of(node.arguments[0])
                known[id(node)] = operations["^"](base, last.value)
            elif isinstance(node, Lookup):
                known[id(node)] = operations[LOOKUP](node, value_of(last))
            else:
                known[id(node)] = operations[node.name](*map(value_of, node.arguments))
        return known[id(node)]

    return value_of(root)
