"""What the solvers are told of a problem's scales, to choose a plan and a preconditioner."""

import itertools
import math
from functools import partial

import numpy as np

from dcp.binding.coefficients import Coefficients, may_resonate, scales_of
from dcp.binding.control_kinds import Scales
from dcp.discretize.controls.boundary_smoothing import smoothing_of
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices
from dcp.parallel import anywhere, largest
from dcp.solvers.system import Physics


def physics_of(formulation: Formulation, matrices: Matrices, coefficients: Coefficients, peclet: float) -> Physics:
    """Estimate the scales from the coefficients and the domain's size."""
    data, controls, comm = formulation.data, formulation.controls, formulation.domain.comm
    scales = scales_of(data, coefficients)
    weight, gains, responses = _observed_weight(formulation, scales), [], []
    for control in controls:
        gain = np.abs(np.nan_to_num(control.at_nodes(control.data.gain), posinf=0, neginf=0))
        gains.append(control.upper_envelope(gain) / math.sqrt(float(control.data.alpha) * weight))
        responses.append(weight * largest(comm, gains[-1]) * control.data.kind.response(scales, control.data.spec.norm))
    in_cells = all(observation.is_distributed for observation in data.observations)
    plain_fields = not any(control.spec.constant or control.spec.table.smoothness for control in data.controls)
    smoothing = None
    if in_cells and plain_fields and len(controls) == 1 and matrices.B_gradient is matrices.B and not formulation.time:
        laplacian = partial(matrices.boundary_laplacian, controls[0])
        smoothing = smoothing_of(data, controls[0].data, coefficients, weight**2, laplacian)
    return Physics(
        gain=np.concatenate(gains),
        distributed=in_cells and plain_fields and not any(control.part.on_boundary for control in data.controls),
        observed_at_controls=any(
            anywhere(comm, control.part.mask & part.mask)
            for control, observation in itertools.product(data.controls, data.observations)
            for part, _ in observation.masses
            if not (control.part.on_boundary or part.on_boundary or control.spec.constant)
        ),
        constants=all(control.spec.constant for control in data.controls),
        responses=tuple(responses),
        peclet=peclet,
        may_resonate=may_resonate(data, formulation.assembler, coefficients),
        smoothing=smoothing,
    )


def _observed_weight(formulation: Formulation, scales: Scales) -> float:
    """Return the weight of an observation in all cells that would see a smooth state as much as the strongest does."""
    weights = [each.equivalent_weight(formulation, scales) for each in formulation.data.all_observations]
    return max(weights) or 1.0
