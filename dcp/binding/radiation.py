"""Radiation from a boundary to its surroundings, as a nonlinear term of the Neumann condition."""

from typing import NamedTuple

from dcp.assembly.measures import Part
from dcp.binding.present_state import PresentState
from dcp.forms.equation import Expr

STEFAN_BOLTZMANN = 5.670374419e-8
"""In W/(m² K⁴)."""


class Radiation(NamedTuple):
    """The radiation of one boundary condition or Neumann control.

    Attributes:
        table: The dotted key of its table, such as boundary.top.
        state: What `state` stands for in the emissivity.
    """

    table: str
    part: Part
    emissivity: Expr
    ambient: Expr
    state: PresentState

    def loss(self, y: Expr) -> Expr:
        """Return emissivity σ (y⁴ − ambient⁴). It goes on rising with y below 0, so Newton finds no negative root."""
        emissivity = self.state.replaced(self.emissivity, y)
        return emissivity * STEFAN_BOLTZMANN * (abs(y) * y**3 - self.ambient**4)
