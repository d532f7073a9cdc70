"""Each control's range, norms and cost."""

import math

import basix
import numpy as np

from dcp.assembly.assembler import owned_size
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.solution import ControlSolution, Solution
from dcp.evaluate.figures.cost import control_cost, has_cancelled
from dcp.levels import ControlFigures
from dcp.linalg.matrices import dot
from dcp.parallel import Array, largest, smallest, total
from dcp.solvers.system import costs_by_unknown

_LATTICE = {1: 32, 2: 10, 3: 5}
"""By dimension: the steps along a cell's edge, for each degree, at which a polynomial's range is sought."""
_CHUNK = 4_000_000
"""Values that are computed at a time."""


def control_figures(discretization: Discretization, solution: Solution) -> dict[str, ControlFigures]:
    """Return each control's figures by its name."""
    system, (u, active) = discretization.system, (solution.unknowns.u, solution.unknowns.active)
    costs = costs_by_unknown(system.metric, system.r, system.constraints, u)
    shares = map(solution.formulation.split_controls, (u, active, costs))
    figures = {}
    for control, at_zero, own_u, own_active, own_costs in zip(
        solution.controls, discretization.reference_costs, *shares, strict=True
    ):
        cost = at_zero + total(system.comm, own_costs)
        if has_cancelled(cost, at_zero):
            cost = present_cost(solution.formulation, control, own_u)
        figures[control.space.name] = figures_of(control, own_u, own_active, cost)
    return figures


def present_cost(formulation: Formulation, control: ControlSolution, u: Array) -> float:
    """Return what a control with the unknowns `u` costs at the clock's time, without cancellation."""
    cost = control_cost(control, formulation.load_degree, formulation.settings.method.interpolate_reference)
    sparsity = control.space.data.spec.sparsity
    return cost + sparsity * _integral_of_power(control, u, 1) if sparsity else cost


def figures_of(control: ControlSolution, u: Array, active: Array, cost: float) -> ControlFigures:
    """Return one control's figures, at one time."""
    space, comm, spec = control.space, control.space.comm, control.space.data.spec
    true_min, true_max = _true_range(control)
    figures = ControlFigures(
        alpha=spec.alpha,
        min=smallest(comm, u),
        max=largest(comm, u),
        true_min=true_min,
        true_max=true_max,
        integral=dot(comm, space.integrals, u),
        norm=math.sqrt(_integral_of_power(control, u, 2)),
        l1_norm=_integral_of_power(control, u, 1),
        cost=max(cost, 0.0),
        nodes=int(total(comm, len(u))),
        at_lower=int(total(comm, active < 0)),
        at_upper=int(total(comm, active > 0)),
        integral_multiplier=control.multiplier,
    )
    if spec.sparsity:
        figures["sparsity"], figures["at_zero"] = spec.sparsity, int(total(comm, u == 0))
    if spec.constant:
        figures["value"] = figures["max"]
    return figures


def _integral_of_power(control: ControlSolution, u: Array, power: int) -> float:
    """Return ∫ |u|^power over the control's region."""
    space = control.space
    if space.pointwise or (power == 1 and space.data.spec.sparsity):  # as the cost has it
        return dot(space.comm, space.integrals, np.abs(u) ** power)
    integrand = abs(control.function) ** space.binder.shared_constant(power)
    return max(space.assembler.scalar(integrand * space.acting(space.exact_degree(space.degree) + 2)), 0.0)


def lattice_table(space: ControlSpace) -> Array:
    """Return a polynomial control's basis functions on a fine lattice in the reference cell, one point a row."""
    steps = _LATTICE[space.mesh.topology.dim] * space.degree
    lattice = basix.create_lattice(space.cell_type, steps, basix.LatticeType.equispaced, True)
    return space.space.element.basix_element.tabulate(0, lattice)[0, :, :, 0]


def _true_range(control: ControlSolution) -> tuple[float, float]:
    """Return the least and the greatest value, between the nodes too. From degree 2 on they lie beyond the nodes'."""
    space, values = control.space, control.function.x.array
    ends = [values[: owned_size(space.space)]]
    if not space.pointwise and space.degree > 1:
        topology = space.mesh.topology
        table = lattice_table(space)
        cells = space.space.dofmap.list[: topology.index_map(topology.dim).size_local]
        for chunk in np.array_split(cells, 1 + len(cells) * len(table) // _CHUNK) if len(cells) else ():
            samples = values[chunk] @ table.T
            ends.append(np.array([samples.min(), samples.max()]))
    return smallest(space.comm, np.concatenate(ends)), largest(space.comm, np.concatenate(ends))
