"""Li, Liu and Yin: the orders of Examples 1 to 3, and the local effectivities of Examples 4 and 5."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from dcp.levels import Level
from dcp.results.text.columns import ERROR_LABELS
from dcp.studies.live_fields import LiveFields
from dcp.studies.reproduce.orders import halving_orders
from dcp.studies.reproduce.rda_measures import dg_errors, local_effectivities
from dcp.studies.reproduce.records import Check, Figure, Records, Series
from dcp.studies.reproduce.sources import errors_of, example, published
from dcp.studies.reproduce.verdicts import bounded, claim, column, order_at_least
from dcp.studies.running import running

LABELS = ERROR_LABELS | {"state_dg": "y DG", "adjoint_dg": "z DG", "control_recovered_l2": "recovered u L2"}
CONTROL_MESHES = {1: "h_u = h", 2: "h_u = 4h²", 3: "h_u = 16h³"}
"""The control's mesh size h_u, by the power of h in it. All three are the state's mesh at h = 1/4."""

_NEAR_ONE = 0.1
"""How far from 1 a median effectivity may be, for the claim that it is near 1."""
CONVENTIONS = "The paper does not state its meshes or patches; its claim, that these stay bounded, is checked too."


def constant_controls(name: str, first_figure: int, full: bool) -> Records:
    """Yield the orders of Example 1 or 2, whose controls are constant on each cell.

    The control's mesh limits the sizes: at h = 1/16, h_u = 16h³ has 131,072 cells.

    Args:
        name: The built-in example.
        first_figure: The number of the first of the paper's four figures for it.
        full: Go on to the paper's finest meshes.
    """
    counts = {1: 6 if full else 5, 2: 4 if full else 3, 3: 3}
    for m, power in ((1, 1), (1, 2), (2, 2), (2, 3), (3, 3)):
        levels = [solve_example(name, m, 4 * 2**i, (power - 1) * i)[0] for i in range(counts[power])]
        orders = _orders(min(m, power), min(m + 1, power), power)
        yield from _convergence(f"Figure {first_figure + m - 1}", f"m = {m}, {CONTROL_MESHES[power]}", levels, orders)
        if power == 1:
            recovery = {"control_recovered_l2": 1.5}
            yield from _convergence(f"Figure {first_figure + 3}", f"m = {m}, h_u = h", levels, recovery)


def smooth_control(full: bool, degrees: tuple[int, ...] = (1, 2, 3)) -> Records:
    """Yield the orders of Example 3 for each degree. `full` goes on to the paper's finest meshes."""
    level_count = 6 if full else 4
    for m in degrees:
        levels = [solve_example("rda-3", m, 4 * 2**i)[0] for i in range(level_count)]
        yield from _convergence(f"Figure {8 + m}", f"m = {m}", levels, _orders(m, m + 1, m + 1))


def effectivities(name: str, item: str, full: bool) -> Records:
    """Yield the checks and figures of an example's local effectivities.

    Args:
        name: The built-in example.
        item: The paper's table of them.
        full: Go on to the paper's finest meshes.
    """
    table = published("rda", item)
    level_count = 6 if full else 5
    sizes = table.pop("n")[:level_count]
    solves = (solve_example(name, 1, n, estimate=True) for n in sizes)
    runs = [(level, local_effectivities(fields, _penalty(1))) for level, fields in solves]
    h = [1 / n for n in sizes]
    span = f"h = 1/{sizes[0]} to 1/{sizes[-1]}"
    series = []
    cells = [level["cells"] for level, _ in runs]
    for key, theirs in table.items():
        field, extreme = key.split("_")
        symbol = "y" if field == "state" else "z"
        label = f"{extreme} local effectivity of {symbol}"
        ours = [float(getattr(local[field], extreme)()) for _, local in runs]
        yield Check(item, f"{label}, {span}", column(theirs[: len(h)], ours).unless(CONVENTIONS))
        yield Check(item, f"{label}: range", bounded(cells, ours))
        series += [Series(label, h, ours), Series(f"{label}, published", h, theirs[: len(h)])]
    yield Figure(item, f"Local effectivities on {name}", "h", "effectivity", series)

    item = "Figures 13 to 15" if name == "rda-1" else "Figures 17 to 19"
    local = [local["control"] for _, local in runs]
    medians = [float(np.median(values)) for values in local]
    maxima = [float(values.max()) for values in local]
    overall = [level["estimator_parts"]["control"] / level["errors"]["control_l2"] for level, _ in runs]
    if name == "rda-1":
        judgement = claim("near 1", medians[-1], abs(medians[-1] - 1) <= _NEAR_ONE, "It is more than 10% from 1.")
        yield Check(item, f"median local effectivity of u off the bounds, h = 1/{sizes[-1]}", judgement)
    else:
        judgement = claim("below 4", maxima[-1], maxima[-1] < 4, "Some cells exceed 4.")
        yield Check(item, f"max local effectivity of u off the bounds, h = 1/{sizes[-1]}", judgement)
    yield Check(item, "sharp indicator / error of u: range", bounded(cells, overall))
    curves = {"median off the bounds": medians, "max off the bounds": maxima, "whole domain": overall}
    series = [Series(label, h, values) for label, values in curves.items()]
    yield Figure(item, f"The control's effectivity on {name}", "h", "effectivity", series, log_y=False)


def _penalty(m: int) -> int:
    """Return the paper's penalty for the degree m."""
    return 3 * m**2


def solve_example(name: str, m: int, n: int, refine: int = 0, estimate: bool = False) -> tuple[Level, LiveFields]:
    """Solve an example with the paper's penalty. Return its figures, with the DG norms of the errors, and its fields.

    Args:
        name: The built-in example.
        m: The degree of the reconstruction.
        n: The number of cells along a side.
        refine: How often the control's mesh is refined beyond the state's.
        estimate: Compute the error estimator too.
    """
    problem = example(name, {"method.penalty": _penalty(m), "control.refine": refine}, degree=m, n=n)
    with running(problem, "solve", estimate) as engine:
        level, solved = engine.solve(problem)
    fields = solved.first
    level["errors"] |= dg_errors(fields, _penalty(m))
    level["settings"] = {"name": name, "n": n}
    return level, fields


def _orders(dg: int, l2: int, control: int) -> dict[str, float]:
    """Return the order that each error should reach, by the bounds of Theorem 3 and section 5.2."""
    return {"state_dg": dg, "adjoint_dg": dg, "state_l2": l2, "adjoint_l2": l2, "control_l2": control}


def _convergence(item: str, case: str, levels: list[Level], orders: Mapping[str, float]) -> Records:
    """Yield a check of each error's last order, and a figure of the errors.

    Args:
        item: The paper's figure.
        case: The degree and the control's mesh, in words.
        orders: The order that each error should reach, by its name.
    """
    sizes = [level["settings"]["n"] for level in levels]
    problem = levels[0]["settings"]["name"]
    for name, order in orders.items():
        computed = halving_orders(errors_of(levels, name))[-1]
        yield Check(item, f"{LABELS[name]}, {case}: order at h = 1/{sizes[-1]}", order_at_least(order, computed))
    series = [Series(LABELS[name], [1 / n for n in sizes], errors_of(levels, name)) for name in orders]
    yield Figure(item, f"Errors on {problem} with {case}", "h", "error", series, sorted(set(orders.values())))


EXPERIMENTS = (
    partial(constant_controls, "rda-1", 1),
    partial(constant_controls, "rda-2", 5),
    smooth_control,
    partial(effectivities, "rda-1", "Table 1"),
    partial(effectivities, "rda-2", "Table 2"),
)
