"""What a solve or a series of solves gives back."""

from pathlib import Path
from typing import Any

from dcp.results import folder as folders
from dcp.results.tables import Table, columns_of


class Result:
    """The figures of every level, and the fields of the last one."""

    def __init__(self, summary: dict[str, Any], fields: folders.Fields) -> None:
        self.summary = summary
        """The document that `--json` prints and result.json holds."""
        self._fields = fields

    @property
    def levels(self) -> list[dict[str, Any]]:
        return self.summary["levels"]

    @property
    def cost(self) -> float:
        return self.levels[-1]["cost"]

    @property
    def errors(self) -> dict[str, float]:
        """Empty if the problem has no exact solution."""
        return self.levels[-1]["errors"]

    @property
    def estimator(self) -> float | None:
        return self.levels[-1].get("estimator")

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    def _field(self, name: str) -> Any:
        return self._fields.functions.get(name)

    state = property(lambda self: self._field("state"))
    adjoint = property(lambda self: self._field("adjoint"))
    control = property(lambda self: self._field("control"))
    active_set = property(lambda self: self._field("active_set"), doc="-1 at the lower bound, +1 at the upper, else 0.")
    flux = property(lambda self: self._field("flux"), doc="K∇y for ldg, −K∇y for hdg, else None.")
    trace = property(lambda self: self._field("trace"), doc="The state on the facets for hdg, else None.")
    indicators = property(lambda self: self._field("indicators"), doc="One a cell, if the error was estimated.")
    recovered_control = property(lambda self: self._field("recovered_control"), doc="Of a piecewise constant one.")

    def table(self) -> Table:
        return Table(columns_of(self.summary["command"], self.levels[0]), self.levels)

    def save(self, folder: str | Path | None = None, *, force: bool = False) -> Path:
        """Write the result folder, and return its path. Under MPI, call it on every rank.

        Args:
            folder: The default is results/NAME, or the next free NAME-2.
            force: Replace a folder that holds a result.
        """
        default = Path("results") / Path(self.summary["name"]).name
        return folders.save(self.summary, self._fields, Path(folder or default), force, next_free=folder is None)

    def __repr__(self) -> str:
        return f"{self.summary['title']}\n{self.table()}"
