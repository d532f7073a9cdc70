"""The command that prints or draws a result's fields at points. It needs no DOLFINx."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import dcp
from dcp.cli.options import Json, Quiet
from dcp.cli.viewing import Folder
from dcp.errors import InputError, errors_located_at, warn
from dcp.markup import as_csv
from dcp.runtime import launcher_rank

if TYPE_CHECKING:
    from dcp.parallel import Array

_USUAL_POINTS = 101
"""The default number of points on a line, which cuts it into 100 equal parts."""
_MOST_POINTS = 1_000_000
"""The most points on a line. It keeps a mistyped --points from filling the memory."""


def probe(
    folder: Folder,
    at: Annotated[list[str] | None, Option(metavar="X,Y", help="A point. May be repeated.")] = None,
    line: Annotated[tuple[str, str] | None, Option(metavar="X0,Y0 X1,Y1", help="The ends of a line.")] = None,
    count: Annotated[
        int | None, Option("--points", help=f"The number of points on the line. Default: {_USUAL_POINTS}.")
    ] = None,
    time: Annotated[
        float | None, Option(help="For a result in time. Default: all times for --at, and the end for --line.")
    ] = None,
    kind: Annotated[str, Option("--format", help="text or csv.")] = "text",
    graph: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the values, as PNG, SVG or PDF.", readable=False)
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Print a result's fields at points or along a line, and at one time or over time."""
    import numpy as np

    from dcp.cli.terminal import Terminal

    _check_options(at, line, count, kind)
    result = dcp.load_result(folder)
    terminal = Terminal(json, quiet)
    all_times = None  # they are given if the points are followed over the whole time
    if at and time is None:
        all_times = result.times
    if graph is not None and at and all_times is None:
        raise InputError("--graph applies only to --line, and to --at over the whole of a result in time.")
    if line and time is None and result.times is not None:
        time = float(result.times[-1])
    with errors_located_at("--line" if line else "--at"):
        points = np.array([_point(text, result.summary["dimension"]) for text in line or at or ()])
    if launcher_rank():
        return

    along = {}
    if line:
        points, along["distance"] = _points_on_line(points, count or _USUAL_POINTS)
    when = time if all_times is None else all_times
    with terminal.busy("Probing"):
        values = result.probe(points, allow_outside=bool(line), time=when)
    if np.isnan(values["state"]).all():
        warn("no point of the line lies in the mesh. Check the coordinates and their unit.")

    document: dict[str, Any] = {}
    if result.times is not None:
        document["t"] = when
    document |= {"points": points, **along, "values": values}
    fields = _components(values)
    if graph is None:
        coordinates = dict(zip("xyz", points.T, strict=False))
        columns = _over_time(document.get("t"), along | coordinates | fields)
        terminal.say(_table(columns, kind))
    else:
        from dcp.results.pictures.graphs.profile import profile, time_course

        if all_times is None:
            picture = profile(points, fields, time, result.summary)
        else:
            picture = time_course(all_times, points, fields, result.summary)
        terminal.say(f"Wrote {picture.save(graph)}")
        document["files"] = [str(graph)]
    terminal.document(document)


def _check_options(at: list[str] | None, line: tuple[str, str] | None, count: int | None, kind: str) -> None:
    """Refuse options of `dcp probe` that are out of range, or that contradict each other."""
    if bool(at) == bool(line):
        raise InputError("give either points, as in --at 0.5,0.5, or a line, as in --line 0,0 1,1.")
    if count is not None and not line:
        raise InputError("--points applies only to --line.")
    if count is not None and not 2 <= count <= _MOST_POINTS:
        raise InputError(f"--points: must be from 2 to {_MOST_POINTS:,}, not {count}.")
    if kind.lower() not in ("text", "csv"):
        raise InputError(f'--format: cannot write the values as "{kind}". The formats are: text, csv.')


def _point(text: str, dimension: int) -> list[float]:
    """Read a point that is written as X,Y. Brackets around it and a pasted minus sign are forgiven.

    Args:
        dimension: That of the result's mesh, and so the number of coordinates.
    """
    try:
        point = [float(part) for part in text.replace("−", "-").strip("()[] ").split(",")]
    except ValueError:
        point = []
    if len(point) != dimension or not all(map(math.isfinite, point)):
        example = ",".join(["0.5"] * dimension)
        raise InputError(f'"{text:.60}" is not a point of this {dimension}D result. Write it as in {example}.')
    return point


def _points_on_line(ends: "Array", count: int) -> tuple["Array", "Array"]:
    """Return equally spaced points on a line, and their distances from its start.

    Args:
        ends: The line's start and end, one a row.
        count: The number of points, with both ends.
    """
    import numpy as np

    length = math.dist(*ends)
    if length == 0:
        raise InputError("--line: its two ends are the same point. For one point use --at.")
    return np.linspace(ends[0], ends[1], count), np.linspace(0, length, count)


def _components(values: Mapping[str, "Array"]) -> dict[str, "Array"]:
    """Return the fields with one column for each component of a vector."""
    columns: dict[str, Array] = {}
    for name, array in values.items():
        if array.ndim == values["state"].ndim:
            columns[name] = array
        else:
            columns |= {f"{name}_{axis}": array[..., i] for i, axis in enumerate("xyz"[: array.shape[-1]])}
    return columns


def _over_time(times: "Array | float | None", columns: Mapping[str, "Array"]) -> Mapping[str, "Array"]:
    """Return the columns with one entry for each time and point, and the time as the first column.

    Args:
        times: The time or the times that were probed; None for a steady result, whose columns stay as they are.
        columns: Arrays by heading, with an entry for each point, or with a row of such for each time.
    """
    import numpy as np

    if times is None:
        return columns
    arrays = np.broadcast_arrays(np.reshape(times, (-1, 1)), *columns.values())
    return {name: array.ravel() for name, array in zip(["t", *columns], arrays, strict=True)}


def _table(columns: Mapping[str, "Array"], kind: str) -> str:
    """Return columns of numbers as a table. NaN is left empty.

    Args:
        kind: "text" for aligned columns, or "csv" for all digits.
    """
    lists = [[None if math.isnan(value) else value for value in column.tolist()] for column in columns.values()]
    if kind.lower() == "csv":
        return as_csv(list(columns), list(zip(*lists, strict=True))).removesuffix("\n")
    padded = []
    for name, values in zip(columns, lists, strict=True):
        texts = [name] + ["" if value is None else f"{value:.7g}" for value in values]
        width = max(map(len, texts))
        padded.append([text.rjust(width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
