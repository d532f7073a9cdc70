"""The picture of one field, at any time. Every rank gives its share of the field, and rank 0 draws."""

from typing import cast

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import Array, collectively, largest, smallest
from dcp.results.contents import (
    Summary,
    axis_titles,
    controls_of,
    label_of,
    pointwise_observations,
    sensor_names,
    with_length_unit,
)
from dcp.results.datasets import merged
from dcp.results.fields import Fields
from dcp.results.moments import END, Moment, grid_at, whole_grid
from dcp.results.pictures import choice
from dcp.results.pictures.fields.curves import COMPANIONS, curve, mark_regions
from dcp.results.pictures.fields.sensor_marks import SensorMarks
from dcp.results.pictures.fields.shapes import Body, extreme_place, scalars
from dcp.results.pictures.picture import Picture, Span, as_label, as_text
from dcp.results.pictures.style import FOR_ALL, Style, allow_only, styled_graph


class Painter:
    """Draws one field in a `style` that has been checked. Making one is collective, and so is each of its calls."""

    def __init__(self, summary: Summary, fields: Fields, name: str, style: Style) -> None:
        self.summary, self.fields, self.name, self.style = summary, fields, name, style
        self.subject = choice.field_named(name, summary, fields.grid_names())
        self.rendered, self.mesh = choice.needs_rendering(name, summary), whole_grid(fields, "mesh")
        self.body = Body(self.mesh, summary["dimension"]) if self.mesh else None
        self.span: Span | None = None
        self.extreme: Array | None = None
        at_points = [each for each, kind in pointwise_observations(summary["levels"][-1]).items() if kind == "points"]
        self.at_sensors = self.subject.grid in [f"observations.{each}" for each in at_points]
        self.observations = [self.subject.owner] if self.at_sensors else at_points * bool(style.get("sensors"))
        """Those whose sensors are drawn."""
        if style.get("sensors") and not at_points:
            raise InputError("sensors: this problem has none. They are the points of an [observations.NAME] table.")

    def fix_scale(self, moments: list[Moment]) -> None:
        """Give the pictures at these moments one range, and slices through the extreme value of them all."""
        array, comm, spans = self.subject.array, self.fields.comm, []
        names = [array, *(() if self.rendered else COMPANIONS.get(array, ()))]
        for moment in moments:
            grid, values = grid_at(self.fields, self.subject.grid, moment), [np.empty(0)]
            for name in set(names).intersection(grid.array_names):
                stored = (grid.point_data | grid.cell_data)[name]
                values.append(stored[:, 0] if stored.ndim > 1 and not self.rendered else scalars(grid, name))
            known = (joined := np.concatenate(values))[np.isfinite(joined)]
            spans.append((smallest(comm, known.min(initial=np.inf)), largest(comm, known.max(initial=-np.inf))))
        lows, highs = np.array(spans).T
        self.span = (lows.min(), highs.max()) if lows.min() <= highs.max() else (0.0, 0.0)
        if self.summary["dimension"] == 3:
            peak = whole_grid(self.fields, self.subject.grid, moments[np.maximum(highs, -lows).argmax()])
            self.extreme = extreme_place(peak, array) if peak and array in peak.array_names else None

    def picture(self, moment: Moment = END) -> Picture | None:
        """Return the picture on rank 0."""
        grid, picture = whole_grid(self.fields, self.subject.grid, moment), None
        observed = [whole_grid(self.fields, f"observations.{each}", moment) for each in self.observations]
        with collectively(self.fields.comm):
            if grid:
                if self.subject.array != "mesh" and self.subject.array not in grid.array_names:
                    raise choice.unknown(self.name, self.summary, [n for n in grid.array_names if ":" not in n])
                draw = self._scene if self.rendered else self._curve
                picture = draw(grid, self._heading(moment), self._sensors(list(filter(None, observed))))
        return picture

    def _heading(self, moment: Moment) -> str:
        """Return the time, if the field varies with it."""
        if (times := self.fields.times) is None or not self.fields.varies(self.subject.grid):
            return ""
        time = moment.of(times)
        end = " (the end)" * bool(time == times[-1] and self.span is None)
        return f"{as_label(label_of(self.summary, 't', '$t$'))} = {time:.6g}{end}"

    def _sensors(self, grids: list[Grid]) -> SensorMarks | None:
        """Return the sensors with the picture's own values; or over another field, with their residuals."""
        if not grids:
            return None
        figures, array, grid = self.summary["levels"][-1]["observations"], self.subject.array, merged(grids)
        several = len(grids) > 1
        names = [
            name if not several or figures[each].get("names") else f"{each} {name}"
            for each in self.observations
            for name in sensor_names(figures[each])
        ]
        told = array if self.at_sensors else "misfit"
        shown = {"state": "target", "target": "target", "misfit": "misfit"}.get(array, "")
        pattern = "Δ {:+.3g}" if not self.at_sensors else "{:.3g}" if array == "misfit" else "{:.5g}"
        return SensorMarks(grid.points, names, grid.point_data[told], grid.point_data.get(shown), pattern).thinned()

    def _label(self, grid: Grid) -> str:
        """Return what the values are called."""
        _, array, owner, _ = self.subject
        if label := self.style.get("label"):
            return as_label(label)
        if array == "mesh":
            return as_label(with_length_unit(self.summary, "cell size"))
        whose = "" if owner in ("", "control", "target") else as_text(owner)
        if array in ("control", "recovered_control"):
            first = next(iter(controls_of(self.summary["levels"][-1])))
            label = label_of(self.summary, f"controls.{owner or first}", "")
            if label:
                return "recovered " * (array != "control") + as_label(label)
        elif label := label_of(self.summary, "state" if array == "trace" else array, ""):
            return f"{whose}: " * bool(whose) + as_label(label)
        if self.rendered and grid.point_data.get(array, np.empty(0)).ndim > 1:
            return f"|{array}|"
        return array.replace("_", " ") + f": {whose}" * bool(whose)

    def _scene(self, grid: Grid, heading: str, sensors: SensorMarks | None) -> Picture:
        from dcp.results.pictures.fields.scenes import Scene, check_options

        assert self.body is not None
        check_options(self.style, grid, self.subject.array, self.body.dimension)
        scene = Scene(grid, self.subject.array, self.body, self.style, self.span, self.extreme)
        return scene.picture(list(map(as_label, axis_titles(self.summary))), self._label(grid), heading, sensors)

    def _curve(self, grid: Grid, heading: str, sensors: SensorMarks | None) -> Picture:
        assert self.mesh is not None
        arc, with_sensors = self.subject.arc, self.subject.array in ("state", "target", "misfit")
        further = [] if arc else ["outlines", *["sensors"] * with_sensors]
        allow_only(self.style, [*FOR_ALL, *further], f"the graph of {self.name}")
        along = with_length_unit(self.summary, "arc length") if arc else axis_titles(self.summary)[0]
        picture = curve(
            grid, self.subject.array, self.mesh, (as_label(along), self._label(grid)), arc, sensors, self.span
        )
        picture.figure.axes[0].set_title(heading, fontsize=10, loc="left", pad=22)
        if self.style.get("outlines"):
            mark_regions(picture, self.mesh)
        return styled_graph(picture, cast(Style, {key: self.style.get(key) for key in FOR_ALL}))
