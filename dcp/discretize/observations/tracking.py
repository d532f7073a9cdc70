"""The observations' part of the cost, ½ yᵀM y − dᵀy + constant, in the coefficients of the method's functions.

In time it is that of the present time, or with `final` that of the final target.
"""

from collections.abc import Callable, Mapping

from dolfinx import fem
from scipy import sparse

from dcp.assembly.points import owned_columns
from dcp.binding.coefficients import is_constant
from dcp.binding.data_records import ObservationData
from dcp.binding.point_data import Sensors
from dcp.discretize.formulation import Formulation
from dcp.forms.equation import Expr, Form
from dcp.linalg.rows import Rows
from dcp.parallel import Array


def tracking_matrix(formulation: Formulation, final: bool = False) -> list[Rows]:
    """Return M's diagonal blocks: the weighted sum of the observations' mass matrices."""
    state = formulation.state

    def mass(observation: ObservationData, block: int) -> Form:
        rule = formulation.mass_degree if is_constant(observation.weight) else formulation.load_degree
        return observation.weight * state.trial[block] * state.test[block] * observation.part.measure(rule)

    blocks = state.diagonal_blocks(_by_block(formulation, mass, final))
    for sensors in _sensors(formulation, final):
        values = sensors.located.evaluation(state.scalar)
        blocks[state.index] += owned_columns(values, state.scalar).T @ (sparse.diags_array(sensors.weight) @ values)
    formulation.require_finite(*(rows.data for rows in blocks))
    return blocks


def squared_misfit(
    formulation: Formulation, observation: ObservationData, weight: Expr, y: fem.Function, rule: int
) -> float:
    """Return ∫ weight (y − target)² over the observed part."""
    return formulation.assembler.scalar(weight * (y - observation.target) ** 2 * observation.part.measure(rule))


def target_squares(formulation: Formulation, final: bool = False) -> dict[str, float]:
    """Return ∫ weight target² for each observation on a part, by its name. It is the misfit of the state 0."""
    zeros, rule = formulation.state.zeros, formulation.load_degree
    return {
        each.spec.name: squared_misfit(
            formulation, each, each.weight, zeros[formulation.block_seen_on(each.part)], rule
        )
        for each in _on_parts(formulation, final)
    }


def tracking_load(formulation: Formulation, squares: Mapping[str, float], final: bool = False) -> tuple[Array, float]:
    """Return d and the constant. `squares` are the `target_squares`."""
    state, constant = formulation.state, sum(squares.values(), 0.0)

    def load(observation: ObservationData, block: int) -> Form:
        measure = observation.part.measure(formulation.load_degree)
        return observation.weight * observation.target * state.test[block] * measure

    d = state.vector(_by_block(formulation, load, final))
    for sensors in _sensors(formulation, final):
        d += state.point_load(sensors.located, sensors.weight * sensors.target)
        constant += float(sensors.weight @ sensors.target**2)
    return d, constant / 2


def _on_parts(formulation: Formulation, final: bool) -> list[ObservationData]:
    return list(filter(None, [formulation.data.final])) if final else formulation.data.observations


def _sensors(formulation: Formulation, final: bool) -> list[Sensors]:
    return [] if final else formulation.data.sensors


def _by_block(formulation: Formulation, form: Callable[[ObservationData, int], Form], final: bool) -> list[Form]:
    """Return for each block the sum of the forms of the observations that see it."""
    seen = [(each, formulation.block_seen_on(each.part)) for each in _on_parts(formulation, final)]
    return [sum(form(each, i) for each, block in seen if block == i) for i in range(len(formulation.state.blocks))]
