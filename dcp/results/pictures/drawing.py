"""From a picture's name to the picture. Every rank gives its share of the fields, and rank 0 draws."""

from typing import TYPE_CHECKING

import numpy as np

from dcp.errors import InputError
from dcp.parallel import Array, collectively, largest
from dcp.progress import announce
from dcp.results.contents import Summary, grids_by_name
from dcp.results.folder import Fields
from dcp.results.moments import moment_at
from dcp.results.pictures import choice
from dcp.results.pictures.histories import curves
from dcp.results.pictures.painter import Painter
from dcp.results.pictures.picture import Picture
from dcp.results.pictures.style import Style, checked, styled_graph

if TYPE_CHECKING:
    from dcp.results.pictures.animation import Animation

_MOST_INTERVALS = 40
"""Between the frames of an animation."""


def name_to_draw(summary: Summary, name: str | None, time: float | None) -> str:
    """Return the name of the picture that is meant. With a time it must be a field, and is by default the state."""
    name = name or (choice.default_name(summary) if time is None else "state")
    if time is not None and choice.is_graph(name, summary):
        raise InputError(f'"{name}" is a graph, and only a field is drawn at a time. Leave the time out.')
    return name


def picture_of(summary: Summary, fields: Fields, name: str | None, time: float | None, style: Style) -> Picture | None:
    """Return a picture on rank 0."""
    moment, name = moment_at(fields.times, time), name_to_draw(summary, name, time)
    style = checked(style)
    if not choice.is_graph(name, summary):
        return Painter(summary, fields, name, style).picture(moment)
    level, picture = summary["levels"][-1], None
    grids = grids_by_name(level)
    bounds = {each: _bounds(fields, grids[f"controls.{each}"]) for each in choice.curves_shown(name, summary)}
    with collectively(fields.comm):
        if fields.comm.rank == 0:
            picture = graph() if (graph := choice.graph_named(name, summary)) else curves(summary, bounds)
            picture = styled_graph(picture, style)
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
    from dcp.results.pictures.animation import DPI, Animation, Film

    if fields.times is None:
        raise InputError("this result is steady, as its problem has no [time], so there is nothing to animate.")
    if choice.is_graph(name, summary):
        raise InputError(f'"{name}" is a graph, and only a field is animated. Draw it as a picture.')
    painter, film = Painter(summary, fields, name, {"dpi": DPI, **checked(style)}), Film()
    if not fields.varies(painter.subject.grid):
        raise InputError(f'"{name}" does not vary in time. Draw it as a picture.')
    count = min(summary["levels"][-1]["time"]["steps"], _MOST_INTERVALS) + 1
    moments = [moment_at(fields.times, time) for time in np.linspace(0, fields.times[-1], count)]
    painter.fix_scale(moments)
    for done, moment in enumerate(moments, 1):
        if picture := painter.picture(moment):
            film.add(picture)
        announce(f"Animating {name}", done, count)
    return Animation(film) if film.images else None
