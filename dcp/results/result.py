"""What a solve or a series of solves gives back."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dcp.errors import InputError
from dcp.levels import Level
from dcp.parallel import Array, collectively
from dcp.results.contents import controls_of, grids_by_name
from dcp.results.datasets import to_dataset
from dcp.results.fields import Fields
from dcp.results.moments import moment_at, whole_grid
from dcp.results.storage import folder as folders
from dcp.results.storage.frames import saved_frames
from dcp.results.text.description import answers
from dcp.results.text.description_layout import entries_as_html
from dcp.results.text.tables import Table, table_of

if TYPE_CHECKING:
    from dcp.results.pictures.animation import Animation
    from dcp.results.pictures.picture import Picture
    from dcp.results.pictures.style import Style
    from dcp.results.pictures.together import Others


class Result:
    """The figures of every level, and the fields of the last one."""

    def __init__(self, summary: dict[str, Any], fields: Fields) -> None:
        if fields.times is not None and saved_frames(summary) is None:
            summary = summary | {"format": folders.FORMAT_IN_TIME}
        self.summary: dict[str, Any] = summary
        """The document that `--json` prints and result.json holds."""
        self._fields = fields
        self._folder: Path | None = None
        """The one that it was loaded from."""
        self._kept: list[Result] = []

    def _keep(self, results: list["Result"]) -> None:
        """Give a sweep the results of its levels. In the summary, the levels stay last."""
        self._kept = results
        self.summary |= {"kept_fields": True, "levels": self.summary.pop("levels")}

    @property
    def kept(self) -> list["Result"]:
        """A result for each level of a sweep that has kept its fields. Otherwise it is empty."""
        return list(self._kept)

    @property
    def levels(self) -> list[Level]:
        return self.summary["levels"]

    @property
    def cost(self) -> float:
        return self.levels[-1]["cost"]

    @property
    def errors(self) -> dict[str, float]:
        """Those of the last level, so empty if the problem has no exact solution."""
        return self.levels[-1]["errors"]

    @property
    def estimator(self) -> float | None:
        return self.levels[-1].get("estimator")

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def times(self) -> Array | None:
        """The times of the frames: 0, the steps' nodes and the end, or those that were saved. None if steady."""
        return None if self._fields.times is None else np.array(self._fields.times)

    state = property(lambda self: self._fields.field("state"))
    adjoint = property(lambda self: self._fields.field("adjoint"))
    control = property(lambda self: self._fields.field("control"))
    active_set = property(
        lambda self: self._fields.field("active_set"), doc="-1 at the lower bound, +1 at the upper, else 0."
    )
    contact = property(lambda self: self._fields.field("contact"), doc="The same for the state, if it has bounds.")
    multiplier = property(lambda self: self._fields.field("multiplier"), doc="Of the state's bounds, as a density.")
    flux = property(lambda self: self._fields.field("flux"), doc="K∇y for ldg, −K∇y for hdg, else None.")
    trace = property(lambda self: self._fields.field("trace"), doc="The state on the facets for hdg, else None.")
    indicators = property(lambda self: self._fields.field("indicators"), doc="One a cell, if the error was estimated.")
    recovered_control = property(
        lambda self: self._fields.field("recovered_control"), doc="Of a piecewise constant one."
    )

    @property
    def controls(self) -> dict[str, Any]:
        """Each control by its name. `control` is the first."""
        grids = grids_by_name(self.levels[-1])
        return {name: self._fields.field(grids[f"controls.{name}"]) for name in controls_of(self.levels[-1])}

    def table(self, columns: str | Sequence[str] | None = None) -> Table:
        """Return the levels as a table. `columns` are keys of a level, such as "h,errors.state_l2"."""
        return table_of(self.summary, columns)

    def probe(
        self, points: ArrayLike, *, allow_outside: bool = False, time: ArrayLike | None = None
    ) -> dict[str, Array]:
        """Return the fields' values at points, by name; NaN where a field does not live.

        Under MPI, call it on every rank with the same points; every rank gets the values.

        Args:
            points: One a row.
            allow_outside: Give NaN at a point outside the mesh, which is otherwise refused.
            time: The default is the end. With a list of times, each array has a row for each.
        """
        from dcp.results.probing import probe

        return probe(self.summary, self._fields, points, allow_outside, time)

    def grid(self, name: str, *, time: float | None = None) -> Any:
        """Return one of the result folder's grids for PyVista. Under MPI, call it on every rank; rank 0 gets it.

        Args:
            time: The default is the end.
        """
        grids = {each: each for each in self._fields.grid_names()} | grids_by_name(self.levels[-1])
        if name not in grids:
            raise InputError(f'this result has no grid "{name}". It has: {", ".join(grids)}.')
        whole = whole_grid(self._fields, grids[name], moment_at(self._fields.times, time))
        return whole and to_dataset(whole, name)

    def plot(
        self,
        what: str | None = None,
        file: str | Path | None = None,
        *,
        time: float | None = None,
        others: "Others | None" = None,
        **style: "Unpack[Style]",
    ) -> "Picture | None":
        """Draw a field or a graph. Under MPI, call it on every rank; rank 0 gets the picture.

        Args:
            what: The default is the state of a single solve, and the graph of a series.
            file: Save it there too, as PNG, SVG or PDF.
            time: That of a field. The default is the end.
            others: Further results or their folders, to draw in the same picture. They are labelled with what differs
                between them. A dictionary gives the labels instead, and may hold this result too, to label it.
        """
        from dcp.results.pictures.together import picture_of_results

        return self._written(picture_of_results(self, others, what, time, style), file)

    def animate(
        self, what: str = "state", file: str | Path | None = None, **style: "Unpack[Style]"
    ) -> "Animation | None":
        """Draw a field through time, on one scale. Under MPI, call it on every rank; rank 0 gets the animation.

        Args:
            what: The name of a field's picture.
            file: Save it there too, as GIF.
        """
        from dcp.results.pictures.drawing import animation_of

        return self._written(animation_of(self.summary, self._fields, what, style), file)

    def _written[T: ("Picture", "Animation")](self, drawn: T | None, file: str | Path | None) -> T | None:
        with collectively(self._fields.comm):
            if drawn is not None and file is not None:
                drawn.save(file)
        return drawn

    def save(
        self,
        folder: str | Path | None = None,
        *,
        force: bool = False,
        frames: int | None = None,
        series: str | None = None,
    ) -> Path:
        """Write the result folder, and return its path. Under MPI, call it on every rank.

        Args:
            folder: The default is results/NAME, or the next free NAME-2.
            force: Replace a folder that holds a result.
            frames: For a result in time: save the fields at only so many of the `times`. The figures keep them all.
            series: For a result in time: "pvd" for files for each frame and rank, or "vtkhdf" for one file for each
                grid. The default is "pvd", or what a loaded result was saved with.
        """
        default = Path("results") / Path(self.summary["name"]).name
        kept = [(result.summary, result._fields) for result in self._kept]
        path = Path(folder or default)
        return folders.save(self.summary, self._fields, path, force, folder is None, kept, frames=frames, series=series)

    def __repr__(self) -> str:
        return f"{self.summary['title']}\n{self.table()}"

    def _repr_html_(self) -> str:
        levels = self.table()._repr_html_(self.summary["title"])
        return levels + "<p>On the last level:</p>" * (len(self.levels) > 1) + entries_as_html(answers(self.summary))
