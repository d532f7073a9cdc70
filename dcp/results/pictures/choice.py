"""Which pictures a result has, and how each is drawn."""

from typing import NamedTuple

from dcp.errors import InputError, suggestion
from dcp.levels import Level
from dcp.mesh.grid import Grid
from dcp.results.contents import (
    Summary,
    axis_labels,
    constants_of,
    controls_of,
    field_controls_of,
    grids_by_name,
    kind_of,
    observation_kinds,
)
from dcp.results.folder import grid_holding
from dcp.results.pictures.graphs import GRAPHS, constants
from dcp.results.pictures.picture import Picture
from dcp.results.pictures.sensors import sensor_labels

_GRAPH_OF = {"study": "convergence", "adapt": "convergence", "compare": "comparison", "sweep": "sweep"}
_MOST_USUAL = 6
"""The usual pictures show so many field controls, and so many observations on boundaries or at points."""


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
    return _GRAPH_OF.get(summary["command"], "state")


def usual_names(summary: Summary) -> list[str]:
    """Return the pictures that `dcp plot` and the report draw."""
    level: Level = summary["levels"][-1]
    names, kinds = [default_name(summary)], observation_kinds(level)
    names += ["effectivity"] * (names[0] == "convergence" and "effectivity" in level)
    names += ["state", *["target", "misfit"] * ("cells" in kinds.values())]
    names += ["contact", *["multiplier"] * (summary["command"] != "simulate")] * ("nodes" in level.get("state", {}))
    names += [f"observations.{name}" for name, kind in kinds.items() if kind != "cells"][:_MOST_USUAL]
    names += ["adjoint"] * (summary["command"] != "simulate") + ["constants"] * bool(constants_of(level))
    for name, control in list(field_controls_of(level).items())[:_MOST_USUAL]:
        suffix = f".{name}" * (len(controls_of(level)) > 1)
        names.append(f"controls{suffix}" if suffix else "control")
        if _has_arc(summary, name):
            names.append(f"boundary{suffix}")
        elif control["at_lower"] or control["at_upper"]:
            names.append(f"active_set{suffix}")
        if "at_zero" in control and not _has_arc(summary, name):
            names.append(f"support{suffix}")
    return list(dict.fromkeys([*names, *["indicators"] * ("estimator" in level), "mesh"]))


def _has_arc(summary: Summary, control: str) -> bool:
    """Tell whether a control is a field on a curve. A Dirichlet control in another norm than L2 fills the domain."""
    figures = controls_of(summary["levels"][-1])[control]
    kind = kind_of(summary, control)
    on_boundary = kind == "neumann" or (kind == "dirichlet" and summary["norm"] == "l2")
    return summary["dimension"] == 2 and on_boundary and "value" not in figures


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
        misfit = Subject(grids[f"observations.{name}"], "misfit", name * (kinds[name] != "cells"))
        subjects[f"observations.{name}"] = misfit
        for array in ("misfit", "target"):
            subjects[f"{array}.{name}"] = misfit._replace(array=array)
            subjects.setdefault(array, misfit._replace(array=array))
        if kinds[name] == "boundary" and summary["dimension"] == 2:
            subjects.setdefault(f"boundary.{name}", misfit._replace(array="state", arc=True))
    return subjects


def _subject(name: str, summary: Summary) -> Subject:
    return _subjects(summary).get(name) or Subject(grid_holding(name), name)


def _is_graph(name: str, summary: Summary) -> bool:
    """Tell whether a picture is drawn from the figures alone, as a constant control's is."""
    subject = _subject(name, summary)
    return name in GRAPHS or (subject.array == "control" and subject.owner in constants_of(summary["levels"][-1]))


def needs_rendering(name: str, summary: Summary) -> bool:
    """Tell whether a picture needs PyVista's renderer, and not only Matplotlib."""
    return summary["dimension"] > 1 and not _is_graph(name, summary) and not _subject(name, summary).arc


def grids_needed(name: str, summary: Summary, available: list[str]) -> list[str]:
    """Return the grid that holds the field, and the mesh; nothing for a graph."""
    if _is_graph(name, summary):
        return []
    if (home := _subject(name, summary).grid) not in available:
        raise _unknown(name, summary, available)
    return [home, "mesh"]


def _unknown(name: str, summary: Summary, further: list[str]) -> InputError:
    known = list(dict.fromkeys([*usual_names(summary), *(each for each in further if "." not in each)]))
    hint = " Indicators need --estimate." if name == "indicators" else suggestion(name, [*known, *_subjects(summary)])
    return InputError(f'this result has no picture "{name}".{hint} It has: {", ".join(known)}.')


def draw(name: str, summary: Summary, grids: list[Grid]) -> Picture:
    """Return a picture by its name, from the `grids_needed`."""
    subject, level = _subject(name, summary), summary["levels"][-1]
    if _is_graph(name, summary):
        return GRAPHS[name](summary) if name in GRAPHS else constants(summary, marked=subject.owner)
    (grid, mesh), array = grids, subject.array
    if array != "mesh" and array not in grid.array_names:
        raise _unknown(name, summary, grid.array_names)
    label = array.replace("_", " ") + f": {subject.owner}" * (subject.owner not in ("", "control", "target"))
    at_sensors = subject.grid.startswith("observations.") and observation_kinds(level)[subject.owner] == "points"
    notes = sensor_labels(level["observations"][subject.owner], grid.point_data[array]) if at_sensors else {}
    if not needs_rendering(name, summary):
        from dcp.results.pictures.curves import curve

        return curve(grid, array, mesh, (None if subject.arc else axis_labels(summary)[0], label), notes)
    from dcp.results.pictures.scenes import Scene

    return Scene(grid, array, mesh, axis_labels(summary), label, notes).picture()
