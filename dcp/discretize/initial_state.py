"""The state at the time 0, for showing and for its bounds. The scheme itself takes the initial value as a load."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dcp.assembly.assembler import assign, function
from dcp.binding.control_kinds import INITIAL
from dcp.binding.equations import ControlValue, initial_value
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.nodal_dirichlet import at_nodes
from dcp.discretize.solution import ControlSolution
from dcp.forms.equation import Expr
from dcp.linalg.arena import in_arena, temporary_arena
from dcp.linalg.rows import Rows, from_rows, to_rows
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


class InitialNodes(NamedTuple):
    """The initial value at the state's owned nodes, as an affine function of the controls."""

    values: Array
    """The values where all controls are 0."""
    by_control: list[Rows | None]
    """For each control, the derivative by its unknowns; None unless it is an initial one."""
    controlled: Array
    """The mask of the nodes whose value some control changes."""


def initial_nodes(formulation: Formulation) -> InitialNodes:
    """Return the nodal values that `initial_state` gives, for any controls."""
    space = formulation.state
    assembler = formulation.assembler
    v = space.test[space.index]
    pieces = initial_value(formulation.data, [ControlValue(ufl.zero()) for _ in formulation.controls])
    sums = assembler.vector(sum(value * v * at_nodes(part, space.scalar) for part, value in pieces), space.scalar)
    weights = assembler.node_weights(space.scalar, at_nodes(formulation.layout.cells, space.scalar))[: len(sums)]
    to_means = sparse.diags_array(1 / weights)
    by_control: list[Rows | None] = []
    controlled = np.zeros(len(sums), dtype=bool)
    for control in formulation.controls:
        rows = None
        if control.data.kind is INITIAL:
            rows = sparse.csr_array(to_means @ _nodal_sums(formulation, control))
            controlled |= abs(rows).sum(axis=1) > 0
        by_control.append(rows)
    return InitialNodes(sums / weights, by_control, controlled)


@temporary_arena()
def _nodal_sums(formulation: Formulation, control: ControlSpace) -> Rows:
    """Return the derivative of the sums at the state's nodes by an initial control's unknowns."""
    state = formulation.state
    assembler = formulation.assembler
    weighted = control.data.gain * state.test[state.index]
    measure = at_nodes(control.data.part, state.scalar)
    if control.family != "quadrature":
        return control.on_unknowns(assembler.rows(weighted * control.trial * measure, state.scalar, control.space))
    cells = fem.functionspace(formulation.domain.mesh, ("DG", 0))
    v = ufl.TestFunction(cells)
    volumes = assembler.vector(v * control.acting_measure(0), cells)
    integrals = assembler.rows(control.trial * v * control.acting_measure(0), cells, control.space)
    means = sparse.diags_array(1 / np.where(volumes, volumes, 1)) @ control.on_unknowns(integrals)
    by_cells = assembler.rows(weighted * ufl.TrialFunction(cells) * measure, state.scalar, cells)
    product = from_rows(control.comm, by_cells, len(volumes)).matMult(from_rows(control.comm, means, control.size))
    return to_rows(in_arena(product))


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
