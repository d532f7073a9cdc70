"""Chowdhury, Gudi and Nandakumaran: Tables 6.1 and 6.2, and the adaptive L-shape."""

import math

from dcp.levels import Level
from dcp.results.text.columns import ERROR_LABELS
from dcp.studies.adaptive import adapt
from dcp.studies.reproduce.orders import order_in_unknowns
from dcp.studies.reproduce.records import Check, Figure, Records, Series
from dcp.studies.reproduce.sources import errors_of, example, figures_of, published
from dcp.studies.reproduce.verdicts import bounded, order_of, same_digits
from dcp.studies.series import study


def tables(full: bool) -> Records:
    """Check Tables 6.1 and 6.2. Five digits of errors near 1e-6 need a tighter solve than the default."""
    level_count = 7 if full else 5
    levels = study(example("energy-tables", {"solver.tolerance": 1e-11}), level_count).levels
    for item, norm, order in (("Table 6.1", "H1 seminorm", 1), ("Table 6.2", "L2 norm", 2)):
        table = published("energy", item)
        sizes = table.pop("n")[: len(levels)]
        series = []
        h = [1 / n for n in sizes]
        for name, column in table.items():
            label = ERROR_LABELS[name]
            computed = errors_of(levels, name)
            for n, theirs, ours in zip(sizes, column, computed, strict=False):
                yield Check(item, f"{label}, h = 1/{n}", same_digits(theirs, ours, digits=5))
            series += [Series(label, h, computed), Series(f"{label}, published", h, column[: len(h)])]
        yield Figure(item, f"Example 1: errors in the {norm}", "h", "error", series, [order])


def lshape(full: bool) -> Records:
    """Check Figures 6.1 and 6.2: the orders and the effectivity on the L-shape."""
    problem = example("energy-lshape")
    max_cells = 100_000 if full else 8_000
    level_count = 7 if full else 5
    adaptive = adapt(problem, theta=0.4, max_cells=max_cells).levels
    uniform = study(problem, level_count, estimate=True).levels
    series = []
    for name, levels, order in (("adaptive", adaptive, 1 / 2), ("uniform", uniform, 1 / 3)):
        unknowns = figures_of(levels, "unknowns")
        histories = {"error": list(map(_total_error, levels)), "estimator": figures_of(levels, "estimator")}
        for quantity, values in histories.items():
            judgement = order_of(order, order_in_unknowns(unknowns, values))
            if levels is uniform:
                judgement = judgement.noting("The paper has no uniform run: this order is the singularity's.")
            yield Check("Figure 6.1", f"{quantity}, {name}: order in 1/N", judgement)
            series.append(Series(f"{quantity}, {name}", unknowns, values))
    yield Figure("Figure 6.1", "L-shape: error and estimator", "unknowns", "error", series, [-1 / 2, -1 / 3])

    indices = [level["estimator"] / _total_error(level) for level in adaptive]
    history = Series("estimator / sum of the H1 errors", figures_of(adaptive, "unknowns"), indices)
    yield Check("Figure 6.2", "effectivity: range", bounded(history.x, indices))
    yield Figure("Figure 6.2", "L-shape: effectivity", "unknowns", "effectivity", [history], log_y=False)


def _total_error(level: Level) -> float:
    """Return the sum of the state's, the adjoint's and the control's errors in the full H1 norm."""
    errors = level["errors"]
    return sum(math.hypot(errors[f"{name}_l2"], errors[f"{name}_h1_semi"]) for name in ("state", "adjoint", "control"))


EXPERIMENTS = (tables, lshape)
