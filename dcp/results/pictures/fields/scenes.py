"""Fields in 2D and 3D. PyVista renders their colours, and Matplotlib draws all lines and text over that image.

Matplotlib alone would not do even in 2D: it blends the colours of a triangle's corners, not their values.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyvista
from matplotlib import patheffects

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.datasets import to_dataset
from dcp.results.pictures.fields import shapes, view
from dcp.results.pictures.fields.camera import FROM_ABOVE, OBLIQUE, Camera
from dcp.results.pictures.fields.colours import FLAGS, Colours
from dcp.results.pictures.fields.faces import Faces
from dcp.results.pictures.fields.sensor_marks import SensorMarks, write_labels
from dcp.results.pictures.fields.sheet import Sheet, draw_segments
from dcp.results.pictures.picture import DPI, Picture, Span
from dcp.results.pictures.screen import require_rendering
from dcp.results.pictures.style import VIEWS, Inapplicable, Style, allow_only
from dcp.results.pictures.ticks import keep_apart

_MOST_PIXELS = 5000
_MOST_DOTS = 50
"""A contact set of up to so many nodes is marked by dots, as its cells may be too small to see."""
_DIMENSIONS = {1: 0, 3: 1, 68: 1, 5: 2, 9: 2, 69: 2, 70: 2, 10: 3, 12: 3, 71: 3, 72: 3}
"""By VTK's cell type. Those from 68 on are Lagrange cells."""
_INK = "#202830"


def check_options(style: Style, grid: Grid, name: str, dimension: int) -> None:
    """Refuse the options that this field's picture has no use for."""
    own, scaled = _DIMENSIONS[grid.cell_type], name != "mesh" and name not in FLAGS
    options = ["label"] * (name != "mesh") + ["range", "cmap"] * scaled + ["size", "dpi"]
    options += ["contours"] * (scaled and own > 1 and name in grid.point_data) + ["outlines", "sensors"]
    if dimension == 3:
        options += ["slices"] * (own == 3 and name != "mesh") + ["surface", "boundary"] * (own > 1) + ["camera"]
    where = "at sensors" if own == 0 else "on facets" if own < dimension else f"in {dimension}D"
    allow_only(style, options, f"the picture of {name} {where}")


def _constant_in_cells(grid: Grid, name: str) -> bool:
    values = shapes.scalars(grid, name)[grid.cells]
    return not (np.ptp(values, axis=1) > 1e-12 * np.abs(values).max(axis=1)).any()


class Scene:
    """One field of `grid`, or with the name "mesh" its cells.

    Args:
        span: What the colours cover in place of these values alone.
        extreme: Where the slices meet, in place of this field's extreme value.
    """

    def __init__(
        self, grid: Grid, name: str, body: shapes.Body, style: Style, span: Span | None, extreme: Array | None
    ) -> None:
        self.grid, self.name, self.body, self.style = grid, name, body, style
        self.own_dimension, self.planes = _DIMENSIONS[grid.cell_type], list[shapes.Plane]()
        self.camera = Camera(
            style.get("camera") or (OBLIQUE if body.dimension == 3 else FROM_ABOVE), body.low, body.high
        )
        self.lines: dict[str, tuple[Array, float]] = {}
        """Segments and their width in points, by what they show."""
        if name == "mesh":
            faces = Faces(Grid(grid.points, grid.cells, grid.cell_type))
            chosen = body.chosen(faces, style)
            self.shown, edges = shapes.as_surface(faces.triangles(chosen)), faces.edges(chosen)
            self.lines["cells"] = edges, float(np.clip(25 / np.sqrt(len(edges)), 0.1, 0.5))
        else:
            if style.get("contours") and span is None and _constant_in_cells(grid, name):
                raise Inapplicable("contours", "this field is constant in each cell, so it has none.")
            self.shown = self._shown(extreme)
            values = self._values()
            whole = values if style.keys() & VIEWS else shapes.scalars(grid, name)
            self.colours = Colours(name, np.concatenate([values, whole]) if span is None else np.array(span), style)
            self.shown[name + " shown"] = values
            if len(self.colours.levels):
                contours = self.shown.contour(self.colours.levels, name + " shown")
                segments = shapes.segments_of(contours)
                self.lines["contours"] = segments[np.isfinite(segments).all(axis=(1, 2))], 0.5
        if style.get("outlines"):
            self.lines["outlines"] = body.outlines(style, self.planes), 1.4 if name == "mesh" else 0.9
        self.lines["edges"] = body.edges, 0.3 if self.own_dimension == 1 else 0.6

    def _shown(self, extreme: Array | None) -> Any:
        """Return the points, lines or triangles that carry the field."""
        grid, name, style = self.grid, self.name, self.style
        own = [{key: each for key, each in data.items() if key == name} for data in (grid.point_data, grid.cell_data)]
        field = Grid(grid.points, grid.cells, grid.cell_type, *own)
        if self.own_dimension < 2:
            return shapes.as_surface(field)
        if self.own_dimension == 2 or style.get("surface") or style.get("boundary"):
            faces = Faces(field)
            return shapes.as_surface(faces.triangles(self.body.chosen(faces, style)))
        at_nodes = name in ("contact", "multiplier") and not style.get("slices")  # slices would miss single nodes
        if at_nodes and (touching := grid.point_data["contact"] != 0).any():
            dots = pyvista.PolyData(grid.points[touching])
            dots[name] = grid.point_data[name][touching]
            return dots
        self.planes = self.body.planes(style, shapes.extreme_place(grid, name) if extreme is None else extreme)
        if not (slices := shapes.cuts(to_dataset(field), self.planes)):
            raise Inapplicable("slices", "they miss the region that this field lives in.")
        self.lines["slices"] = np.concatenate(list(map(shapes.rim, slices))), 0.4
        return slices[0].append_polydata(*slices[1:])

    def _values(self) -> Array:
        values = np.asarray(self.shown[self.name], dtype=float)
        return np.linalg.norm(values, axis=1) if values.ndim > 1 else values

    @contextmanager
    def _plotter(self, size: list[int], weight: float, bar: str | None = None) -> Iterator[Any]:
        """`weight` is the pixels that a point of a line's width takes, and `bar` the title of a colour bar."""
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

    def _add_field(self, plotter: Any, weight: float, bar: str | None) -> None:
        plotter.add_mesh(
            self.shown.copy(deep=False),
            scalars=np.maximum(self._values(), self.colours.low) if self.colours.logarithmic else self._values(),
            preference="cell" if self.name in self.grid.cell_data else "point",
            cmap=self.colours.map,
            clim=(self.colours.low, self.colours.high),
            log_scale=self.colours.logarithmic,
            nan_color="#e6e6e6",
            lighting=False,
            line_width=weight * (1 if self.name == "trace" else 5),
            point_size=4 * weight,
            show_scalar_bar=bar is not None,
            scalar_bar_args={"title": bar or "", "color": "black"},
        )

    def _page(self, label: str) -> str:
        """Return the view that Jupyter shows."""
        with self._plotter([900, 520], 3, label) as plotter:
            for segments, width in self.lines.values():
                if len(segments):
                    lines = pyvista.line_segments_from_points(segments.reshape(-1, 3))
                    plotter.add_mesh(lines, color=_INK, line_width=max(1, 3 * width), lighting=False)
            plotter.reset_camera()
            return view.page_of(plotter)

    def picture(self, titles: Sequence[str], label: str, heading: str, sensors: SensorMarks | None) -> Picture:
        """Draw the scene, with the `titles` of its axes and the `label` of its colour bar."""
        sheet, dpi = Sheet(self.camera.low, self.camera.high, self.style.get("size")), self.style.get("dpi") or DPI
        axes, solid = sheet.axes, self.body.dimension == 3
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
        for _ in range(2 if sheet.size else 1):  # what is placed in points depends on the scale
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
            self.lines["posts"] = np.stack([tops, np.where([0, 0, 1], self.body.low, tops)], axis=1), 0.4
        self._draw_scene(sheet, dpi)
        return Picture(sheet.figure, (lambda: self._page(label)) if view.available() else None, dpi)

    def _draw_scene(self, sheet: Sheet, dpi: float) -> None:
        camera, solid = self.camera, self.body.dimension == 3
        if solid or self.name != "mesh":
            density = min(1.25 * dpi, _MOST_PIXELS / sheet.inches.max())
            with self._plotter([int(side) for side in np.ceil(density * sheet.inches)], density / 72) as plotter:
                image = plotter.screenshot(return_img=True)
                heights = camera.heights(plotter) if solid else None
            sheet.axes.imshow(image, extent=np.column_stack([camera.low, camera.high]).ravel())
        for name, (segments, width) in self.lines.items():
            shown = camera.visible(segments, heights) if solid and heights is not None else segments
            ink = "0.55" if name == "edges" and self.planes else _INK  # they pass in front of the slices
            draw_segments(sheet.axes, camera.seen(shown)[..., :2], name, color=ink, linewidth=width)

    def _draw_dots(self, axes: Any, sensors: SensorMarks | None) -> None:
        """Draw the sensors, even those inside a body, and a small contact set."""
        scale = {} if self.name == "mesh" else {"cmap": self.colours.map, "norm": self.colours.norm}
        if self.name == "contact" and self.body.dimension == 2:
            flags = self.grid.point_data["contact"]
            few = (flags != 0) & (np.count_nonzero(flags) <= _MOST_DOTS)
            axes.scatter(*self.grid.points[few, :2].T, s=25, c=flags[few], clip_on=False, zorder=4, **scale)
        if sensors is not None:
            spots = self.camera.seen(sensors.points)[:, :2]
            fill = {"c": "white"} if sensors.shown is None else {"c": sensors.shown, **scale}
            marks = axes.scatter(*spots.T, s=50 if len(spots) < 100 else 20, edgecolors=_INK, zorder=5, **fill)
            marks.set(clip_on=False, path_effects=[patheffects.withStroke(linewidth=3, foreground="white")])
            write_labels(axes, spots, sensors.labels())
