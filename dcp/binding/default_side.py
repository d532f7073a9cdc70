"""The warning for a boundary that is held at y = 0 only because the problem gives it no condition."""

import numpy as np

from dcp.binding.data_ranges import DatumRange
from dcp.binding.problem_data import ProblemData
from dcp.errors import warn
from dcp.problem.algebra import ZERO
from dcp.problem.intervals import Interval, divide

_FAR = 10
"""Data that all stay this far from 0 have a unit with an offset, such as kelvin. Textbook data are about 1."""


def warn_of_default_side(data: ProblemData) -> None:
    """Warn if the default y = 0 holds a part of the boundary, and seems not to be meant. This is collective."""
    part = next((each.part for each in data.layout.conditions if each.by_default), None)
    if part is None:
        return
    tables = data.spec.settings.boundary
    # Who gives only fluxes expects the other sides to be insulated, as in most programs.
    has_only_fluxes = bool(tables) and all(table.dirichlet is None for table in tables.values())
    nearest = None
    if data.exact is None:
        nearest = _nearest_level(data)
    is_far = nearest is not None and abs(nearest) >= _FAR
    if not has_only_fluxes and not is_far:
        return
    names = ", ".join(data.layout.sides_in(part.mask))
    which = f" ({names})" if names else ""
    contrast = ""
    if is_far:
        contrast = f", though the state's other data come no nearer to 0 than {nearest:.4g}"
    warn(
        f"the boundary that has no condition{which} is held at y = 0 by default{contrast}. To insulate it, add "
        "[boundary.rest] with neumann = 0. If y = 0 is meant, give it dirichlet = 0."
    )


def _nearest_level(data: ProblemData) -> float | None:
    """Return the value nearest to 0 of all data that are in the state's unit; None if none has a known range.

    Those are the initial value, Dirichlet values, the surroundings of Robin conditions, and targets.
    """

    def range_of(key: str) -> Interval:
        return DatumRange(data.binder, data.stated[key]).now()

    levels = [each.target_range(data) for each in data.all_observations]
    if "initial" in data.spec.settings.state.model_fields_set:
        levels.append(range_of("state.initial"))
    for condition in data.layout.conditions:
        table = f"boundary.{condition.name}"
        if condition.by_default:
            continue
        if condition.table.dirichlet is not None:
            levels.append(range_of(f"{table}.dirichlet"))
        elif f"{table}.ambient" in data.stated:
            levels.append(range_of(f"{table}.ambient"))
        elif condition.table.robin != ZERO:
            levels.append(divide(range_of(f"{table}.neumann"), range_of(f"{table}.robin")))
    known = [each for each in levels if np.isfinite(each.low) or np.isfinite(each.high)]
    nearest = [float(np.clip(0, each.low, each.high)) for each in known if each.low <= each.high]
    return min(nearest, key=abs, default=None)
