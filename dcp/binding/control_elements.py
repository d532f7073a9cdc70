"""The mesh and the finite element that hold a control's values."""

from typing import NamedTuple

import basix
import ufl
from basix.ufl import element, quadrature_element
from dolfinx.mesh import Mesh

from dcp.assembly.assembler import Assembler
from dcp.assembly.measures import Part
from dcp.assembly.quadrature import positive_degree
from dcp.parallel import Array
from dcp.problem.specification import ControlSpec, Specification


class ControlElement(NamedTuple):
    """A control's finite element."""

    family: str
    """One of "continuous", "discontinuous" and "quadrature"."""
    degree: int
    """That of the polynomials, or of the rule on whose points a quadrature control lives."""
    element: ufl.AbstractFiniteElement


def control_element(problem: Specification, control: ControlSpec, cell: basix.CellType) -> ControlElement:
    """Return the element of one of a problem's controls, on cells of this type."""
    continuous_state = problem.method.continuous
    family, degree = control.element(continuous_state, problem.settings.method.degree)
    if cell == basix.CellType.point:
        family = "continuous" if continuous_state and control.table.degree != 0 else "discontinuous"
        degree = 0
    if family == "quadrature":
        degree = positive_degree(cell, max(degree, 1))
        return ControlElement(family, degree, quadrature_element(cell, degree=degree))
    name = "Lagrange" if family == "continuous" and degree > 0 else "DG"
    return ControlElement(family, degree, element(name, cell, degree))


def mesh_of_control(assembler: Assembler, control: ControlSpec, home: Part) -> tuple[Mesh, Array]:
    """Return the mesh that a control lives on, and each of its cells' place in the mask of the part `home`.

    An unknown's is made only once, as the data hold a function on it too. All parameters share one.
    """
    if not control.table.is_unknown:
        return assembler.mesh_of(home)
    key = "parameters" if control.table.kind == "parameter" else control.key
    return assembler.shared_mesh(key, lambda: home)
