"""One level from those of its load cases. Each of those is the level of that case alone, with all its controls."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from dcp.levels import CaseFigures, ControlFigures, CostParts, History, Level, LimitFigures, StateFigures
from dcp.problem.specification import Specification

_OF_A_CASE = ("state", "observations", "flows", "balance", "interfaces", "time", "history")
"""The figures that a case keeps as they are."""
_OF_THE_SOLVE = ("method", "degree", "cells", "unknowns", "nonzeros", "h")


def joined_level(spec: Specification, cases: Mapping[str, Level], control_term: float) -> Level:
    """Return the level of all cases together.

    Args:
        spec: The whole problem's.
        control_term: The value of cost.control_term, which counts once.
    """
    levels = list(cases.values())
    first = levels[0]
    weights = [spec.settings.cases[name].weight for name in cases]
    names = [control.name for control in spec.controls if not control.table.per_case]
    controls = {name: _shared_control([each["controls"][name] for each in levels], weights) for name in names}
    limits = {
        name: _shared_limit([each["limits"][name] for each in levels], weights)
        for name, table in spec.settings.limits.items()
        if all(control in controls for control in table.sum)
    }
    of_controls = math.fsum(figures["cost"] for figures in controls.values())
    shared_cost = of_controls + control_term
    own = {
        name: _own_figures(level, weight, controls, limits, control_term)
        for (name, level), weight in zip(cases.items(), weights, strict=True)
    }

    def weighted(part: str) -> float:
        return math.fsum(case["weight"] * cast("dict[str, float]", case["cost_parts"])[part] for case in own.values())

    level: dict[str, Any] = {key: value for key, value in first.items() if key in _OF_THE_SOLVE}
    level["cost"] = shared_cost + float(np.dot(weights, [each["cost"] - shared_cost for each in levels]))
    level["cost_parts"] = CostParts(
        observations=weighted("observations"),
        controls=of_controls + weighted("controls"),
        further_terms=control_term + weighted("further_terms"),
    )
    level["converged"] = True
    level["state"] = StateFigures(
        min=min(each["state"]["min"] for each in levels), max=max(each["state"]["max"] for each in levels)
    )
    if controls:
        level["control"] = next(iter(controls.values())).copy()
    level |= {"controls": controls, "observations": {}, "cases": own}
    if limits:
        level["limits"] = limits
    of_the_solvers = ("iterations", "residuals", "solver", "seconds", "errors", "curvature", "starts")
    level |= {key: value for key, value in first.items() if key in of_the_solvers}
    if "time" in first and all(each["time"] == first["time"] for each in levels):
        level |= {"time": first["time"], "history": _shared_history(levels, controls, limits)}
    return cast("Level", level)


def _own_figures(
    level: Level, weight: float, shared: Mapping[str, object], shared_limits: Mapping[str, object], control_term: float
) -> CaseFigures:
    """Return a case's figures without the shared controls, and without the limits that have only those."""
    controls = {name: figures for name, figures in level["controls"].items() if name not in shared}
    parts = CostParts(
        observations=level["cost_parts"]["observations"],
        controls=math.fsum(figures["cost"] for figures in controls.values()),
        further_terms=level["cost_parts"]["further_terms"] - control_term,
    )
    cost = parts["observations"] + parts["controls"] + parts["further_terms"]
    figures: dict[str, Any] = {"weight": weight, "cost": cost, "cost_parts": parts, "controls": controls}
    limits = {name: each for name, each in level.get("limits", {}).items() if name not in shared_limits}
    if limits:
        figures["limits"] = limits
    return cast("CaseFigures", figures | {key: value for key, value in level.items() if key in _OF_A_CASE})


def _shared_control(by_case: Sequence[ControlFigures], weights: Sequence[float]) -> ControlFigures:
    """Return a shared control's figures. Each case has rows for its max_rate, so their multipliers add up."""
    figures = by_case[0].copy()
    if "rate_multiplier" in figures:
        figures["rate_multiplier"] = float(np.dot(weights, [each["rate_multiplier"] for each in by_case]))
    return figures


def _shared_limit(by_case: Sequence[LimitFigures], weights: Sequence[float]) -> LimitFigures:
    """Return the figures of a limit on shared controls. Each case has rows for it, so their multipliers add up."""
    figures = by_case[0].copy()
    figures["active"] = any(each["active"] for each in by_case)
    if "multiplier" in figures:
        figures["multiplier"] = float(np.dot(weights, [each["multiplier"] for each in by_case]))
    if "integral_multiplier" in figures:
        figures["integral_multiplier"] = float(np.dot(weights, [each["integral_multiplier"] for each in by_case]))
    return figures


def _shared_history(levels: Sequence[Level], controls: Mapping[str, object], limits: Mapping[str, object]) -> History:
    """Return the history of the shared controls and limits, and of the state's range over all cases."""
    first = levels[0]["history"]
    ranges = [level["history"]["state"] for level in levels]
    history = History(
        t=first["t"],
        state={
            "min": np.min([each["min"] for each in ranges], axis=0).tolist(),
            "max": np.max([each["max"] for each in ranges], axis=0).tolist(),
        },
        controls={name: each for name, each in first["controls"].items() if name in controls},
        observations={},
        flows={},
    )
    knots = {name: each for name, each in first.get("knots", {}).items() if name in controls}
    if knots:
        history["knots"] = knots
    if limits:
        history["limits"] = {name: first["limits"][name] for name in limits}
    return history
