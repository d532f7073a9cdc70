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
from dcp.results.datasets import merged_grid
from dcp.results.fields import Fields
from dcp.results.moments import END, Moment, grid_at, whole_grid
from dcp.results.pictures import choice
from dcp.results.pictures.fields.curves import COMPANIONS, curve, mark_regions
from dcp.results.pictures.fields.sensor_marks import SensorMarks
from dcp.results.pictures.fields.shapes import Body, extreme_place, scalars
from dcp.results.pictures.picture import Picture, Span, as_label, as_text
from dcp.results.pictures.style import FOR_ALL, Style, allow_only, styled_graph

_SENSOR_ARRAYS = {"state": "target", "target": "target", "misfit": "misfit"}
"""For the fields whose scale sensors share: the sensors' array that is shown on that scale."""


class Painter:
    """Draws one field of a result. Making a painter is collective, and so is each of its calls.

    Args:
        summary: The result's figures.
        fields: The result's fields.
        name: The name of a picture that is no graph, such as "state" or "boundary.NAME".
        style: Options that have been checked.
    """

    def __init__(self, summary: Summary, fields: Fields, name: str, style: Style) -> None:
        self.summary = summary
        self.fields = fields
        self.name = name
        self.style = style
        self.subject = choice.field_named(name, summary, fields.grid_names())
        self.rendered = choice.needs_rendering(name, summary)
        self.mesh = whole_grid(fields, "mesh")
        """The whole mesh on rank 0, and None on the others. The same holds for the `body`."""
        self.body = None if self.mesh is None else Body(self.mesh, summary["dimension"])
        self.span: Span | None = None
        """The values that all frames of an animation cover."""
        self.extreme: Array | None = None
        """Where the slices of all frames of an animation meet."""

        kinds = pointwise_observations(summary["levels"][-1])
        at_points = [each for each, kind in kinds.items() if kind == "points"]
        if style.get("sensors") and not at_points:
            raise InputError("sensors: this problem has none. They are the points of an [observations.NAME] table.")
        self.at_sensors = self.subject.grid in [f"observations.{each}" for each in at_points]
        """Whether the field itself lives at sensors."""
        self.observations: list[str] = []
        """The observations whose sensors are drawn."""
        if self.at_sensors:
            self.observations = [self.subject.owner]
        elif style.get("sensors"):
            self.observations = at_points

    def fix_scale(self, moments: list[Moment]) -> None:
        """Give the pictures at these moments one range, and slices through the extreme value of them all."""
        lows, highs = np.array([self._span_at(moment) for moment in moments]).T
        self.span = (0.0, 0.0)
        if lows.min() <= highs.max():
            self.span = (lows.min(), highs.max())
        if self.summary["dimension"] == 3:
            peak_moment = moments[np.maximum(highs, -lows).argmax()]
            peak = whole_grid(self.fields, self.subject.grid, peak_moment)
            self.extreme = None
            if peak is not None and self.subject.array in peak.array_names:
                self.extreme = extreme_place(peak, self.subject.array)

    def _span_at(self, moment: Moment) -> Span:
        """Return the least and the greatest finite value that a picture shows. Without any, they are ∞ and −∞."""
        names = {self.subject.array}
        if not self.rendered:
            names.update(COMPANIONS.get(self.subject.array, ()))
        grid = grid_at(self.fields, self.subject.grid, moment)
        arrays = [np.empty(0)]
        for name in names.intersection(grid.array_names):
            stored = (grid.point_data | grid.cell_data)[name]
            if stored.ndim > 1 and not self.rendered:  # a graph shows a vector's first component
                arrays.append(stored[:, 0])
            else:
                arrays.append(scalars(grid, name))
        values = np.concatenate(arrays)
        finite = values[np.isfinite(values)]
        low = smallest(self.fields.comm, finite.min(initial=np.inf))
        high = largest(self.fields.comm, finite.max(initial=-np.inf))
        return low, high

    def picture(self, moment: Moment = END) -> Picture | None:
        """Return the field's picture at a moment on rank 0, and None on the other ranks."""
        grid = whole_grid(self.fields, self.subject.grid, moment)
        sensor_grids = [whole_grid(self.fields, f"observations.{each}", moment) for each in self.observations]
        picture = None
        with collectively(self.fields.comm):
            if grid is not None:
                if self.subject.array != "mesh" and self.subject.array not in grid.array_names:
                    drawable = [name for name in grid.array_names if ":" not in name]  # "dcp:..." is dcp's own
                    raise choice.unknown_picture_error(self.name, self.summary, drawable)
                sensors = self._sensor_marks([each for each in sensor_grids if each is not None])
                draw = self._render_scene if self.rendered else self._draw_curve
                picture = draw(grid, self._heading(moment), sensors)
        return picture

    def _heading(self, moment: Moment) -> str:
        """Return the time as text, or "" if the field does not vary with it."""
        times = self.fields.times
        if times is None or not self.fields.varies(self.subject.grid):
            return ""
        time = moment.value_in(times)
        heading = f"{as_label(label_of(self.summary, 't', '$t$'))} = {time:.6g}"
        animated = self.span is not None
        if time == times[-1] and not animated:
            heading += " (the end)"
        return heading

    def _sensor_marks(self, grids: list[Grid]) -> SensorMarks | None:
        """Return the sensors with the picture's own values; or over another field, with their residuals.

        Args:
            grids: The grid of each of `observations`.
        """
        if not grids:
            return None
        names = []
        for observation in self.observations:
            figures = self.summary["levels"][-1]["observations"][observation]
            if len(grids) > 1 and not figures.get("names"):  # their numbers alone would be ambiguous
                names += [f"{observation} {number}" for number in sensor_names(figures)]
            else:
                names += sensor_names(figures)
        grid = merged_grid(grids)
        array = self.subject.array
        if self.at_sensors:
            values = grid.point_data[array]
            pattern = "{:.3g}" if array == "misfit" else "{:.5g}"
        else:
            values = grid.point_data["misfit"]
            pattern = "Δ {:+.3g}"
        shown = grid.point_data.get(_SENSOR_ARRAYS.get(array, ""))
        return SensorMarks(grid.points, names, values, shown, pattern).thinned()

    def _label(self, grid: Grid) -> str:
        """Return what the values are called: by the style, by the problem's [labels], or else by the array's name."""
        array = self.subject.array
        owner = self.subject.owner
        chosen = self.style.get("label")
        if chosen:
            return as_label(chosen)
        if array == "mesh":
            return as_label(with_length_unit(self.summary, "cell size"))
        has_own_name = owner not in ("", "control", "target")
        if array in ("control", "recovered_control"):
            first = next(iter(controls_of(self.summary["levels"][-1])))
            label = label_of(self.summary, f"controls.{owner or first}", "")
            prefix = "" if array == "control" else "recovered "
        else:
            quantity = "state" if array == "trace" else array
            label = label_of(self.summary, quantity, "")
            prefix = f"{as_text(owner)}: " if has_own_name else ""
        if label:
            return prefix + as_label(label)
        is_vector = array in grid.point_data and grid.point_data[array].ndim > 1
        if self.rendered and is_vector:
            return f"|{array}|"
        label = array.replace("_", " ")
        if has_own_name:
            label += f": {as_text(owner)}"
        return label

    def _render_scene(self, grid: Grid, heading: str, sensors: SensorMarks | None) -> Picture:
        """Render a field in 2D or 3D.

        Args:
            grid: The whole grid that has the field.
            heading: The text above the field.
        """
        from dcp.results.pictures.fields.scenes import Scene, check_options

        assert self.body is not None
        check_options(self.style, grid, self.subject.array, self.body.dimension)
        scene = Scene(grid, self.subject.array, self.body, self.style, self.span, self.extreme)
        titles = [as_label(title) for title in axis_titles(self.summary)]
        return scene.picture(titles, self._label(grid), heading, sensors)

    def _draw_curve(self, grid: Grid, heading: str, sensors: SensorMarks | None) -> Picture:
        """Draw a field as a graph over x, or over a boundary's arc length.

        Args:
            grid: The whole grid that has the field.
            heading: The text above the graph.
        """
        assert self.mesh is not None
        options = list(FOR_ALL)
        if self.subject.arc:
            along = with_length_unit(self.summary, "arc length")
        else:
            along = axis_titles(self.summary)[0]
            options.append("outlines")
            if self.subject.array in _SENSOR_ARRAYS:
                options.append("sensors")
        allow_only(self.style, options, f"the graph of {self.name}")
        titles = (as_label(along), self._label(grid))
        picture = curve(grid, self.subject.array, self.mesh, titles, self.subject.arc, sensors, self.span)
        picture.figure.axes[0].set_title(heading, fontsize=10, loc="left", pad=22)
        if self.style.get("outlines"):
            mark_regions(picture, self.mesh)
        return styled_graph(picture, cast(Style, {key: self.style.get(key) for key in FOR_ALL}))
