"""Yücel: Table 1 and Figure 1, with the scheme as printed and as corrected."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from dcp.errors import DcpWarning
from dcp.levels import Level
from dcp.results.result import Result
from dcp.results.text.columns import ERROR_LABELS
from dcp.studies.adaptive import adapt
from dcp.studies.reproduce.orders import value_at
from dcp.studies.reproduce.records import Check, Figure, Judgement, Records, Series
from dcp.studies.reproduce.sources import errors_of, example, figures_of, published
from dcp.studies.reproduce.verdicts import claim, close, column
from dcp.studies.series import study

SCHEMES = {"printed": {"method.gradient": "paper", "method.signs": "printed"}, "corrected": {}}
ERRORS = ("state_l2", "adjoint_l2", "control_l2")

MISPRINTS = "The table comes from two wrong signs and an inexact gradient."
OTHER_MESHES = "The paper's first mesh is not stated, and its refinement differs."
NO_LAYER = "The solution is smooth. Only the printed signs make the layer that adaptivity resolves."


def uniform_table(full: bool) -> Records:
    """Check Table 1's uniform columns, with each scheme."""
    item = "Table 1, uniform"
    table = published("ldg", "Table 1, uniform")
    series = []
    level_count = 3 if full else 2
    sizes = table["vertices"][:level_count]
    for scheme in SCHEMES:
        levels = _levels(study, scheme, 1e-3, math.isqrt(sizes[0]) - 1, levels=len(sizes))
        for name in ERRORS:
            label = ERROR_LABELS[name]
            computed = errors_of(levels, name)
            for size, theirs, ours in zip(sizes, table[name], computed, strict=False):
                judgement = close(theirs, ours)
                if scheme != "printed":
                    judgement = judgement.unless(MISPRINTS)
                yield Check(item, f"{label}, {size} vertices, {scheme} scheme", judgement)
            series.append(Series(f"{label}, {scheme}", _vertices(levels), computed))
    series += [Series(f"{ERROR_LABELS[name]}, published", table["vertices"], table[name]) for name in ERRORS]
    yield Figure(item, "Uniform meshes, diffusion 1e-3", "vertices", "error", series, [-1])


def adaptive_table(full: bool) -> Records:
    """Check Table 1's adaptive columns: a run from its coarsest mesh is interpolated to their vertex counts."""
    item = "Table 1, adaptive"
    table = published("ldg", "Table 1, adaptive")
    series = []
    sizes = table["vertices"]
    n = math.isqrt(published("ldg", "Table 1, uniform")["vertices"][0]) - 1
    levels = _levels(adapt, "printed", 1e-3, n, theta=0.5, max_cells=2 * sizes[-1])
    for name in ERRORS:
        label = ERROR_LABELS[name]
        history = errors_of(levels, name)
        computed = [value_at(size, _vertices(levels), history) for size in sizes]
        judgement = column(table[name], computed, [size**-0.5 for size in sizes]).unless(OTHER_MESHES)
        yield Check(item, f"{label}, {sizes[0]} to {sizes[-1]} vertices, printed scheme", judgement)
        series.append(Series(f"{label}, printed", _vertices(levels), history))
        series.append(Series(f"{label}, published", sizes, table[name]))
    yield Check(
        item, "adaptive / uniform error, printed scheme", _gain(levels, _levels(study, "printed", 1e-3, n, levels=2))
    )
    yield Figure(item, "Adaptive meshes, diffusion 1e-3", "vertices", "error", series, [-1])


def adaptive_against_uniform(full: bool) -> Records:
    """Check Figure 1's claim that adaptivity gains, with each scheme."""
    level_count = 5 if full else 4
    for scheme in SCHEMES:
        uniform = _levels(study, scheme, 1e-2, 8, levels=level_count, estimate=True)
        cells = 2 * _vertices(uniform)[-1]
        adaptive = _levels(adapt, scheme, 1e-2, 8, theta=0.6, max_cells=cells)
        judgement = _gain(adaptive, uniform)
        if scheme != "printed":
            judgement = judgement.unless(NO_LAYER)
        yield Check("Figure 1", f"adaptive / uniform error, {scheme} scheme", judgement)
        series = []
        for name, levels in (("adaptive", adaptive), ("uniform", uniform)):
            series.append(Series(f"error, {name}", _vertices(levels), errors_of(levels, *ERRORS)))
            series.append(Series(f"estimator, {name}", _vertices(levels), figures_of(levels, "estimator")))
        title = f"Sum of the L2 errors and estimator, diffusion 1e-2, {scheme} scheme"
        yield Figure("Figure 1", title, "vertices", "error", series, [-0.5, -1])


def _levels(run: Callable[..., Result], scheme: str, eps: float, n: int, **options: Any) -> list[Level]:
    """Return the levels of a run on the paper's square.

    Args:
        run: `study` or `adapt`.
        scheme: A key of `SCHEMES`.
        eps: The diffusion.
        n: The number of cells along a side of the first mesh.
        options: Further arguments of `run`.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'signs = "printed"', DcpWarning)  # this is the use that it allows
        return run(example("ldg-square", SCHEMES[scheme], eps=eps, n=n), **options).levels


def _vertices(levels: list[Level]) -> list[int]:
    """Count the vertices by Euler's formula. The control has two nodes on each boundary edge."""
    return [1 + (level["cells"] + level["control"]["nodes"] // 2) // 2 for level in levels]


def _gain(adaptive: list[Level], uniform: list[Level]) -> Judgement:
    """Compare the sums of the errors at the finest uniform mesh's number of vertices."""
    size = _vertices(uniform)[-1]
    ratio = value_at(size, _vertices(adaptive), errors_of(adaptive, *ERRORS)) / errors_of(uniform, *ERRORS)[-1]
    return claim("below 1", ratio, ratio < 1, "Adaptivity gains nothing.").noting(f"Compared at {size} vertices.")


EXPERIMENTS = (uniform_table, adaptive_table, adaptive_against_uniform)
