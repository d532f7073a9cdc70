"""Which pictures a result has, and what each shows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dcp.errors import InputError, suggestion
from dcp.levels import Level
from dcp.results.contents import (
    Summary,
    constants_of,
    controls_of,
    drawn_as_curves,
    field_controls_of,
    grids_by_name,
    kind_of,
    observation_kinds,
)
from dcp.results.pictures.graphs.catalogue import GRAPHS, Graph, constants, graph_of
from dcp.results.pictures.graphs.convergence import has_meshes
from dcp.results.pictures.graphs.histories import histories, usual_histories
from dcp.results.pictures.graphs.runs import Run
from dcp.results.pictures.graphs.sweeps import alpha_key
from dcp.results.pictures.picture import Picture
from dcp.results.storage.folder import grid_holding
from dcp.results.storage.frames import saved_frames

_GRAPH_OF = {"compare": "comparison", "sweep": "sweep"}
_MOST_USUAL = 6
"""The usual pictures show so many field controls, and so many observations on boundaries or at points."""
_MOST_ANIMATIONS = 3
_MOST_TOGETHER = 3


class Subject(NamedTuple):
    """What a picture of a field shows."""

    grid: str
    array: str
    owner: str = ""
    """The name of the control or the observation."""
    arc: bool = False
    """Whether it is a graph over a boundary's arc length."""


def default_name(summary: Summary) -> str:
    """Return the picture that is drawn if none is named: a series' graph, or else the state."""
    return "convergence" if has_meshes(Run("", summary)) else _GRAPH_OF.get(summary["command"], "state")


def usual_names(summary: Summary) -> list[str]:
    """Return the pictures that `dcp plot` and the report draw."""
    level: Level = summary["levels"][-1]
    names, kinds, grids = [default_name(summary)], observation_kinds(level), grids_by_name(level)
    names += ["work", "comparison"] * (names[0] == "convergence" and summary["command"] == "compare")
    names += ["l-curve"] * bool(level.get("observations") and alpha_key(summary))
    names += ["controls"] * bool(summary.get("kept_fields"))
    names += ["effectivity"] * (names[0] == "convergence" and "effectivity" in level)
    names += usual_histories(level)
    names += ["state", *["target", "misfit"] * ("cells" in kinds.values())]
    names += ["contact", *["multiplier"] * (summary["command"] != "simulate")] * ("nodes" in level.get("state", {}))
    shown = {"state", *[subject_of("misfit", summary).grid] * ("cells" in kinds.values())}
    names += [f"observations.{name}" for name in kinds if grids[f"observations.{name}"] not in shown][:_MOST_USUAL]
    names += ["adjoint"] * (summary["command"] != "simulate") + ["constants"] * bool(constants_of(level))
    fields = [each for each in field_controls_of(level).items() if each[0] not in drawn_as_curves(level)]
    for name, control in fields[:_MOST_USUAL]:
        if _has_arc(summary, name):
            own = ["controls", "boundary"]
        else:
            own = ["controls", *["active_set"] * bool(control["at_lower"] or control["at_upper"])]
            own += ["support"] * ("at_zero" in control)
        names += [_control_picture(summary, name, prefix) for prefix in own]
    return list(dict.fromkeys([*names, *["indicators"] * ("estimator" in level), "mesh"]))


def usual_animations(summary: Summary) -> list[str]:
    """Return the fields that `dcp plot` and the report animate: the state, and the first controls that vary."""
    level: Level = summary["levels"][-1]
    saved = saved_frames(summary)
    if "history" not in level or (saved is not None and len(saved["numbers"]) == 1):
        return []
    names = ["state"]
    for name in level["history"]["controls"]:
        if name not in drawn_as_curves(level):
            names.append(_control_picture(summary, name, "boundary" if _has_arc(summary, name) else "controls"))
    return names[:_MOST_ANIMATIONS]


def control_pictures(summary: Summary) -> list[str]:
    """Return the pictures that make up `controls`: the constants, the curves and the first few fields."""
    level: Level = summary["levels"][-1]
    fields = [name for name in field_controls_of(level) if name not in drawn_as_curves(level)][:_MOST_TOGETHER]
    names = ["constants"] * bool(constants_of(level)) + ["curves"] * bool(drawn_as_curves(level))
    return names + [f"{'boundary' if _has_arc(summary, name) else 'controls'}.{name}" for name in fields]


def _control_picture(summary: Summary, control: str, prefix: str) -> str:
    """Return the name of one of a control's pictures. The only control needs no name of its own."""
    if len(controls_of(summary["levels"][-1])) > 1:
        return f"{prefix}.{control}"
    return "control" if prefix == "controls" else prefix


def _has_arc(summary: Summary, control: str) -> bool:
    """Tell whether a control is a field on a curve. A Dirichlet control in another norm than L2 fills the domain."""
    kind = kind_of(summary, control)
    on_boundary = kind == "neumann" or (kind == "dirichlet" and summary["norm"] == "l2")
    return summary["dimension"] == 2 and on_boundary and control in field_controls_of(summary["levels"][-1])


def _subjects(summary: Summary) -> dict[str, Subject]:
    """Return the pictures of the controls and the observations. A name without a dot stands for the first that fits."""
    level: Level = summary["levels"][-1]
    grids, kinds, subjects = grids_by_name(level), observation_kinds(level), dict[str, Subject]()
    for name, figures in controls_of(level).items():
        control = Subject(grids[f"controls.{name}"], "control", name)
        own = {"controls": control, "active_set": control._replace(array="active_set")}
        own |= {"support": control._replace(array="support")} if "at_zero" in figures else {}
        own |= {"boundary": control._replace(arc=True)} if _has_arc(summary, name) else {}
        for prefix, subject in own.items():
            subjects[f"{prefix}.{name}"] = subject
            subjects.setdefault("control" if prefix == "controls" else prefix, subject)
    for name in sorted(kinds, key=lambda name: kinds[name] != "cells"):
        grid = grids[f"observations.{name}"]
        misfit = Subject(grid, "misfit", name * (grid != "state"))
        subjects[f"observations.{name}"] = misfit
        for array in ("misfit", "target"):
            subjects[f"{array}.{name}"] = misfit._replace(array=array)
            subjects.setdefault(array, misfit._replace(array=array))
        if kinds[name] == "boundary" and summary["dimension"] == 2:
            subjects.setdefault(f"boundary.{name}", misfit._replace(array="state", arc=True))
    return subjects


def subject_of(name: str, summary: Summary) -> Subject:
    """Return the grid and the array that a picture's name stands for."""
    return _subjects(summary).get(name) or Subject(grid_holding(name), name)


def graph_of_runs(name: str, summary: Summary) -> Graph | None:
    """Return a graph that takes the figures of any number of results, as a constant control's does."""
    subject = subject_of(name, summary)
    if subject.array == "control" and subject.owner in constants_of(summary["levels"][-1]):
        return partial(constants, marked=subject.owner)
    return graph_of(name)


def graph_named(name: str, summary: Summary) -> Callable[[], Picture] | None:
    """Return what draws a picture from this result's figures alone."""
    if graph := graph_of_runs(name, summary):
        return partial(graph, [Run("", summary)])
    return histories(summary).get(name)


def curves_shown(name: str, summary: Summary) -> list[str]:
    """Return the controls that a picture shows as curves over time."""
    subject, curves = subject_of(name, summary), drawn_as_curves(summary["levels"][-1])
    return [each for each in curves if name == "curves" or (subject.array, subject.owner) == ("control", each)]


def is_graph(name: str, summary: Summary) -> bool:
    """Tell whether a picture shows no field."""
    if name == "controls":
        return all(is_graph(part, summary) for part in control_pictures(summary))
    return bool(graph_named(name, summary) or curves_shown(name, summary))


def needs_rendering(name: str, summary: Summary) -> bool:
    """Tell whether a picture needs PyVista's renderer, and not only Matplotlib."""
    if name == "controls":
        return any(needs_rendering(part, summary) for part in control_pictures(summary))
    return summary["dimension"] > 1 and not is_graph(name, summary) and not subject_of(name, summary).arc


def field_named(name: str, summary: Summary, available: list[str]) -> Subject:
    """Return what a picture that is no graph shows, given the names of the result's grids."""
    if (subject := subject_of(name, summary)).grid not in available:
        raise unknown(name, summary, available)
    return subject


def unknown(name: str, summary: Summary, further: list[str]) -> InputError:
    """Return the error for a picture that the result lacks. It lists the usual ones and these `further` names."""
    known = list(dict.fromkeys([*usual_names(summary), *(each for each in further if "." not in each)]))
    others = [*_subjects(summary), *histories(summary), *GRAPHS]
    hint = " Indicators need --estimate." if name == "indicators" else suggestion(name, [*known, *others])
    return InputError(f'this result has no picture "{name}".{hint} It has: {", ".join(known)}.')
