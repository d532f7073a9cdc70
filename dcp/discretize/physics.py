"""What the solvers are told of a problem's scales, to choose a plan and a preconditioner."""

import itertools
import math
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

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
    in_cells = not data.sensors and not any(observation.part.on_boundary for observation in data.observations)
    plain_fields = not any(control.spec.constant or control.spec.table.smoothness for control in data.controls)
    smoothing = None
    if in_cells and plain_fields and len(controls) == 1 and matrices.B_gradient is matrices.B and not formulation.time:
        laplacian = partial(matrices.boundary_laplacian, controls[0])
        smoothing = smoothing_of(data, controls[0].data, coefficients, weight**2, laplacian)
    return Physics(
        gain=np.concatenate(gains),
        distributed=in_cells and plain_fields and not any(control.part.on_boundary for control in data.controls),
        observed_at_controls=any(
            anywhere(comm, control.part.mask & observation.part.mask)
            for control, observation in itertools.product(data.controls, data.observations)
            if not (control.part.on_boundary or observation.part.on_boundary or control.spec.constant)
        ),
        constants=all(control.spec.constant for control in data.controls),
        responses=tuple(responses),
        peclet=peclet,
        may_resonate=may_resonate(data, formulation.assembler, coefficients),
        smoothing=smoothing,
    )


def _observed_weight(formulation: Formulation, scales: Scales) -> float:
    """Return the weight of an observation in all cells that would see a smooth state as much as the strongest does."""
    data, domain, assembler = formulation.data, formulation.domain, formulation.assembler
    volume = scales.length**domain.dimension * (np.pi * domain.extent[:, 0].sum() if data.spec.cylindrical else 1)
    weights = [float(sensors.weight.sum() / volume) for sensors in data.sensors]
    for observation in filter(None, [*data.observations, data.final]):
        weight, measure = observation.weight, observation.part.measure(formulation.load_degree)
        if not isinstance(weight, fem.Constant | ufl.classes.Zero):
            weight = assembler.scalar(weight * measure) / assembler.scalar(1 * measure)
        thickness = scales.depth if observation.part.on_boundary else 1
        duration = scales.memory if observation.spec.final else 1
        weights.append(float(weight) / (thickness * duration))
    return max(weights) or 1.0
