"""From a picture's name to the picture. Every rank gives its share of the fields, and rank 0 draws."""

from typing import TYPE_CHECKING

from dcp.errors import InputError
from dcp.parallel import Array, collectively
from dcp.progress import report_pass
from dcp.results.contents import Summary
from dcp.results.fields import Fields
from dcp.results.moments import Moment, moment_at
from dcp.results.pictures import choice
from dcp.results.pictures.fields.painter import Painter
from dcp.results.pictures.graphs.histories import curves
from dcp.results.pictures.picture import Picture
from dcp.results.pictures.style import Style, checked_style, styled_graph
from dcp.results.storage.curve_bounds import curve_bounds
from dcp.results.storage.frames import chosen_frames
from dcp.results.time_steps import on_even_scale, spread_over_steps

if TYPE_CHECKING:
    from dcp.results.pictures.animation import Animation

_MOST_INTERVALS = 40
"""An animation has up to so many intervals between its frames."""


def name_to_draw(summary: Summary, name: str | None, time: float | None) -> str:
    """Return the name of the picture that a user means. A graph at a time is refused.

    Args:
        name: None stands for the state if there is a `time`, and else for the result's default picture.
        time: The time that the user gave, or None.
    """
    if not name:
        name = choice.default_name(summary) if time is None else "state"
    if time is not None and choice.is_graph(name, summary):
        raise InputError(f'"{name}" is a graph, and only a field is drawn at a time. Leave the time out.')
    return name


def picture_of(summary: Summary, fields: Fields, name: str | None, time: float | None, style: Style) -> Picture | None:
    """Draw one result's field or graph. This is collective, and rank 0 gets the picture.

    Args:
        summary: The result's figures.
        fields: The result's fields.
        name: The picture's name, or None for the default.
        time: The time at which a field is drawn, or None for the end.
        style: The user's options, not yet checked.
    """
    moment = moment_at(fields.times, time)
    name = name_to_draw(summary, name, time)
    style = checked_style(style)
    if not choice.is_graph(name, summary):
        return Painter(summary, fields, name, style).picture(moment)
    picture = None
    bounds = {each: curve_bounds(summary, fields, each) for each in choice.curves_shown(name, summary)}
    with collectively(fields.comm):
        if fields.comm.rank == 0:
            graph = choice.graph_named(name, summary)
            plain = graph() if graph else curves(summary, bounds)
            picture = styled_graph(plain, style)
    return picture


def animation_of(summary: Summary, fields: Fields, name: str, style: Style) -> "Animation | None":
    """Draw a field through time. This is collective, and rank 0 gets the animation.

    It runs evenly through time, although the frames of a scheme of degree 1 are not evenly spaced.

    Args:
        name: The name of a picture of a field that varies in time.
        style: The user's options, not yet checked.
    """
    from dcp.results.pictures.animation import DPI, Animation, Film

    if fields.times is None:
        raise InputError("this result is steady, as its problem has no [time], so there is nothing to animate.")
    if len(fields.times) == 1:
        raise InputError("this result was saved with one frame, so there is nothing to animate. Draw it as a picture.")
    if choice.is_graph(name, summary):
        raise InputError(f'"{name}" is a graph, and only a field is animated. Draw it as a picture.')
    painter = Painter(summary, fields, name, {"dpi": DPI, **checked_style(style)})
    if not fields.varies(painter.subject.grid):
        raise InputError(f'"{name}" does not vary in time. Draw it as a picture.')
    moments = _animated_moments(summary, fields.times)
    painter.fix_scale(moments)
    film = Film()
    for done, moment in enumerate(moments, 1):
        picture = painter.picture(moment)
        if picture is not None:
            film.add(picture)
        report_pass(f"Animating {name}", done, len(moments))
    if not film.images:  # only rank 0 has them
        return None
    return Animation(film)


def _animated_moments(summary: Summary, times: Array) -> list[Moment]:
    """Return the moments of an animation. If frames were dropped, they are saved ones, as only those are exact."""
    level = summary["levels"][-1]
    if len(times) < len(level["history"]["t"]):
        return [Moment(frame) for frame in chosen_frames(on_even_scale(level["time"], times), _MOST_INTERVALS + 1)]
    count = min(level["time"]["steps"], _MOST_INTERVALS) + 1
    return [moment_at(times, time) for time in spread_over_steps(level["time"], count)]
