"""Refusing an emissivity or an ambient temperature that radiation cannot have, and warning of degrees Celsius."""

from collections.abc import Callable

import ufl

from dcp.binding.data_ranges import DatumRange
from dcp.binding.well_posedness import place_of_fault
from dcp.discretize.formulation import Formulation
from dcp.errors import InputError, warn
from dcp.forms.equation import Expr
from dcp.problem.intervals import Interval

_LIKE_CELSIUS = Interval(5.0, 70.0)
"""Surroundings within this range are likely in °C. Space and liquid helium are colder, and liquid nitrogen warmer."""
_LEAST_KELVIN = 1e-300
"""An ambient temperature must be at least this, which is to say positive."""


def check_radiation(formulation: Formulation) -> None:
    """Refuse an emissivity outside 0 to 1, and surroundings at or below 0 K, at any time. This is collective."""
    temperatures = {}
    for radiation in formulation.data.radiation:
        _require_within(formulation, f"{radiation.table}.emissivity", Interval(0.0, 1.0), "must be from 0 to 1")
        key = f"{radiation.table}.ambient"
        rule = "must be in kelvin, and so above 0, beside an emissivity"
        temperatures[key] = _require_within(formulation, key, Interval(_LEAST_KELVIN, float("inf")), rule)
    initial = formulation.data.stated.get("state.initial")
    if initial is not None and any(each.low > _LIKE_CELSIUS.high for each in temperatures.values()):
        temperatures["state.initial"] = DatumRange(formulation.data.binder, initial).now()
    for key, (low, high) in temperatures.items():
        if _LIKE_CELSIUS.low < low <= high < _LIKE_CELSIUS.high:
            warn(
                f"{key}: this is at most {high:.4g}, which looks like degrees Celsius. Radiation needs kelvin: if so, "
                "add 273.15 to all the problem's temperatures."
            )


def _require_within(formulation: Formulation, key: str, allowed: Interval, rule: str) -> Interval:
    """Refuse a datum that leaves a range, and return bounds on its values at all times.

    A datum that depends on the state is refused only if it is outside the range for every state.

    Args:
        rule: What the message says that the datum must be.
    """
    data = formulation.data
    value, part = data.given[key]
    bounds = DatumRange(data.binder, data.stated[key])

    def check_now(_: int) -> Interval:
        low, high = bounds.now()
        if low > allowed.high or high < allowed.low:
            found = f"{low:.6g}" if low == high else f"between {low:.6g} and {high:.6g}"
            raise InputError(f"{key}: this {rule}, and is {found}.")
        may_leave = low < allowed.low or high > allowed.high
        if may_leave and not data.binder.state.is_in(value):
            outside = _outside(value, allowed, data.binder.shared_constant)
            where = place_of_fault(formulation.assembler, outside * part.measure(formulation.term_degree))
            if where is not None:
                raise InputError(f"{key}: this {rule}, and is not near {where}.")
        return Interval(low, high)

    if not data.clock.moves(value):
        return check_now(0)
    lows, highs = zip(*formulation.at_nodes_in_time("Checking", check_now), strict=True)
    return Interval(min(lows), max(highs))


def _outside(value: Expr, allowed: Interval, constant: Callable[[float], Expr]) -> Expr:
    """Return 1 where a value is outside a range, and else 0."""
    return ufl.conditional(ufl.Or(value < constant(allowed.low), value > constant(allowed.high)), 1, 0)
