"""A result with load cases: each case's figures as a result of its own, and the fields that the cases share."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np
import tomli_w

from dcp.errors import InputError
from dcp.levels import Level
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.problem.model import for_another_folder
from dcp.results.contents import Summary, controls_of, grids_by_name, level_of_case
from dcp.results.fields import Field, Fields
from dcp.results.storage.folder import grid_holding


class Origin(Protocol):
    """The problem that a result was made from."""

    @property
    def inputs(self) -> list[Path]: ...

    def problem_text(self, folder: Path | None) -> str: ...


class StatedProblem:
    """An `Origin` that holds only text, and so none of MPI's communicators.

    Args:
        text: The problem as a TOML file in the working directory.
    """

    def __init__(self, text: str, inputs: list[Path]) -> None:
        self._text = text
        self._folder = Path.cwd()
        self.inputs = inputs

    def problem_text(self, folder: Path | None) -> str:
        """Return the problem as a TOML file that is to lie in `folder`, or for None in the working directory."""
        return tomli_w.dumps(for_another_folder(tomllib.loads(self._text), self._folder, folder or Path.cwd()))


class SharedFields:
    """The `Fields` that load cases share: the mesh and the shared controls. They are read from the first case.

    Args:
        cases: Each case's own fields, by its name.
    """

    def __init__(self, summary: Summary, cases: Mapping[str, Fields], origin: Origin) -> None:
        level: Level = summary["levels"][-1]
        self.cases = dict(cases)
        self._origin = origin
        name, self._first = next(iter(cases.items()))
        self.comm = self._first.comm
        own = grids_by_name(level)
        in_case = grids_by_name(level_of_case(summary, name))
        controls = [f"controls.{control}" for control in controls_of(level)]
        self._grids = {"mesh": "mesh"} | {own[key]: in_case[key] for key in controls}
        """The name that each shared grid has in the first case."""

    @property
    def inputs(self) -> list[Path]:
        return self._origin.inputs

    def problem_text(self, folder: Path | None) -> str:
        return self._origin.problem_text(folder)

    @property
    def times(self) -> Array | None:
        """The time of each frame; None if the cases are steady, or have different times."""
        times = self._first.times
        if times is None or not all(np.array_equal(times, cast("Array", each.times)) for each in self.cases.values()):
            return None
        return times

    def _in_first(self, name: str) -> str:
        if name not in self._grids:
            raise choice_needed(f'"{name}"', self.cases)
        return self._grids[name]

    def varies(self, name: str) -> bool:
        return self._first.varies(self._in_first(name))

    def field(self, name: str) -> Field:
        if name in self._grids:
            return self._first.field(self._grids[name])
        grid = grid_holding(name)
        if self._grids.get(grid) != grid:
            raise choice_needed(f'"{name}"', self.cases)
        return self._first.field(name)

    def grid_names(self) -> list[str]:
        return list(self._grids)

    def grid(self, name: str, frame: int = -1) -> Grid:
        return self._first.grid(self._in_first(name), frame)

    def control_tables(self, frame: int = -1) -> dict[str, dict[str, Array]]:
        tables = self._first.control_tables(frame)
        return {name: tables[in_case] for name, in_case in self._grids.items() if in_case in tables}


def choice_needed(what: str, cases: Mapping[str, object]) -> InputError:
    """Return the error for asking all cases at once for what each has on its own."""
    first = next(iter(cases))
    return InputError(
        f"each load case has its own {what}. Choose one of {', '.join(cases)}: as the folder RESULT/cases/{first}, or "
        f'in Python as result.cases["{first}"].'
    )


def summary_of_case(summary: Summary, name: str) -> dict[str, Any]:
    """Return the summary of one case on the last level, as that of a single solve."""
    of_all_levels = ("format", "levels", "stopped", "unfinished", "errors_against", "extrapolation", "kept_fields")
    own = {key: value for key, value in summary.items() if key not in (*of_all_levels, "seconds")}
    own["command"] = "simulate" if summary["command"] == "simulate" else "solve"
    own["title"] = f"{summary['title']} ({name})"
    return {"format": 1, **own, "case": name, "levels": [level_of_case(summary, name)]}
