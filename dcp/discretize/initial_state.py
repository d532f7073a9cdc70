"""The state at the time 0, for showing. The scheme itself takes the initial value as a load."""

import numpy as np
import ufl
from dolfinx import fem

from dcp.assembly.assembler import assign, function
from dcp.binding.control_kinds import INITIAL
from dcp.binding.equations import ControlValue, initial_value
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.nodal_dirichlet import at_nodes
from dcp.discretize.solution import ControlSolution
from dcp.forms.equation import Expr
from dcp.parallel import Array


def initial_state(formulation: Formulation, controls: list[ControlSolution], first_state: Array) -> Array:
    """Return the coefficients of the initial value that some controls give, by its values at the state's nodes.

    Args:
        controls: Their functions at the first node in time.
        first_state: The coefficients at the first node in time. A flux or an inner trace, which has no initial value,
            keeps those.
    """
    space = formulation.state
    assembler = formulation.assembler
    layout = formulation.layout
    pieces = initial_value(formulation.data, [ControlValue(_at_any_point(formulation, each)) for each in controls])
    v = space.test[space.index]
    sums = assembler.vector(sum(value * v * at_nodes(part, space.scalar) for part, value in pieces), space.scalar)
    with np.errstate(all="ignore"):
        values = sums / assembler.node_weights(space.scalar, at_nodes(layout.cells, space.scalar))
    coefficients = first_state.copy()
    by_block = space.split(coefficients)
    np.copyto(by_block[space.index], values, where=np.isfinite(values))

    on_boundary = formulation.block_seen_on(layout.boundary)
    if on_boundary != space.index:
        scalar = space.functions()[space.index]
        assign(scalar, by_block[space.index])
        trace_space = space.spaces[on_boundary]
        trace = assembler.nodal(scalar, trace_space, at_nodes(layout.boundary, trace_space))
        np.copyto(by_block[on_boundary], trace, where=np.isfinite(trace))
    return coefficients


def _at_any_point(formulation: Formulation, control: ControlSolution) -> Expr:
    """Return a control as a function that can be read anywhere.

    An initial control on quadrature points has no other values, so its cells' means stand for it.
    """
    space = control.space
    if space.data.kind is not INITIAL or space.family != "quadrature":
        return control.function
    cells = fem.functionspace(formulation.domain.mesh, ("DG", 0))
    v = ufl.TestFunction(cells)
    volumes = formulation.assembler.vector(v * space.acting_measure(0), cells)
    integrals = formulation.assembler.vector(control.function * v * space.acting_measure(0), cells)
    return function(cells, integrals / np.where(volumes, volumes, 1))
