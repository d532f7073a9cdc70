"""A result's controls and observations by name, for results of this version and of earlier ones alike."""

from collections.abc import Mapping
from typing import Any

from dcp.levels import ControlFigures, Level, ObservationFigures

type Summary = Mapping[str, Any]
"""The document that result.json holds."""


def controls_of(level: Level) -> dict[str, ControlFigures]:
    """Return each control's figures by its name. Earlier versions stored one control, and no name."""
    return level.get("controls", {"control": level["control"]})


def is_against_finest(summary: Summary) -> bool:
    """Tell whether the levels have errors that are measured against the last one, for want of an exact solution."""
    return summary.get("errors_against") == "finest" and len(summary["levels"]) > 1


def kind_of(summary: Summary, control: str) -> str:
    """Return the kind of the control with this name."""
    return summary.get("control_kinds", {}).get(control, summary["control_kind"])


def constants_of(level: Level) -> dict[str, ControlFigures]:
    """Return the controls that are one number each."""
    return {name: control for name, control in controls_of(level).items() if "value" in control}


def curves_of(level: Level) -> dict[str, ControlFigures]:
    """Return the controls that are one number at each time."""
    varying = level["history"]["controls"] if "history" in level else {}
    return {name: control for name, control in controls_of(level).items() if "value" in varying.get(name, ())}


def field_controls_of(level: Level) -> dict[str, ControlFigures]:
    """Return the controls that vary in space."""
    uniform = constants_of(level) | curves_of(level)
    return {name: control for name, control in controls_of(level).items() if name not in uniform}


def curve_grids(level: Level) -> list[str]:
    """Return the names of the curves' grids."""
    return [grids_by_name(level)[f"controls.{name}"] for name in curves_of(level)]


def drawn_as_curves(level: Level) -> list[str]:
    """Return the controls with one unknown at each time: the curves, and a field at one end of an interval."""
    if "history" not in level:
        return []
    once = len(level["history"]["t"][node_frames(level)])
    return [name for name in level["history"]["controls"] if level["controls"][name]["nodes"] == once]


def node_frames(level: Level) -> slice:
    """Return the frames that are the steps' nodes. They all have the same weight in an integral over time."""
    return slice(1, 1 + level["time"]["steps"] * (level["time"]["degree"] + 1))


def sensors_over_time(level: Level) -> dict[str, dict[str, list[Any]]]:
    """Return the history of each observation at points; none for a steady problem."""
    histories = level["history"]["observations"] if "history" in level else {}
    return {name: history for name, history in histories.items() if "values" in history}


def sensor_names(observation: ObservationFigures) -> list[str]:
    """Return the names of an observation's points; without names, their numbers from 1."""
    return observation.get("names") or [str(i + 1) for i in range(len(observation["values"]))]


def observation_kinds(level: Level) -> dict[str, str]:
    """Return cells, boundary or points for each observation's name. Earlier versions observed cells only."""
    if "observations" not in level:
        return {"target": "cells"}
    return {name: observation["kind"] for name, observation in level["observations"].items()}


def is_final(level: Level, observation: str) -> bool:
    """Tell whether an observation is the final target. Its name does not tell: a user may give that to another."""
    return "history" in level and observation not in level["history"]["observations"]


def is_basic(level: Level) -> bool:
    """Tell whether the problem is one field [control] that tracks cost.target in cells, with a given alpha."""
    one_field = list(controls_of(level)) == list(field_controls_of(level)) == ["control"]
    return one_field and observation_kinds(level) == {"target": "cells"} and "alpha" not in level


def grids_by_name(level: Level) -> dict[str, str]:
    """Return the stored grid that holds each controls.NAME and observations.NAME."""
    first, *others = controls_of(level)
    grids = {f"controls.{first}": "control"} | {f"controls.{name}": f"controls.{name}" for name in others}
    for name, kind in observation_kinds(level).items():
        in_state = kind == "cells" and not is_final(level, name)
        grids[f"observations.{name}"] = "state" if in_state else f"observations.{name}"
    return grids


def axis_labels(summary: Summary) -> tuple[str, ...]:
    """Return the coordinates' names, one for each dimension."""
    return tuple(("rz" if summary.get("coordinates") == "cylindrical" else "xyz")[: summary["dimension"]])


def axis_titles(summary: Summary) -> list[str]:
    """Return what pictures write along the axes of space."""
    return [label_of(summary, name, with_length_unit(summary, f"${name}$")) for name in axis_labels(summary)]


def with_length_unit(summary: Summary, length: str) -> str:
    """Return the name of a length, with the unit that the problem's [labels] give."""
    return f"{length} ({unit})" if (unit := label_of(summary, "length", "")) else length


def label_of(summary: Summary, quantity: str, default: str) -> str:
    """Return what the problem's [labels] call a quantity: "state", "cost", "t", "controls.NAME" and so on.

    The target and the misfit follow the state's label, and a control follows "control", unless they have their own.
    """
    labels, (kind, _, name) = summary.get("labels", {}), quantity.partition(".")
    if quantity in labels:
        return labels[quantity]
    if kind in ("target", "misfit") and "state" in labels:
        return f"{'target' if kind == 'target' else 'misfit of'} {labels['state']}"
    if kind == "controls" and "control" in labels:
        return f"{name}: " * (len(controls_of(summary["levels"][-1])) > 1) + labels["control"]
    return default
