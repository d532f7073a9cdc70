"""From a picture's name to the picture. Every rank gives its share of the fields, and rank 0 draws."""

from typing import TYPE_CHECKING

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import Array, collectively, largest, smallest
from dcp.progress import announce
from dcp.results.contents import Summary, axis_labels, grids_by_name, observation_kinds
from dcp.results.folder import Fields
from dcp.results.moments import END, Moment, grid_at, moment_at, whole_grid
from dcp.results.pictures import choice
from dcp.results.pictures.curves import COMPANIONS, curve
from dcp.results.pictures.histories import curves
from dcp.results.pictures.picture import Picture, Span
from dcp.results.pictures.sensors import sensor_labels
from dcp.results.pictures.style import Style

if TYPE_CHECKING:
    from dcp.results.pictures.animation import Animation

_MOST_INTERVALS = 40
"""Between the frames of an animation."""
_FILM_PIXELS = 640


def picture_of(summary: Summary, fields: Fields, name: str | None, time: float | None, style: Style) -> Picture | None:
    """Return a picture on rank 0. With a time, the default is the state."""
    name, moment = name or (choice.default_name(summary) if time is None else "state"), moment_at(fields.times, time)
    if not choice.is_graph(name, summary):
        return _Painter(summary, fields, name).picture(moment)
    if time is not None:
        raise InputError(f'"{name}" is a graph, and only a field is drawn at a time. Leave the time out.')
    level, picture = summary["levels"][-1], None
    grids = grids_by_name(level)
    bounds = {each: _bounds(fields, grids[f"controls.{each}"]) for each in choice.curves_shown(name, summary)}
    with collectively(fields.comm):
        if fields.comm.rank == 0:
            picture = graph() if (graph := choice.graph_named(name, summary)) else curves(level, bounds)
    return picture


def _bounds(fields: Fields, grid: str) -> dict[str, Array]:
    """Return the bounds that a curve has, in each frame."""
    assert fields.times is not None
    sides = [side for side in ("lower", "upper") if side in fields.grid(grid).point_data]
    frames = (fields.grid(grid, frame).point_data for frame in range(len(fields.times) if sides else 0))
    values = [[largest(fields.comm, arrays[side]) for side in sides] for arrays in frames]
    return dict(zip(sides, np.array(values).T, strict=True))


def animation_of(summary: Summary, fields: Fields, name: str, style: Style) -> "Animation | None":
    """Return a field's animation on rank 0. It runs evenly through time, which the frames of degree 1 do not."""
    from dcp.results.pictures.animation import Animation, Film

    if fields.times is None:
        raise InputError("this result is steady, as its problem has no [time], so there is nothing to animate.")
    if choice.is_graph(name, summary):
        raise InputError(f'"{name}" is a graph, and only a field is animated. Draw it as a picture.')
    painter, film = _Painter(summary, fields, name), Film()
    if not fields.varies(painter.subject.grid):
        raise InputError(f'"{name}" does not vary in time. Draw it as a picture.')
    count = min(summary["levels"][-1]["time"]["steps"], _MOST_INTERVALS) + 1
    moments = [moment_at(fields.times, time) for time in np.linspace(0, fields.times[-1], count)]
    span = painter.span(moments)
    for done, moment in enumerate(moments, 1):
        if picture := painter.picture(moment, span):
            film.add(picture)
        announce(f"Animating {name}", done, count)
    return Animation(film) if film.images else None


class _Painter:
    """Draws one field, at any time."""

    def __init__(self, summary: Summary, fields: Fields, name: str) -> None:
        self.summary, self.fields, self.name = summary, fields, name
        self.subject = choice.field_named(name, summary, fields.grid_names())
        self.rendered, self.mesh = choice.needs_rendering(name, summary), whole_grid(fields, "mesh")

    def span(self, moments: list[Moment]) -> Span:
        """Return the range of all that the pictures at these moments show."""
        array, low, high = self.subject.array, np.inf, -np.inf
        for moment in moments:
            grid = grid_at(self.fields, self.subject.grid, moment)
            for name, values in (grid.point_data | grid.cell_data).items():
                if name == array or (name in COMPANIONS.get(array, ()) and not self.rendered):
                    if values.ndim > 1:
                        values = np.linalg.norm(values, axis=1) if self.rendered else values[:, 0]
                    values = values[np.isfinite(values)]
                    low, high = np.min(values, initial=low), np.max(values, initial=high)
        low, high = smallest(self.fields.comm, low), largest(self.fields.comm, high)
        return (low, high) if low <= high else (0.0, 0.0)

    def picture(self, moment: Moment = END, span: Span | None = None) -> Picture | None:
        """Return the picture on rank 0. With a `span` it is a frame of an animation."""
        grid, picture = whole_grid(self.fields, self.subject.grid, moment), None
        times = self.fields.times if self.fields.varies(self.subject.grid) else None
        with collectively(self.fields.comm):
            if grid and self.mesh:
                picture = self._drawn(grid, self.mesh, span)
                if times is not None:
                    time = moment.of(times)
                    title = f"$t$ = {time:.6g}" + " (the end)" * bool(time == times[-1] and span is None)
                    picture.figure.axes[0].set_title(title, fontsize=10, loc="left", pad=6 if self.rendered else 22)
        return picture

    def _drawn(self, grid: Grid, mesh: Grid, span: Span | None) -> Picture:
        (home, array, owner, arc), level, axes = self.subject, self.summary["levels"][-1], axis_labels(self.summary)
        if array != "mesh" and array not in grid.array_names:
            raise choice.unknown(self.name, self.summary, grid.array_names)
        label = array.replace("_", " ") + f": {owner}" * (owner not in ("", "control", "target"))
        at_sensors = home.startswith("observations.") and observation_kinds(level)[owner] == "points"
        notes = sensor_labels(level["observations"][owner], grid.point_data[array]) if at_sensors else {}
        if not self.rendered:
            return curve(grid, array, mesh, (None if arc else axes[0], label), notes, span)
        from dcp.results.pictures.scenes import Scene

        scene = Scene(grid, array, mesh, axes, label, notes, span)
        return scene.picture() if span is None else scene.picture(_FILM_PIXELS)
