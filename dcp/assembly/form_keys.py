"""Keys that tell whether a form was met before, with the very same functions, constants and parts.

A problem in time writes the same forms at every node. UFL's signature would recognise them too, but it takes a
cryptographic hash of every subexpression, which costs more than to assemble the form on a small mesh.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl.classes import Argument, ConstantValue, FixedIndex, GeometricQuantity, Label, MultiIndex, ScalarValue

from dcp.forms.equation import Expr, Measure


def form_key(form: ufl.Form) -> Hashable:
    """Return what is equal for two forms that were written alike from the same functions, constants and parts.

    The key holds the `id` of each of those, so keep the form as long as its key.
    """
    listing = _Listing()
    integrals = tuple(
        (
            listing.add(integral.integrand()),
            integral.integral_type(),
            integral.ufl_domain().ufl_id(),
            tuple(integral.extra_domain_integral_type_map().items()),
            integral.subdomain_id(),
            id(integral.subdomain_data()),
            _rule_key(integral.metadata()),
        )
        for integral in form.integrals()
    )
    return integrals, tuple(listing.entries)


def expression_key(expression: Expr) -> Hashable:
    """Return what is equal for two expressions that were written alike from the same functions and constants.

    The key holds the `id` of each of those, so keep the expression as long as its key.
    """
    listing = _Listing()
    listing.add(expression)
    return tuple(listing.entries)


def measure_key(measure: Measure) -> tuple[object, ...]:
    """Return what tells a measure from others on its mesh, as entries for a key of `Assembler.recall`."""
    if not isinstance(measure, ufl.Measure):
        return ("nowhere",)
    return measure.integral_type(), measure.subdomain_data(), _rule_key(measure.metadata())


def _rule_key(metadata: Mapping[str, object]) -> Hashable:
    """Return a key for a measure's metadata, in which a quadrature rule's points and weights count to the last bit."""
    return frozenset(
        (name, value.tobytes() if isinstance(value, np.ndarray) else repr(value)) for name, value in metadata.items()
    )


class _Listing:
    """The different subexpressions of some expressions, each as its type and the numbers of its operands."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, int] = {}
        """Each subexpression's number. Operands come before what is made of them."""
        self._numbers: dict[int, int] = {}
        """The number of each object that was met, by its `id`."""
        self._dummies: dict[Hashable, int] = {}
        """Indices and labels are made anew each time that a form is written, so they count by their order."""

    def add(self, expression: Expr) -> int:
        """List an expression with all its subexpressions, and return its number."""
        numbers = self._numbers
        pending: list[Any] = [expression]  # UFL declares no operands on its base class
        while pending:
            node = pending.pop()
            if id(node) in numbers:
                continue
            operands = [numbers.get(id(operand)) for operand in node.ufl_operands]
            if None in operands:
                pending.append(node)
                pending += node.ufl_operands
                continue
            content = self._terminal(node) if node._ufl_is_terminal_ else tuple(operands)
            numbers[id(node)] = self.entries.setdefault((node._ufl_typecode_, content), len(self.entries))
        return numbers[id(expression)]

    def _terminal(self, node: Expr) -> Hashable:
        """Return what tells a terminal from the others of its type."""
        if isinstance(node, MultiIndex):
            return tuple(int(i) if isinstance(i, FixedIndex) else self._dummy(("index", i.count())) for i in node)
        if isinstance(node, Label):
            return self._dummy(("label", node.count()))
        if isinstance(node, ScalarValue):
            return node.value()
        if isinstance(node, ConstantValue):
            return repr(node)
        if isinstance(node, Argument):
            return node.number(), node.part(), id(node.ufl_function_space())
        if isinstance(node, GeometricQuantity):
            return tuple(mesh.ufl_id() for mesh in node.ufl_domains())
        return id(node)

    def _dummy(self, name: Hashable) -> int:
        """Return the number of an index or a label. It is negative, and so differs from every fixed index."""
        return self._dummies.setdefault(name, -1 - len(self._dummies))
