"""One model in place of cases that differ only in their loads and targets.

Such cases have one reduced Hessian, and their gradients are affine in the loads. So the model with the weighted means
of the loads has their minimiser, and every solver for a single problem serves at its own speed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcp.joint.layout import Case
from dcp.model.controls import Controls
from dcp.model.model import Model


def differ_only_in_loads(models: Sequence[Model]) -> bool:
    """Tell whether models are linear-quadratic with the same matrices, and have nothing that sees a single state."""
    first = models[0]
    return all(
        model.is_linear_quadratic
        and not model.controls.is_fit
        and model.mixed is None
        and model.inequalities is None
        and model.equation.linear_part.identity is first.equation.linear_part.identity
        and model.misfit.M is first.misfit.M
        for model in models
    )


def mean_case(cases: Sequence[Case], controls: Controls) -> Model:
    """Return the model whose cost is the joint one over the sum of the weights, but for a constant.

    Its matrices belong to the active arena.

    Args:
        cases: They `differ_only_in_loads`, and share all controls.
        controls: The joint model's.
    """
    first = cases[0].model
    whole_weight = sum(case.weight for case in cases)
    no_state = np.zeros(first.equation.size)
    no_controls = np.zeros(controls.size)
    f = np.zeros(first.equation.size)
    d = np.zeros(first.equation.size)
    constant = 0.0
    for case in cases:
        share = case.weight / whole_weight
        f += share * case.model.equation.residual(no_state, no_controls)
        d += share * case.model.misfit.d
        constant += share * case.model.misfit.constant
    root = math.sqrt(whole_weight)
    physics = first.physics
    smoothing = physics.smoothing
    if smoothing is not None:
        laplacian = smoothing.laplacian
        smoothing = replace(smoothing, laplacian=lambda: laplacian() / whole_weight)
    responses = tuple(root * norm for norm in physics.response_norms)
    return Model(
        equation=first.equation.affine(first.equation.linear_part, f),
        misfit=replace(first.misfit, constant=constant).with_load(d),
        controls=_scaled(controls, 1 / whole_weight),
        physics=replace(physics, gain=root * physics.gain, response_norms=responses, smoothing=smoothing),
    )


def _scaled(controls: Controls, factor: float) -> Controls:
    """Return controls whose cost is multiplied by a factor, in the active arena."""
    metric = controls.metric
    N = metric.N.scaled(factor)
    gram = N if metric.gram is metric.N else metric.gram.scaled(factor)
    constraints = controls.constraints
    if constraints.l1_weights is not None:
        constraints = replace(constraints, l1_weights=factor * constraints.l1_weights)
    return replace(
        controls,
        metric=replace(metric, N=N, gram=gram, convexity=lambda: factor * metric.convexity()),
        r=factor * controls.r,
        constant=factor * controls.constant,
        constraints=constraints,
    )
