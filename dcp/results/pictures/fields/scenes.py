"""Fields in 2D and 3D. PyVista renders their colours, and Matplotlib draws all lines and text over that image.

Matplotlib alone would not do even in 2D: it blends the colours of a triangle's corners, not their values.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyvista
from matplotlib import patheffects
from matplotlib.axes import Axes

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.datasets import to_dataset
from dcp.results.pictures.fields import shapes, view
from dcp.results.pictures.fields.camera import FROM_ABOVE, OBLIQUE, Camera
from dcp.results.pictures.fields.colours import FLAGS, Colours
from dcp.results.pictures.fields.faces import Faces
from dcp.results.pictures.fields.sensor_marks import SensorMarks, write_labels
from dcp.results.pictures.fields.sheet import Sheet, draw_segments
from dcp.results.pictures.picture import DPI, POINTS_PER_INCH, Picture, Span
from dcp.results.pictures.screen import require_rendering
from dcp.results.pictures.style import VIEWS, Inapplicable, Style, allow_only
from dcp.results.pictures.ticks import keep_apart

_MOST_PIXELS = 5000
"""Along one side of the rendered image."""
_OVERSAMPLING = 1.25
"""The pixels that are rendered for each dot of the picture."""
_ROUND_OFF = 1e-12
"""A field is constant in a cell if it varies there by no more than this share of its size."""
_MOST_DOTS = 50
"""A contact set of up to so many nodes is marked by dots, as its cells may be too small to see."""
_DIMENSIONS = {1: 0, 3: 1, 68: 1, 5: 2, 9: 2, 69: 2, 70: 2, 10: 3, 12: 3, 71: 3, 72: 3}
"""A cell's dimension by VTK's cell type. Those from 68 on are Lagrange cells."""
_INK = "#202830"


def check_options(style: Style, grid: Grid, name: str, dimension: int) -> None:
    """Refuse the options that a field's picture has no use for.

    Args:
        style: Options that have been checked.
        grid: The field's grid, whose cells may be facets or points.
        name: The field's array, or "mesh".
        dimension: The dimension of the domain.
    """
    cell_dimension = _DIMENSIONS[grid.cell_type]
    is_field = name != "mesh"
    has_scale = is_field and name not in FLAGS
    applies = {
        "label": is_field,
        "range": has_scale,
        "cmap": has_scale,
        "size": True,
        "dpi": True,
        "contours": has_scale and cell_dimension > 1 and name in grid.point_data,
        "outlines": True,
        "sensors": True,
        "slices": dimension == 3 and cell_dimension == 3 and is_field,
        "surface": dimension == 3 and cell_dimension > 1,
        "boundary": dimension == 3 and cell_dimension > 1,
        "camera": dimension == 3,
    }
    if cell_dimension == 0:
        where = "at sensors"
    elif cell_dimension < dimension:
        where = "on facets"
    else:
        where = f"in {dimension}D"
    allow_only(style, [option for option in applies if applies[option]], f"the picture of {name} {where}")


def _constant_in_cells(grid: Grid, name: str) -> bool:
    values = shapes.scalars(grid, name)[grid.cells]
    return not (np.ptp(values, axis=1) > _ROUND_OFF * np.abs(values).max(axis=1)).any()


class Scene:
    """What the picture of one field in 2D or 3D shows: a surface with its colours, and lines.

    Args:
        grid: The whole grid that has the field.
        name: The field's array, or "mesh" for the grid's cells.
        body: The domain.
        style: Options that `check_options` has passed.
        span: What the colours cover in place of these values alone.
        extreme: Where the slices meet, in place of this field's extreme value.
    """

    def __init__(
        self, grid: Grid, name: str, body: shapes.Body, style: Style, span: Span | None, extreme: Array | None
    ) -> None:
        self.grid = grid
        self.name = name
        self.body = body
        self.style = style
        self.cell_dimension = _DIMENSIONS[grid.cell_type]
        self.planes: list[shapes.Plane] = []
        """The planes of the slices. It is empty unless the field is shown on slices."""
        usual_angles = OBLIQUE if body.dimension == 3 else FROM_ABOVE
        self.camera = Camera(style.get("camera") or usual_angles, body.low, body.high)
        self.lines: dict[str, tuple[Array, float]] = {}
        """Segments and their width in points, by what they show."""
        if name == "mesh":
            self._show_cells()
        else:
            self._show_field(span, extreme)
        if style.get("outlines"):
            width = 1.4 if name == "mesh" else 0.9
            self.lines["outlines"] = (body.outlines(style, self.planes), width)
        width = 0.3 if self.cell_dimension == 1 else 0.6
        self.lines["edges"] = (body.edges, width)

    def _show_cells(self) -> None:
        """Show the mesh's visible faces with their edges, which get thinner the more there are."""
        faces = Faces(Grid(self.grid.points, self.grid.cells, self.grid.cell_type))
        chosen = self.body.shown_faces(faces, self.style)
        self.shown = shapes.as_surface(faces.triangles(chosen))
        edges = faces.edges(chosen)
        width = float(np.clip(25 / np.sqrt(len(edges)), 0.1, 0.5))
        self.lines["cells"] = (edges, width)

    def _show_field(self, span: Span | None, extreme: Array | None) -> None:
        """Choose the surface that carries the field, its colours and its contours.

        Args:
            span: What the colours cover. None takes that from the field's values.
            extreme: The point at which the slices meet. None is at this field's extreme value.
        """
        if self.style.get("contours") and span is None and _constant_in_cells(self.grid, self.name):
            raise Inapplicable("contours", "this field is constant in each cell, so it has none.")
        self.shown = self._carrier(extreme)
        values = self._values()
        if span is not None:
            covered = np.array(span)
        elif self.style.keys() & VIEWS:  # a view that the user chose has its own range
            covered = values
        else:
            covered = np.concatenate([values, shapes.scalars(self.grid, self.name)])
        self.colours = Colours(self.name, covered, self.style)
        array = f"{self.name} shown"
        self.shown[array] = values
        if len(self.colours.levels):
            segments = shapes.segments_of(self.shown.contour(self.colours.levels, array))
            self.lines["contours"] = (segments[np.isfinite(segments).all(axis=(1, 2))], 0.5)

    def _carrier(self, extreme: Array | None) -> shapes.PolyData:
        """Return the points, lines or triangles that carry the field. If they are slices, this sets `planes`.

        Args:
            extreme: The point at which the slices meet. None is at this field's extreme value.
        """
        grid = self.grid
        name = self.name
        style = self.style
        point_data = {key: values for key, values in grid.point_data.items() if key == name}
        cell_data = {key: values for key, values in grid.cell_data.items() if key == name}
        field = Grid(grid.points, grid.cells, grid.cell_type, point_data, cell_data)
        if self.cell_dimension < 2:
            return shapes.as_surface(field)
        if self.cell_dimension == 2 or style.get("surface") or style.get("boundary"):
            faces = Faces(field)
            return shapes.as_surface(faces.triangles(self.body.shown_faces(faces, style)))
        if name in ("contact", "multiplier") and not style.get("slices"):  # slices would miss single nodes
            at_bound = grid.point_data["contact"] != 0
            if at_bound.any():
                dots = pyvista.PolyData(grid.points[at_bound])
                dots[name] = grid.point_data[name][at_bound]
                return dots
        if extreme is None:
            extreme = shapes.extreme_place(grid, name)
        self.planes = self.body.planes(style, extreme)
        slices = shapes.slices_of(to_dataset(field), self.planes)
        if not slices:
            raise Inapplicable("slices", "they miss the region that this field lives in.")
        self.lines["slices"] = (np.concatenate(list(map(shapes.rim, slices))), 0.4)
        return slices[0].append_polydata(*slices[1:])

    def _values(self) -> Array:
        """Return the field's values on what is shown; of a vector, its length."""
        values = np.asarray(self.shown[self.name], dtype=float)
        return np.linalg.norm(values, axis=1) if values.ndim > 1 else values

    @contextmanager
    def _plotter(self, size: list[int], weight: float, bar: str | None = None) -> Iterator[pyvista.Plotter]:
        """Yield an off-screen plotter that holds the scene without its lines.

        Args:
            size: The width and the height in pixels.
            weight: The pixels that one point of a line's width takes.
            bar: The title of a colour bar. The default is no bar.
        """
        require_rendering()
        plotter = pyvista.Plotter(off_screen=True, notebook=False, window_size=size)
        try:
            plotter.set_background("white")
            if self.name == "mesh":
                plotter.add_mesh(self.shown, color="#eef2f7", ambient=0.55, diffuse=0.5)
            else:
                self._add_field(plotter, weight, bar)
            if self.body.dimension == 2:
                behind = self.body.skin.translate((0, 0, -1e-2 * self.body.size))
                plotter.add_mesh(behind, color="#f0f0f0", lighting=False)
            elif self.style.get("boundary") or not (self.style.get("surface") or self.name == "mesh"):
                plotter.add_mesh(self.body.skin, color="#b0b7c0", opacity=0.08, lighting=False)
            self.camera.aim(plotter)
            yield plotter
        finally:
            plotter.close()

    def _add_field(self, plotter: pyvista.Plotter, weight: float, bar: str | None) -> None:
        values = self._values()
        if self.colours.logarithmic:
            values = np.maximum(values, self.colours.low)
        association = "cell" if self.name in self.grid.cell_data else "point"
        line_width = 1 if self.name == "trace" else 5
        plotter.add_mesh(
            self.shown.copy(deep=False),
            scalars=values,
            preference=association,
            cmap=self.colours.map,
            clim=(self.colours.low, self.colours.high),
            log_scale=self.colours.logarithmic,
            nan_color="#e6e6e6",
            lighting=False,
            line_width=weight * line_width,
            point_size=4 * weight,
            show_scalar_bar=bar is not None,
            scalar_bar_args={"title": bar or "", "color": "black"},
        )

    def _interactive_page(self, label: str) -> str:
        """Return the interactive view that Jupyter shows, as an HTML page."""
        with self._plotter([900, 520], weight=3, bar=label) as plotter:
            for segments, width in self.lines.values():
                if len(segments):
                    lines = pyvista.line_segments_from_points(segments.reshape(-1, 3))
                    plotter.add_mesh(lines, color=_INK, line_width=max(1, 3 * width), lighting=False)
            plotter.reset_camera()
            return view.page_of(plotter)

    def picture(self, titles: Sequence[str], label: str, heading: str, sensors: SensorMarks | None) -> Picture:
        """Draw the scene.

        Args:
            titles: One for each axis of space.
            label: The text of the colour bar.
            heading: The text above the field.
            sensors: Marks to draw over the field.
        """
        sheet = Sheet(self.camera.low, self.camera.high, self.style.get("size"))
        dpi = self.style.get("dpi") or DPI
        axes = sheet.axes
        solid = self.body.dimension == 3
        axes.set_title(heading, fontsize=10, loc="left")
        if self.name != "mesh":
            self.colours.draw_bar(sheet.bar_axes(), label, sheet.flat)
        if solid:
            axes.set_axis_off()
            frame = axes.inset_axes((0, 0, 1, 1))
        else:
            axes.set(xlabel=titles[0], ylabel=titles[1])
            axes.spines[:].set_visible(False)
            keep_apart(axes.xaxis)
            keep_apart(axes.yaxis)
        passes = 2 if sheet.size else 1  # what is placed in points depends on the scale, which fitting changes
        for _ in range(passes):
            if solid:
                frame.clear()
                frame.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
                frame.set_axis_off()
                self.camera.draw_axes(frame, titles, sheet.scale)
            for each in [*axes.texts, *axes.collections]:
                each.remove()
            self._draw_dots(axes, sensors)
            sheet.fit()
        if solid and sensors is not None:  # a line down to the floor tells how deep in the picture a sensor lies
            tops = sensors.points[list(sensors.labels())]
            feet = np.where([0, 0, 1], self.body.low, tops)
            self.lines["posts"] = (np.stack([tops, feet], axis=1), 0.4)
        self._draw_scene(sheet, dpi)
        page = partial(self._interactive_page, label) if view.available() else None
        return Picture(sheet.figure, page, dpi)

    def _draw_scene(self, sheet: Sheet, dpi: float) -> None:
        """Render the colours into an image on the sheet, and draw over it the lines that nothing hides."""
        camera = self.camera
        solid = self.body.dimension == 3
        heights = None
        if solid or self.name != "mesh":
            density = min(_OVERSAMPLING * dpi, _MOST_PIXELS / sheet.inches.max())
            pixels = [int(side) for side in np.ceil(density * sheet.inches)]
            with self._plotter(pixels, weight=density / POINTS_PER_INCH) as plotter:
                image = plotter.screenshot(return_img=True)
                if solid:
                    heights = camera.heights(plotter)
            left, bottom = camera.low
            right, top = camera.high
            sheet.axes.imshow(image, extent=(left, right, bottom, top))
        for name, (segments, width) in self.lines.items():
            shown = segments if heights is None else camera.visible_parts(segments, heights)
            ink = "0.55" if name == "edges" and self.planes else _INK  # they pass in front of the slices
            draw_segments(sheet.axes, camera.project(shown)[..., :2], name, color=ink, linewidth=width)

    def _draw_dots(self, axes: Axes, sensors: SensorMarks | None) -> None:
        """Draw the sensors, even those inside a body, and a small contact set."""
        scale: dict[str, Any] = {}
        if self.name != "mesh":
            scale = {"cmap": self.colours.map, "norm": self.colours.norm}
        if self.name == "contact" and self.body.dimension == 2:
            flags = self.grid.point_data["contact"]
            few = (flags != 0) & (np.count_nonzero(flags) <= _MOST_DOTS)
            x, y = self.grid.points[few, :2].T
            axes.scatter(x, y, s=25, c=flags[few], clip_on=False, zorder=4, **scale)
        if sensors is not None:
            spots = self.camera.project(sensors.points)[:, :2]
            fill: dict[str, Any] = {"c": "white"}
            if sensors.shown is not None:
                fill = {"c": sensors.shown, **scale}
            area = 50 if len(spots) < 100 else 20
            marks = axes.scatter(spots[:, 0], spots[:, 1], s=area, edgecolors=_INK, zorder=5, **fill)
            marks.set(clip_on=False, path_effects=[patheffects.withStroke(linewidth=3, foreground="white")])
            write_labels(axes, spots, sensors.labels())
