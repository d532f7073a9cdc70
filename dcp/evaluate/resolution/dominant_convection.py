"""The cell Péclet number at a solution, where the diffusion or the convection depends on the state."""

import numpy as np
import ufl

from dcp.binding.coefficients import sampled
from dcp.discretize.cautions import cautions_about_peclet, peclet_needs_the_state
from dcp.discretize.trajectory import Trajectory
from dcp.parallel import largest


def dominant_convection(trajectory: Trajectory) -> list[str]:
    """Return a warning if a method without upwinding may oscillate at this solution. This is collective."""
    formulation = trajectory.formulation
    data = formulation.data
    if not (formulation.method.continuous and peclet_needs_the_state(data)):
        return []
    domain = formulation.domain
    L = data.operator
    solution = trajectory.at_node(0)
    per_length = ufl.sqrt(ufl.inner(L.convection, L.convection)) / (2 * formulation.degree * L.least_diffusion)
    compiled = data.binder.at_quadrature_points(solution.at_its_state(per_length), formulation.operator_degree)
    cells = np.arange(domain.owned_cells, dtype=np.int32)

    def at_node(node: int) -> float:
        trajectory.at_node(node, solution)
        runs = sampled(domain, compiled, cells)
        return max((np.max(values.T * domain.diameters[cells[run]]) for run, values in runs), default=0.0)

    peclet = largest(domain.comm, np.array(formulation.at_nodes_in_time("Measuring", at_node)))
    return cautions_about_peclet(formulation.method, peclet)
