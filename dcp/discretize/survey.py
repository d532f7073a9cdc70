"""A look at the equation's coefficients at all times, before any matrix is assembled."""

from typing import NamedTuple

from dcp.binding.coefficients import Coefficients, peclet_number, sample_coefficients
from dcp.binding.well_posedness import check_anchored, check_weights
from dcp.discretize.cautions import warn_of_doubtful_choices, warn_of_growth
from dcp.discretize.formulation import Formulation
from dcp.parallel import largest


class Survey(NamedTuple):
    """The coefficients at the time when convection dominates most."""

    coefficients: Coefficients
    peclet: float
    """The largest cell Péclet number."""


def survey_coefficients(formulation: Formulation) -> Survey:
    """Sample the coefficients. Refuse those that leave the problem ill posed, and warn of doubtful choices."""
    data = formulation.data
    time = formulation.time
    survey: Survey | None = None
    growth = 0.0  # the largest negative reaction over the capacity

    def look(node: int) -> None:
        nonlocal survey, growth
        if survey is None or data.moving.operator:
            coefficients = sample_coefficients(data, formulation.operator_degree)
            peclet = peclet_number(formulation.domain, coefficients, formulation.degree)
            if survey is None or peclet > survey.peclet:
                survey = Survey(coefficients, peclet)
            if time is None:  # in time, the capacity determines the state
                check_anchored(data, formulation.assembler, coefficients)
            else:
                rates = -coefficients.least_reaction / coefficients.capacity
                growth = max(growth, largest(formulation.domain.comm, rates))
        if node == 0 or data.moving.weights:
            check_weights(data, formulation.assembler, formulation.load_degree)

    if data.moving.operator or data.moving.weights:
        formulation.at_nodes_in_time("Assembling", look)
    else:
        look(0)
    assert survey is not None
    warn_of_doubtful_choices(formulation, survey.coefficients, survey.peclet)
    if time is not None:
        warn_of_growth(growth, time.end, time.steps)
    return survey
