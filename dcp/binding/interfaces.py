"""An interface's data as UFL, and the tests that they make sense on a mesh."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import ufl

from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Faces, InnerFacets, Part
from dcp.assembly.quadrature import Rule
from dcp.errors import InputError, warn
from dcp.forms.equation import Expr, Form, Interface

if TYPE_CHECKING:
    from dcp.binding.problem_data import ProblemData

_CROSSING = 0.1
"""The share of its speed from which a convection is taken to cross a contact, and not to run along a curved one."""


class InterfaceParts:
    """The ways to integrate over one of a domain's interfaces. Making them is collective.

    Attributes:
        part: Its faces, whose measure takes the mean of the two. Sources, controls and observations lie on this.
    """

    def __init__(self, name: str, part: Part) -> None:
        domain = part.domain
        self.part = part
        self.direction = domain.interfaces[name].direction
        self.facets = InnerFacets(domain, domain.interfaces[name].sides)
        self.faces = Faces(domain, part.mask)
        self.first_faces = Faces(domain, part.mask & domain.is_first_face)


@dataclass
class InterfaceData:
    """One interface. Without a resistance its contact is perfect."""

    name: str
    parts: InterfaceParts
    resistance: Expr | None
    source: Expr

    def for_method(self, source: Expr | float, rule: Rule) -> Interface:
        """Return the interface as a method takes it, with all that is released there and with one quadrature rule."""
        parts = self.parts
        measures = (each.measure(rule) for each in (parts.facets, parts.faces, parts.first_faces))
        return Interface(ufl.as_ufl(source), self.resistance, *measures)

    def where_not_positive(self, rule: Rule) -> Form:
        """Return a functional that is not 0 in the cells at which the resistance is no positive, finite number."""
        assert self.resistance is not None
        is_admissible = ufl.And(self.resistance > 0, 1 / self.resistance > 0)
        return ufl.conditional(is_admissible, 0, 1) * self.parts.faces.measure(rule)


def not_positive(name: str, where: str) -> InputError:
    """Return the error for an interface's resistance that is not positive near some place."""
    return InputError(f"interfaces.{name}.resistance: this must be positive and finite, and is not near {where}.")


def warn_of_crossing_convection(data: "ProblemData", assembler: Assembler, rule: Rule) -> None:
    """Warn if the convection runs through a contact resistance. Each face takes it as a Neumann side does."""
    convection = data.operator.convection
    if isinstance(convection, ufl.classes.Zero):
        return
    for contact in data.contacts:
        measure = contact.parts.faces.measure(rule)
        across = assembler.scalar(ufl.dot(convection, data.binder.n) ** 2 * measure)
        if across > _CROSSING**2 * assembler.scalar(ufl.inner(convection, convection) * measure):
            warn(
                f"state.convection runs through interfaces.{contact.name}, which has a resistance. Only conduction "
                "crosses it: each face is a Neumann side to the flow, which carries nothing from one to the other."
            )
