"""Warnings about choices that are allowed, and likely to be mistakes."""

import math

import numpy as np
import ufl

from dcp.binding.coefficients import Coefficients, diffusion_jump
from dcp.binding.default_side import warn_of_default_side
from dcp.binding.problem_data import ProblemData
from dcp.discretize.formulation import Formulation
from dcp.errors import warn
from dcp.forms.method import Method
from dcp.parallel import Array
from dcp.time_stepping.time_grid import TimeGrid

_JUMP = 2.0
"""The ratio of neighbouring cells' diffusion from which it is no longer smooth."""


def warn_of_doubtful_choices(formulation: Formulation, coefficients: Coefficients, peclet: float) -> None:
    """Warn of a forgotten boundary, a method that does not suit the coefficients, and an alpha that nothing uses.

    Args:
        coefficients: The equation's coefficients, cell by cell, at the time when convection dominates most.
        peclet: The largest cell Péclet number at any time.
    """
    method = formulation.method
    spec = formulation.spec
    warn_of_default_side(formulation.data)
    _warn_of_different_starts(formulation.data)
    cautions = [] if peclet_needs_the_state(formulation.data) else cautions_about_peclet(method, peclet)
    for caution in [*cautions, *method.cautions()]:
        warn(caution)
    if method.reconstructed and diffusion_jump(formulation.domain, coefficients) > _JUMP:
        warn(
            f"the diffusion jumps between cells, and {method.name} fits one polynomial across the state's "
            "kink there, so it converges slowly. Use another method, such as sipg, or name that border in [interfaces]."
        )
    if spec.settings.cost.alpha is not None and not any(control.table.takes_alpha for control in spec.controls):
        warn("cost.alpha has no effect, as every control has its own alpha.")


def peclet_needs_the_state(data: ProblemData) -> bool:
    """Tell whether the cell Péclet number depends on the state or an unknown, so that only a solution can tell it."""
    L = data.operator
    return not isinstance(L.convection, ufl.classes.Zero) and data.varies(L.diffusion, L.convection)


def cautions_about_peclet(method: Method, peclet: float) -> list[str]:
    """Return a warning if a method may oscillate at this cell Péclet number."""
    if not (method.continuous and peclet > 1):
        return []
    return [
        f"the cell Péclet number reaches {peclet:.3g}, and {method.name} is not upwinded: above 1 "
        "its solution may oscillate. Use an upwinded method such as sipg, or a finer mesh."
    ]


def _warn_of_different_starts(data: ProblemData) -> None:
    """Warn of logs with dates that each count from their own first row, and so may be shifted against each other."""
    logs = list(data.binder.curves.values())
    for observation in data.observations:
        logs += observation.target_logs(data).logs
    moments = list(dict.fromkeys(log.first_moment for log in logs if log.first_moment))
    if len(moments) > 1:
        warn(
            f'each log counts its time from its own first row, so t = 0 is "{moments[0]}" in one and "{moments[1]}" in '
            "another. If they belong to one experiment, give each file the same start."
        )


def warn_of_growth(rates: Array, grid: TimeGrid) -> None:
    """Warn if the time steps are too long for a state that a negative reaction makes grow.

    Args:
        rates: At each node, the largest ratio of minus the reaction to the capacity.
    """
    for caution in cautions_about_growth(rates, grid, "a negative reaction"):
        warn(caution)


def cautions_about_growth(rates: Array, grid: TimeGrid, cause: str) -> list[str]:
    """Return a warning if the time steps are too long for a state that grows.

    Args:
        rates: At each node, the largest rate of growth.
        cause: What makes the state grow, in words.
    """
    by_step = rates.reshape(grid.steps, -1).max(axis=1)
    worst = np.argmax(by_step * grid.lengths)
    rate = by_step[worst]
    if rate * grid.lengths[worst] <= 1:
        return []
    cure = f"Take at least {math.ceil(rate * grid.end)} steps"
    if not grid.has_equal_steps:
        cure = f"Take steps of at most {1 / rate:.3g} after t = {grid.edges[worst]:.4g}"
    return [
        f"{cause} can make the state grow faster than the time steps follow, and the result may "
        f"then be far off. {cure}, and check it with `study`."
    ]
