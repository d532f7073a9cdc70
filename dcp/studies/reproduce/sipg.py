"""Corekli: Tables 1 to 11. The paper gives neither its penalty nor its meshes, so only orders can be expected."""

import math
from collections.abc import Mapping

import numpy as np

from dcp.levels import Level
from dcp.parallel import total
from dcp.problem.model import Problem
from dcp.results.text.columns import ERROR_LABELS
from dcp.studies.reproduce.orders import halving_orders
from dcp.studies.reproduce.records import Check, Figure, Judgement, Records, Series
from dcp.studies.reproduce.sources import errors_of, example, published
from dcp.studies.reproduce.verdicts import column, observed_orders, reaches
from dcp.studies.running import running
from dcp.studies.series import study

PENALTY = 10
"""The customary penalty. It is multiplied by the degree squared."""
LABELS = ERROR_LABELS | {"control_left": "u at 0", "control_right": "u at 1"}

# The orders that the paper expects. A mismatch is put down to the paper only while the computed order reaches them.
SQUARE = {"state_l2": 1.5, "state_h1_semi": 0.5, "control_l2": 1.0, "adjoint_l2": 2.0, "adjoint_h1_semi": 1.0}
DIAMOND = SQUARE | {"state_l2": 1.0, "state_h1_semi": 0.0, "control_l2": 0.5}
CONVECTIVE = SQUARE | dict.fromkeys(("state_l2", "state_h1_semi", "control_l2"), -math.inf)

UNSTATED = "The paper does not state its penalty or its meshes."
NO_DIAMOND = "The paper states neither its diamond nor the solution on it."
NOT_OPTIMAL = "The paper's exact solution is not optimal for this diffusion; the computed errors are of a repaired one."


def line(full: bool) -> Records:
    """Check Tables 1 to 3, on a line. Each is followed down to the row after which round-off shows in it."""
    for degree, rows in ((1, 6), (2, 5), (3, 3)):
        item = f"Table {degree}"
        problem = example("sipg-line", {"method.penalty": PENALTY * degree**2}, degree=degree)
        table = {name: values[:rows] for name, values in published("sipg", item).items()}
        # The first row has an order too, so a row's order is that of the step from its h to h/2.
        sizes = [*table["n"], 2 * table["n"][-1]]
        levels = [_with_ends(problem.replace(n=n)) for n in sizes]
        expected = dict.fromkeys(table, degree + 1.0) | {"state_h1_semi": degree}
        reason = f"Theory gives {degree + 1} for y and {degree} in H1, and the control superconverges. {UNSTATED}"
        yield from _orders(item, table, levels, expected, reason)
        yield _figure(item, f"Line, degree {degree}", sizes, levels, table, [degree, degree + 1])


def square(full: bool) -> Records:
    """Check Tables 4 to 7: the errors and orders on the square."""
    for name, items, expected, reason in (
        ("sipg-square", ("Table 4", "Table 5"), SQUARE, None),
        ("sipg-square-convective", ("Table 6", "Table 7"), CONVECTIVE, NOT_OPTIMAL),
    ):
        errors, orders = (published("sipg", item) for item in items)
        problem = example(name, {"method.penalty": PENALTY}, n=errors["n"][0])
        sizes = errors.pop("n")
        levels = study(problem, len(sizes)).levels
        h = [1 / n for n in sizes]
        for key, theirs in errors.items():
            ours = errors_of(levels, key)
            judgement = _excused(column(theirs, ours, h), halving_orders(ours)[-1], expected[key], reason)
            yield Check(items[0], f"{LABELS[key]}, h = 1/{sizes[0]} to 1/{sizes[-1]}", judgement)
        yield from _orders(items[1], orders, levels, expected, reason)
        beside = [Series(f"{LABELS[key]}, published", h, theirs) for key, theirs in errors.items()]
        yield _figure(items[0], problem.title, sizes, levels, errors, [0.5, 1, 1.5, 2], *beside)


def diamonds(full: bool) -> Records:
    """Check Tables 8 to 11: the orders on the diamonds."""
    for name, item, expected in (
        ("sipg-diamond", "Table 8", DIAMOND),
        ("sipg-diamond-8", "Table 9", DIAMOND),
        ("sipg-diamond-10", "Table 10", DIAMOND),
        ("sipg-diamond-convective", "Table 11", CONVECTIVE),
    ):
        table = published("sipg", item)
        sizes = [table["n"][0] // 2, *table["n"]]
        problem = example(name, n=sizes[0])  # with the default penalty, which is safe on these thin cells
        levels = study(problem, len(sizes)).levels
        yield from _orders(item, table, levels, expected, NO_DIAMOND)
        yield _figure(item, problem.title, sizes, levels, table, [1, 2])


def _with_ends(problem: Problem) -> Level:
    """Solve on a line, and add the control's error at either end."""
    with running(problem, "solve") as engine:
        level, solved = engine.solve(problem)
    fields = solved.first
    domain = fields.solution.formulation.domain
    left = domain.corners(np.arange(domain.owned_cells))[:, :, 0].mean(axis=1) < 0.5
    for name, cells in (("control_left", left), ("control_right", ~left)):
        level["errors"][name] = math.sqrt(total(domain.comm, fields.squared_errors["control_l2"][cells]))
    return level


def _orders(
    item: str, table: Mapping[str, list[float]], levels: list[Level], expected: Mapping[str, float], reason: str | None
) -> Records:
    """Yield a check for each column of a table of orders.

    Args:
        item: The table's name in the paper.
        table: Its columns by the errors' names, and "n" for the meshes.
        expected: The order that the paper expects of each error.
        reason: What explains a mismatch if the computed order reaches the expected one; None if nothing does.
    """
    for key in (key for key in table if key != "n"):
        ours = halving_orders(errors_of(levels, key))
        judgement = _excused(observed_orders(table[key], ours), ours[-1], expected[key], reason)
        yield Check(item, f"{LABELS[key]}: orders, h = 1/{table['n'][0]} to 1/{table['n'][-1]}", judgement)


def _excused(judgement: Judgement, order: float, expected: float, reason: str | None) -> Judgement:
    """Put a mismatch down to the paper, for `reason`, if the computed order reaches the expected one."""
    if reason and reaches(expected, order):
        return judgement.unless(reason)
    return judgement


def _figure(
    item: str,
    title: str,
    sizes: list[int],
    levels: list[Level],
    table: Mapping[str, object],
    slopes: list[float],
    *beside: Series,
) -> Figure:
    """Return the figure of the errors that a table lists, against h.

    Args:
        sizes: Each level's number of cells along a side.
        slopes: Those of the reference lines.
        beside: Further curves, such as the published errors.
    """
    series = [Series(LABELS[key], [1 / n for n in sizes], errors_of(levels, key)) for key in table if key != "n"]
    return Figure(item, title, "h", "error", [*series, *beside], slopes)


EXPERIMENTS = (line, square, diamonds)
