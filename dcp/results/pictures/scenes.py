"""Fields in 2D and 3D. PyVista renders them, and Matplotlib adds the axes and the colour bar."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyvista
from matplotlib import cm, colormaps, colors

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.datasets import to_dataset
from dcp.results.pictures import view
from dcp.results.pictures.picture import Picture, Span, as_text, new_figure
from dcp.results.pictures.screen import require_rendering
from dcp.results.pictures.sensors import write_labels

_PIXELS = 1300
_ROUND_OFF = 1e-12
"""By which two ranks' copies of a vertex may differ, as a share of the mesh's size."""
_MOST_TRIANGLES = 400_000
_MOST_DOTS = 50
"""A contact set of up to so many nodes is marked by dots, as its cells may be too small to see."""
_SHORTEST_BAR = 0.35
"""The colour bar's least length beside a flat domain, as a share of the domain's width."""
_DIMENSIONS = {1: 0, 3: 1, 68: 1, 5: 2, 9: 2, 69: 2, 70: 2, 10: 3, 12: 3, 71: 3, 72: 3}
"""By VTK's cell type. Those from 68 on are Lagrange cells."""
_SIDES = {-1: ("lower", "#3b75af"), 0: ("free", "#d9d4c3"), 1: ("upper", "#c53a32")}
_FLAGS = {"active_set": _SIDES, "contact": _SIDES, "support": {0: ("zero", "#d9d4c3"), 1: ("not zero", "#2a7f62")}}
"""The fields of whole numbers, with each value's word and colour."""
_COLOURS: dict[str, Any] = {"misfit": "RdBu_r", "multiplier": "RdBu_r"}
_COLOURS |= {name: colors.ListedColormap([colour for _, colour in flags.values()]) for name, flags in _FLAGS.items()}


class Scene:
    """One field of `grid`, or with the name "mesh" its cells.

    Args:
        mesh: The whole domain.
        axes: The coordinates' names, one for each dimension.
        label: The colour bar's text.
        notes: For a grid of single points, labels by the index of their point.
        span: What the colours cover in place of these values alone.
    """

    def __init__(
        self,
        grid: Grid,
        name: str,
        mesh: Grid,
        axes: Sequence[str],
        label: str,
        notes: dict[int, str],
        span: Span | None = None,
    ) -> None:
        self.name, self.axes, self.label, self.notes = name, axes, label, notes
        self.dimension, self.own_dimension = len(axes), _DIMENSIONS[grid.cell_type]
        self.dataset, self.domain = to_dataset(grid), to_dataset(mesh).clean(tolerance=_ROUND_OFF)
        pieces = _MOST_TRIANGLES / (len(grid.cells) * grid.cells.shape[1])
        self.subdivisions = int(np.clip(np.log(pieces) / np.log(4), 1, 4)) if grid.cell_type >= 68 else 1
        if name != "mesh":
            self.shown = self._shown()
            values, stored = (_sizes(each[name]) for each in (self.shown, self.dataset))
            self.label = f"|{name}|" if self.dataset[name].ndim > 1 else self.label
            self.norm = _norm(name, np.concatenate([values, stored]) if span is None else np.array(span))
            self.colours = _COLOURS.get(name, "magma" if isinstance(self.norm, colors.LogNorm) else "viridis")
            (self.shown.cell_data if name in grid.cell_data else self.shown.point_data)["shown"] = np.maximum(
                values, self.norm.vmin
            )

    def _shown(self) -> Any:
        if self.own_dimension < 3:
            return self._surface(self.dataset)
        if self.name in ("contact", "multiplier") and (touching := self.dataset["contact"] != 0).any():
            dots = pyvista.PolyData(self.dataset.points[touching])  # slices would miss single nodes
            dots[self.name] = self.dataset[self.name][touching]
            return dots
        return self._cuts()

    def _surface(self, dataset: Any) -> Any:
        """Lagrange cells are cut into small flat ones, on which the polynomial is evaluated."""
        return dataset.extract_surface(nonlinear_subdivision=self.subdivisions, algorithm="dataset_surface")

    def _cuts(self) -> Any:
        """Three slices through where the field has values, a little off its middle to meet no plane of facets."""
        points = self.dataset.points
        if self.name in self.dataset.point_data and (valid := np.isfinite(_sizes(self.dataset[self.name]))).any():
            points = points[valid]
        x, y, z = points.min(axis=0) + 0.5001 * np.ptp(points, axis=0)
        cuts = self.dataset.slice_orthogonal(x=x, y=y, z=z).combine()
        return cuts if cuts.n_cells else self._surface(self.dataset)

    @contextmanager
    def _plotter(self, size: list[int], bar: bool) -> Iterator[Any]:
        require_rendering()
        plotter = pyvista.Plotter(off_screen=True, notebook=False, window_size=size)
        try:
            plotter.set_background("white")
            self._add_field(plotter, bar)
            self._add_domain(plotter)
            plotter.enable_parallel_projection()
            if self.dimension == 2:
                plotter.view_xy()
            else:
                plotter.view_vector((1.0, -1.5, 0.9), (0, 0, 1))
            yield plotter
        finally:
            plotter.close()

    def _add_field(self, plotter: Any, bar: bool) -> None:
        if self.name == "mesh":
            cells = self._surface(self.domain) if self.dimension == 3 else self._surface(self.dataset.separate_cells())
            shading = {"ambient": 0.5, "diffuse": 0.5} if self.dimension == 3 else {"lighting": False}
            plotter.add_mesh(cells, color="#eef2f7", **shading)
            edges = (
                cells.extract_all_edges() if self.subdivisions == 1 or self.dimension == 3 else _rim(cells, merge=False)
            )
            plotter.add_mesh(edges, color="#1f2d3d", line_width=2 if self.dataset.n_cells < 5000 else 1, lighting=False)
            return
        plotter.add_mesh(
            self.shown,
            scalars="shown",
            cmap=colormaps.get_cmap(self.colours),
            clim=(self.norm.vmin, self.norm.vmax),
            log_scale=isinstance(self.norm, colors.LogNorm),
            nan_color="#e6e6e6",
            lighting=False,
            line_width=14 if self.name != "trace" else 3,
            point_size=14,
            show_scalar_bar=bar,
            scalar_bar_args={"title": self.label, "color": "black"},
        )

    def _add_domain(self, plotter: Any) -> None:
        surface = self._surface(self.domain)
        if self.dimension == 2:
            behind = surface.translate((0, 0, -1e-2 * self.domain.length))
            plotter.add_mesh(behind, color="#f0f0f0", lighting=False)
            outline = _rim(behind if self.own_dimension == 1 else surface, merge=True)
        else:
            outline = surface.compute_normals(consistent_normals=True).extract_feature_edges(
                40, boundary_edges=False, non_manifold_edges=False, manifold_edges=False
            )
            plotter.add_mesh(surface, color="#b0b7c0", opacity=0.08)
        if outline.n_cells:
            plotter.add_mesh(outline, color="#303030", line_width=2, lighting=False)

    def _page(self) -> str:
        with self._plotter([900, 520], bar=True) as plotter:
            return view.page_of(plotter)

    def picture(self, pixels: int = _PIXELS) -> Picture:
        """The field is rendered with so many pixels along its longer side."""
        low, high = np.reshape(self.domain.bounds, (3, 2))[:2].T
        margin = 0.02 * np.max(high - low)
        low, high = low - margin, high + margin
        shape = (high - low) / np.max(high - low) if self.dimension == 2 else np.ones(2)
        with self._plotter([int(side) for side in np.round(pixels * shape)], bar=False) as plotter:
            if self.dimension == 2:
                plotter.camera.parallel_scale = (high - low)[1] / 2
            plotter.enable_anti_aliasing("msaa")
            image = plotter.screenshot(return_img=True)
            spots = np.array(self.dataset.points[:, :2])
            if self.own_dimension == 0 and self.dimension == 3:
                spots = _pixels(plotter, self.dataset.points)
        if self.dimension == 3:
            rows, columns = np.nonzero(image.min(axis=2) < 250)
            image = image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
            spots -= [columns.min(), rows.min()]
            shape = np.array(image.shape[1::-1]) / max(image.shape)
        figure = new_figure(5.2 * shape[0] + 1.6, 5.2 * max(shape[1], _SHORTEST_BAR) + 0.6)
        axes = figure.subplots()
        if self.dimension == 2:
            axes.imshow(image, extent=(low[0], high[0], low[1], high[1]))
            axes.set(xlabel=f"${self.axes[0]}$", ylabel=f"${self.axes[1]}$")
            axes.spines[:].set_visible(False)
        else:
            axes.imshow(image)
            axes.set_axis_off()
        if self.own_dimension == 0:
            style = {"cmap": self.colours, "norm": self.norm, "edgecolors": "#303030", "clip_on": False}
            axes.scatter(*spots.T, s=70 if len(spots) < 100 else 20, c=self.dataset[self.name], **style)
            write_labels(axes, spots, self.notes)
        if self.name == "contact" and self.dimension == 2 and (flags := self.dataset["contact"]).any():
            few = (flags != 0) & (np.count_nonzero(flags) <= _MOST_DOTS)
            axes.scatter(*spots[few].T, s=25, c=flags[few], cmap=self.colours, norm=self.norm, clip_on=False)
        if self.name != "mesh":
            height = 0.96 * max(1, _SHORTEST_BAR / shape[1])
            beside = axes.inset_axes((1.03, (1 - height) / 2, 0.035 / shape[0], height))
            bar = figure.colorbar(cm.ScalarMappable(self.norm, self.colours), cax=beside, label=as_text(self.label))
            if flags := _FLAGS.get(self.name):
                bar.set_ticks(list(flags), labels=[word for word, _ in flags.values()])
        return Picture(figure, self._page if view.available() else None)


def _pixels(plotter: pyvista.Plotter, points: Array) -> Array:
    """Return the column and the row at which each point appears in the plotter's screenshot."""
    width, height = plotter.window_size
    matrix = plotter.camera.GetCompositeProjectionTransformMatrix(width / height, -1, 1)
    seen = np.column_stack([points, np.ones(len(points))]) @ pyvista.array_from_vtkmatrix(matrix).T
    return (1 + seen[:, :2] / seen[:, 3:] * [1, -1]) / 2 * [width, height] - 0.5


def _rim(surface: Any, merge: bool) -> Any:
    """Return the edges that only one face has."""
    if merge:
        surface = surface.clean(tolerance=1e-12, absolute=False)
    return surface.extract_feature_edges(
        boundary_edges=True, feature_edges=False, non_manifold_edges=False, manifold_edges=False
    )


def _sizes(values: Any) -> Any:
    return np.linalg.norm(values, axis=1) if values.ndim > 1 else np.asarray(values)


def _norm(name: str, values: Any) -> Any:
    values = values[np.isfinite(values)]
    if name.startswith(("indicator", "error")) and (values > 0).any():
        top = values.max()
        return colors.LogNorm(np.clip(values[values > 0].min(), 1e-5 * top, top / 10), top)
    if flags := _FLAGS.get(name):
        return colors.Normalize(min(flags) - 0.5, max(flags) + 0.5)
    if name in ("misfit", "multiplier"):
        reach = np.abs(values).max(initial=0) or 1.0
        return colors.Normalize(-reach, reach)
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    spread = 0 if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 1.0
    return colors.Normalize(low - spread, high + spread)
