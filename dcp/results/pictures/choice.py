"""Which pictures a result has, and how each is drawn."""

from collections.abc import Mapping
from typing import Any

from dcp.errors import InputError, suggestion
from dcp.mesh.grid import Grid
from dcp.results.folder import grid_holding
from dcp.results.pictures.graphs import GRAPHS
from dcp.results.pictures.picture import Picture

_GRAPH_OF = {"study": "convergence", "adapt": "convergence", "compare": "comparison", "sweep": "sweep"}


def default_name(summary: Mapping[str, Any]) -> str:
    return _GRAPH_OF.get(summary["command"], "state")


def usual_names(summary: Mapping[str, Any]) -> list[str]:
    """Return the pictures that `dcp plot` and the report draw."""
    level, names = summary["levels"][-1], [default_name(summary)]
    names += ["effectivity"] * (names[0] == "convergence" and "effectivity" in level)
    names += ["state", "target", "misfit", "adjoint", "control"]
    names += ["boundary"] * _has_arc(summary)
    names += ["active_set"] * bool(
        level["control"]["at_lower"] + level["control"]["at_upper"] and not _has_arc(summary)
    )
    return list(dict.fromkeys([*names, *["indicators"] * ("estimator" in level), "mesh"]))


def _has_arc(summary: Mapping[str, Any]) -> bool:
    return summary["dimension"] == 2 and summary["control_kind"] != "distributed" and summary["norm"] == "l2"


def grids_needed(name: str, summary: Mapping[str, Any], available: list[str]) -> list[str]:
    """Return the grid that holds the field, and the mesh; nothing for a graph."""
    if name in GRAPHS:
        return []
    home = "control" if name == "boundary" else grid_holding(name)
    if home not in available or (name == "boundary" and not _has_arc(summary)):
        raise _unknown(name, summary, available)
    return [home, "mesh"]


def _unknown(name: str, summary: Mapping[str, Any], further: list[str]) -> InputError:
    known = list(dict.fromkeys([*usual_names(summary), *further]))
    hint = " Indicators need --estimate." if name == "indicators" else suggestion(name, known)
    return InputError(f'this result has no picture "{name}".{hint} It has: {", ".join(known)}.')


def draw(name: str, summary: Mapping[str, Any], grids: list[Grid]) -> Picture:
    if name in GRAPHS:
        return GRAPHS[name](summary)
    (grid, mesh), field = grids, "control" if name == "boundary" else name
    if field != "mesh" and field not in grid.array_names:
        raise _unknown(name, summary, grid.array_names)
    if name == "boundary" or summary["dimension"] == 1:
        from dcp.results.pictures.curves import curve

        return curve(grid, field, arc=name == "boundary")
    from dcp.results.pictures.scenes import Scene

    return Scene(grid, field, mesh, summary["dimension"]).picture()
