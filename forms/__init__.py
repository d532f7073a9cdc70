"""The methods, as UFL. The names in `__all__` are public: they are what a user's own method builds on."""

from dcp.errors import InputError
from dcp.runtime import NO_DOLFINX

try:
    from dcp.forms.cg import CG
    from dcp.forms.equation import Equation, Expr, Form, Geometry, Interface, Operator, Piece, positive
    from dcp.forms.hdg import HDG
    from dcp.forms.ldg import LDG
    from dcp.forms.method import FROM_FLUX_ROW, Block, Fields, Method, Options, discontinuous, vector_discontinuous
    from dcp.forms.rda import RDA
    from dcp.forms.registry import methods
    from dcp.forms.sipg import SIPG
except ModuleNotFoundError:  # UFL and Basix come with DOLFINx
    raise InputError(NO_DOLFINX) from None

__all__ = [
    "CG",
    "FROM_FLUX_ROW",
    "HDG",
    "LDG",
    "RDA",
    "SIPG",
    "Block",
    "Equation",
    "Expr",
    "Fields",
    "Form",
    "Geometry",
    "Interface",
    "Method",
    "Operator",
    "Options",
    "Piece",
    "discontinuous",
    "methods",
    "positive",
    "vector_discontinuous",
]
