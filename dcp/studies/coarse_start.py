"""Guessing the active set on a large shape by solving on a coarser one."""

import contextlib
from dataclasses import replace

from dcp.discretize.discretization import Discretization
from dcp.errors import DcpError, unrecorded_warnings
from dcp.evaluate.warm_start import samples_of, start_from
from dcp.mesh.build import build_domain
from dcp.mesh.shapes import is_layered, nearby_cells
from dcp.problem.model import spec_of
from dcp.progress import phase
from dcp.solvers.quadratic.planning import SolverSettings
from dcp.solvers.semilinear import SemilinearOptimizer
from dcp.solvers.system import Start

_FROM_CELLS = 30_000
_COARSENING = 4
_TOLERANCE = 1e-2


def coarse_start(fine: Discretization, settings: SolverSettings) -> Start | None:
    """Return None where no coarser mesh is at hand, where it would not pay, or where the problem fails on it."""
    formulation, system = fine.formulation, fine.system
    table, domain = formulation.settings.mesh, formulation.domain
    stiff = system.constraints.any_inequality and system.physics.response**2 > 30 and not system.physics.constants
    if not stiff or domain.global_cells < _FROM_CELLS or table.refine or not is_layered(domain.comm, table):
        return None
    problem = formulation.problem.replace(n=[max(n // _COARSENING, 1) for n in table.n])
    if not is_layered(domain.comm, spec_of(problem).settings.mesh):
        return None
    with unrecorded_warnings(), contextlib.suppress(DcpError), phase("coarser mesh"), contextlib.ExitStack() as stack:
        coarse = stack.enter_context(contextlib.closing(Discretization(problem, build_domain(problem))))
        loose, optimizer = (
            replace(settings, tolerance=_TOLERANCE),
            stack.enter_context(contextlib.closing(SemilinearOptimizer())),
        )
        optimum = optimizer.solve(coarse.system, loose, coarse_start(coarse, loose))
        samples = samples_of(coarse.solution(optimum.iterate, optimum.constraints))
        parents = nearby_cells(table, spec_of(problem).settings.mesh, domain.mesh.topology.original_cell_index)
        return start_from(samples, parents, formulation)
    return None
