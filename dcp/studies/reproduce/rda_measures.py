"""What the RDA paper measures and a result does not hold: its DG norm, and effectivities cell by cell."""

import math

import numpy as np
import ufl

from dcp.evaluate.errors.exact_errors import error_degree
from dcp.parallel import Array
from dcp.studies.live_fields import LiveFields


def dg_errors(fields: LiveFields, penalty: float) -> dict[str, float]:
    """Return the errors in the norm whose square is ‖∇e‖² + Σ μ/h_E ‖[e]‖². The exact fields vanish on the boundary.

    Args:
        penalty: The paper's μ.
    """
    solution = fields.solution
    formulation = fields.solution.formulation
    geometry = formulation.geometry(2 * formulation.degree)
    errors = {}
    weight = formulation.data.binder.constant(penalty) / geometry.h_facet
    for name, (v,) in (("state", solution.state), ("adjoint", solution.adjoint)):
        jumps = formulation.assembler.scalar(
            ufl.avg(weight) * ufl.jump(v) ** 2 * geometry.dS + weight * v**2 * geometry.ds_weak
        )
        errors[f"{name}_dg"] = math.sqrt(jumps + fields.comm.allreduce(fields.squared_errors[f"{name}_h1_semi"].sum()))
    return errors


def local_effectivities(fields: LiveFields, penalty: float) -> dict[str, Array]:
    """Return indicator over L2 error on all ranks' cells; for the control, on those where no bound is active.

    Section 5.3 gives each cell the whole of a facet's term, where dcp's indicators hold half of an interior one.
    """
    solution = fields.solution
    formulation = fields.solution.formulation
    parts = fields.squared_indicators
    geometry = formulation.geometry(error_degree(formulation))
    weight = geometry.h_facet / formulation.data.binder.constant(penalty)
    shares = formulation.assembler.by_cell(
        {
            "state": weight * solution.state[0] ** 2 * geometry.ds_weak,
            "adjoint": weight * solution.adjoint[0] ** 2 * geometry.ds_weak,
            "active": abs(solution.controls[0].active) * geometry.dx,
        }
    )
    squares = {}
    for name in ("state", "adjoint"):
        facets = 2 * (parts[f"{name}_jump"] + parts[f"{name}_flux_jump"]) - shares[name]
        squares[name] = (parts[f"{name}_residual"] + facets) / fields.squared_errors[f"{name}_l2"]
    free = shares["active"] == 0
    squares["control"] = parts["control"][free] / fields.squared_errors["control_l2"][free]
    return {name: np.sqrt(np.concatenate(fields.comm.allgather(values))) for name, values in squares.items()}
