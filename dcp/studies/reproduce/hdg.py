"""Leng and Chen: the convergence histories and effectivities of Examples 6.1 and 6.2."""

from collections.abc import Mapping

from dcp.forms.hdg import HDG
from dcp.levels import Level
from dcp.studies.adaptive import adapt
from dcp.studies.reproduce.orders import order_in_unknowns
from dcp.studies.reproduce.records import Check, Figure, Records, Series
from dcp.studies.reproduce.sources import errors_of, example, figures_of, published
from dcp.studies.reproduce.verdicts import bounded, order_at_least, order_of, within
from dcp.studies.series import study

ERRORS = HDG.estimated_errors
"""The five terms of the paper's E. With reaction 1 the energy norm is the full H1 norm."""
EFFECTIVITIES = {"effectivity": "root of squares", "effectivity_of_sum": "printed sum"}

COARSE = "The range is reached from below as the mesh is refined."
SUM = "The published range fits the root of the five errors' summed squares, not their printed sum."

type Runs = Mapping[str, list[Level]]


def square(full: bool, degrees: tuple[int, ...] = (1, 2)) -> Records:
    """Check Figures 1 and 2: Example 6.1's orders and effectivities."""
    max_cells = 10_000 if full else 2_000
    level_count = 5 if full else 4
    for k in degrees:
        problem = example("hdg-square", degree=k, n=4)
        runs = {f"θ = {theta}": adapt(problem, theta=theta, max_cells=max_cells).levels for theta in (0.2, 0.6)}
        uniform = {"uniform": study(problem, level_count, estimate=True).levels}
        yield from _optimal_orders("Figure 1", k, runs | uniform)
        yield _history("Figure 1", f"Square, degree {k}", runs | uniform, [-k / 2])
        for name, levels in runs.items():
            judgement = bounded(figures_of(levels, "unknowns"), figures_of(levels, "effectivity"))
            yield Check("Figure 2", f"effectivity, k = {k}, {name}: range", judgement)
        yield _effectivities("Figure 2", f"Square, degree {k}", runs)


def lshape(full: bool, degrees: tuple[int, ...] = (1, 2)) -> Records:
    """Check Figures 5 and 6: Example 6.2's orders and effectivities."""
    max_cells = 20_000 if full else 2_000
    level_count = 6 if full else 5
    for k in degrees:
        problem = example("hdg-lshape", degree=k)
        adaptive = adapt(problem, theta=0.4, max_cells=max_cells).levels
        uniform = study(problem, level_count, estimate=True).levels
        runs = {"θ = 0.4": adaptive}
        yield from _optimal_orders("Figure 5", k, runs)
        judgement = order_of(1 / 3, order_in_unknowns(figures_of(uniform, "unknowns"), errors_of(uniform, *ERRORS)))
        remark = "The paper has no uniform run: this order is the singularity's."
        yield Check("Figure 5", f"error, k = {k}, uniform: order in 1/N", judgement.noting(remark))
        yield _history("Figure 5", f"L-shape, degree {k}", runs | {"uniform": uniform}, [-k / 2, -1 / 3])

        bounds = published("hdg", "Figure 6")[f"degree_{k}"]
        of_root, of_sum = (figures_of(adaptive, key) for key in EFFECTIVITIES)
        for kind, judgement in {
            "root of squares, 3 finest meshes": within(bounds, of_root[-3:]),
            "root of squares": within(bounds, of_root).unless(COARSE),
            "printed sum": within(bounds, of_sum).unless(SUM),
        }.items():
            yield Check("Figure 6", f"effectivity, k = {k}, {kind}: range", judgement)
        yield _effectivities("Figure 6", f"L-shape, degree {k}", runs)


def _curves(levels: list[Level]) -> dict[str, list[float]]:
    """Return the paper's error E and the estimator on each level."""
    return {"error": errors_of(levels, *ERRORS), "estimator": figures_of(levels, "estimator")}


def _optimal_orders(item: str, k: int, runs: Runs) -> Records:
    """Yield a check that each run's error and estimator fall like N^(-k/2), for the degree k."""
    for name, levels in runs.items():
        for quantity, values in _curves(levels).items():
            order = order_in_unknowns(figures_of(levels, "unknowns"), values)
            yield Check(item, f"{quantity}, k = {k}, {name}: order in 1/N", order_at_least(k / 2, order))


def _history(item: str, title: str, runs: Runs, slopes: list[float]) -> Figure:
    """Return the figure of each run's error and estimator against its unknowns."""
    series = [
        Series(f"{quantity}, {name}", figures_of(levels, "unknowns"), values)
        for name, levels in runs.items()
        for quantity, values in _curves(levels).items()
    ]
    return Figure(item, f"{title}: error and estimator", "unknowns", "error", series, slopes)


def _effectivities(item: str, title: str, runs: Runs) -> Figure:
    """Return the figure of each run's two effectivities against its unknowns."""
    series = [
        Series(f"{label}, {name}", figures_of(levels, "unknowns"), figures_of(levels, key))
        for name, levels in runs.items()
        for key, label in EFFECTIVITIES.items()
    ]
    return Figure(item, f"{title}: effectivity", "unknowns", "effectivity", series, log_y=False)


EXPERIMENTS = (square, lshape)
