"""The problem whose optimum is an optimum's response to a change of the loads."""

from dataclasses import replace

import numpy as np

from dcp.linalg.operators import Sparse
from dcp.model.model import Model
from dcp.parallel import anywhere
from dcp.solvers.optimum import Optimum
from dcp.solvers.subproblem import expanded_control_cost, expanded_state_cost

_PENALTY_SLACK = 1e-5
"""The share of the state's range by which the largest multiplier would move a node that a penalty holds."""


def sensitivity_model(model: Model, optimum: Optimum) -> Model:
    """Return the linear-quadratic model, without loads, for the changes of an optimum that keep its active constraints.

    Its matrices belong to the active arena. `Model.with_loads` gives it the loads whose response is wanted.

    Args:
        model: The optimum's model, with a linear or linearised state equation.
        optimum: The point, with its state, at which further terms are expanded and active constraints are held.
    """
    at = optimum.iterate
    M = expanded_state_cost(model, at.y).M
    H, _ = expanded_control_cost(model, at.u)
    physics = replace(model.physics, closed_loop=None)
    bounds = model.state_bounds
    if bounds is not None and at.multipliers is not None and anywhere(model.comm, at.multipliers):
        penalty = bounds.stiffness(bounds.nodes.values(at.y), at.multipliers, _PENALTY_SLACK)
        M = M.plus(Sparse(bounds.nodes.matrix(penalty * (at.multipliers != 0))))
        physics = replace(physics, has_penalties=True)
    metric = model.controls.metric
    if model.control_terms and metric.gram is metric.N:
        metric = metric.with_matrix(H)
    constraints = model.controls.constraints.changes_within(optimum.constraints)
    unloaded = model.without_loads()
    return replace(
        unloaded,
        misfit=replace(unloaded.misfit, M=M),
        controls=replace(unloaded.controls, metric=metric, r=np.zeros(len(at.u)), constraints=constraints),
        physics=physics,
    )
