"""The command `dcp plot`. It needs no DOLFINx, and under mpirun only rank 0 acts."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dcp
from dcp.cli.options import Json, Quiet
from dcp.cli.viewing import Folder, announce_files, terminal_for
from dcp.errors import InputError
from dcp.runtime import launcher_rank


def plot(
    folder: Folder,
    names: Annotated[
        list[str] | None, Argument(metavar="[WHAT]...", help="Fields or graphs. Default: the usual ones.")
    ] = None,
    kind: Annotated[str, Option("--format", help="png, svg or pdf; or gif, to animate a field in time.")] = "png",
    time: Annotated[float | None, Option(help="Draw the fields at this time. Default: the end.")] = None,
    others: Annotated[
        list[Path] | None,
        Option("--with", metavar="RESULT", help="Another result in the same picture. May be repeated.", readable=False),
    ] = None,
    output: Annotated[
        Path | None, Option(help="The pictures' folder. Default: RESULT/pictures.", readable=False)
    ] = None,
    label: Annotated[str | None, Option(metavar="TEXT", help="The text of the colour bar, or of the values.")] = None,
    span: Annotated[
        tuple[float, float] | None, Option("--range", metavar="LO HI", help="What the colours, or the values, cover.")
    ] = None,
    cmap: Annotated[str | None, Option(metavar="NAME", help="A colour map of Matplotlib, such as inferno.")] = None,
    size: Annotated[tuple[float, float] | None, Option(metavar="W H", help="Width and height in inches.")] = None,
    dpi: Annotated[float | None, Option(metavar="N", help="Dots per inch. Default: 200, and 100 for gif.")] = None,
    contours: Annotated[
        str | None, Option(metavar="N|A,B,...", help="About N contour lines, or lines at these values.")
    ] = None,
    outlines: Annotated[bool, Option("--outlines", help="Draw the borders between regions.")] = False,
    sensors: Annotated[bool, Option("--sensors", help="Draw the sensors, with their residuals.")] = False,
    slices: Annotated[
        list[str] | None,
        Option("--slice", metavar="z=0.5", help="A slice; z alone passes through the extreme value. May be repeated."),
    ] = None,
    surface: Annotated[bool, Option("--surface", help="Show the surface in place of slices.")] = False,
    boundary: Annotated[str | None, Option(metavar="NAME", help="Show this boundary in place of slices.")] = None,
    camera: Annotated[
        tuple[float, float] | None, Option(metavar="AZIMUTH ELEVATION", help="In degrees. Default: -56 27.")
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Draw a result's fields and graphs.

    Fields: state, target, misfit, adjoint, control, active_set, support, contact, multiplier, indicators, mesh, flux,
    trace, recovered_control.

    Of one control or observation: controls.NAME, active_set.NAME, support.NAME, observations.NAME, target.NAME. Along
    a boundary in 2D: boundary, boundary.NAME.

    Graphs: constants; for study and adapt, convergence and effectivity; for compare, comparison, and with --levels
    convergence and work; for sweep, sweep, l-curve and controls; in time, curves, history and sensors.

    With no WHAT, each option goes to the pictures that can take it, but --label, --range and the values of --contours
    go to the state alone.
    """
    from dcp.results.pictures.choice import default_name, is_graph, usual_animations, usual_names
    from dcp.results.pictures.picture import check_format
    from dcp.results.pictures.style import checked_style

    given = {
        "label": label,
        "range": span,
        "cmap": cmap,
        "size": size,
        "dpi": dpi,
        "contours": _contours(contours),
        "slices": _slices(slices or []),
        "surface": surface,
        "boundary": boundary,
        "camera": camera,
        "outlines": outlines,
        "sensors": sensors,
    }
    options: dict[str, Any] = dict(checked_style(given))
    result = dcp.load_result(folder)

    draw: Callable[..., object]
    if kind.lower() == "gif" and (result.times is not None or result.cases):
        _check_animation(time, others)
        usual = usual_animations(result.summary) or ["state"]  # drawing it says why there is none
        ending = ".gif"
        draw = result.animate
    else:
        usual = usual_names(result.summary)
        ending = f".{check_format(kind)}"
        if time is not None:
            usual = [name for name in usual if not is_graph(name, result.summary)]
            ending = f"-t{time:.15g}{ending}"
        draw = partial(result.plot, time=time)
        if others:
            draw = partial(draw, others=[dcp.load_result(other) for other in others])
    if others and not names:
        names = [default_name(result.summary)]
    pictures = output or folder / "pictures"
    files = {name: pictures / f"{name}{ending}" for name in names or usual}
    if launcher_rank():
        return

    terminal = terminal_for(json, quiet)
    with terminal.busy("Drawing"):
        if names:
            for name in names:
                draw(name, files[name], **options)
        else:
            _draw_usual(draw, files, options)
    announce_files(terminal, list(files.values()))


def _check_animation(time: float | None, others: list[Path] | None) -> None:
    """Refuse the options that an animation cannot take."""
    if time is not None:
        raise InputError("--time and --format gif contradict each other: an animation shows all times.")
    if others:
        raise InputError("--with and --format gif contradict each other: an animation shows one result.")


def _draw_usual(draw: Callable[..., object], files: dict[str, Path], options: dict[str, object]) -> None:
    """Draw the usual pictures. The state gets all options, so that one that no picture takes is refused.

    Args:
        draw: `Result.plot` or `Result.animate`. It takes a picture's name, its file and the options.
        files: Each picture's file, by its name.
    """
    draw("state", files["state"], **options)
    for name, file in files.items():
        if name != "state":
            _draw_with_applicable(partial(draw, name, file), options)


def _draw_with_applicable(draw: Callable[..., object], options: dict[str, object]) -> None:
    """Draw one picture with the options that it can take, and without those that speak of the state's values.

    Args:
        draw: Draws the picture, and raises `Inapplicable` for an option that it cannot take.
    """
    from dcp.results.pictures.style import Inapplicable

    of_state = {"label", "range"}
    if isinstance(options.get("contours"), list):
        of_state.add("contours")
    options = {key: value for key, value in options.items() if key not in of_state}
    while True:
        try:
            draw(**options)
            return
        except Inapplicable as refusal:
            if options.pop(refusal.option, None) is None:
                raise


def _contours(text: str | None) -> int | list[float] | None:
    """Read the value of --contours: a number of lines, or their values."""
    if text is None:
        return None
    try:
        if text.isdigit():
            return int(text)
        return [float(part) for part in text.rstrip(",").split(",")]
    except ValueError:
        raise InputError(
            f'--contours: write a number of lines, or values such as 300,350,400, not "{text:.60}".'
        ) from None


def _slices(texts: list[str]) -> dict[str, list[float | None]] | None:
    """Read the values of --slice, and return the places by axis. A place that is None is that of the extreme value."""
    places: dict[str, list[float | None]] = {}
    for text in texts:
        axis, equals, at = (part.strip() for part in text.lower().partition("="))
        try:
            if axis not in ("x", "y", "z"):
                raise ValueError
            on_axis = places.setdefault(axis, [])
            if equals:
                on_axis.extend(float(part) for part in at.split(","))
            else:
                on_axis.append(None)
        except ValueError:
            raise InputError(
                f'--slice: write x, y or z, perhaps with its place as in z=0.5, not "{text:.60}".'
            ) from None
    return places or None
