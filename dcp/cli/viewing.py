"""The commands that read a result folder. They need no DOLFINx, and under mpirun only rank 0 acts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import dcp
from dcp.cli.options import Json, Quiet
from dcp.errors import InputError
from dcp.runtime import launcher_rank

if TYPE_CHECKING:
    from dcp.cli.terminal import Terminal

Folder = Annotated[Path, Argument(metavar="RESULT", help="A result folder.", readable=False)]


def _terminal(json: bool, quiet: bool) -> "Terminal":
    from dcp.cli.terminal import Terminal

    return Terminal(json, quiet)


def _announce(terminal: "Terminal", files: list[Path]) -> None:
    terminal.say("\n".join(f"Wrote {file}" for file in files))
    terminal.document({"files": list(map(str, files))})


def plot(
    folder: Folder,
    names: Annotated[
        list[str] | None, Argument(metavar="[WHAT]...", help="Fields or graphs. Default: the usual ones.")
    ] = None,
    kind: Annotated[str, Option("--format", help="png, svg or pdf; or gif, to animate a field in time.")] = "png",
    time: Annotated[float | None, Option(help="Draw the fields at this time. Default: the end.")] = None,
    output: Annotated[
        Path | None, Option(help="The pictures' folder. Default: RESULT/pictures.", readable=False)
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Draw a result's fields and graphs."""
    from dcp.results.pictures.choice import is_graph, usual_animations, usual_names
    from dcp.results.pictures.picture import check_format

    result = dcp.load_result(folder)
    if moving := kind.lower() == "gif" and result.times is not None:
        if time is not None:
            raise InputError("--time and --format gif contradict each other: an animation shows all times.")
        usual, ending = usual_animations(result.summary), ".gif"
    else:
        usual = [name for name in usual_names(result.summary) if time is None or not is_graph(name, result.summary)]
        ending = ("" if time is None else f"-t{time:.15g}") + f".{check_format(kind)}"
    files = {name: (output or folder / "pictures") / f"{name}{ending}" for name in names or usual}
    if not launcher_rank():
        terminal = _terminal(json, quiet)
        with terminal.busy("Drawing"):
            for name, file in files.items():
                if moving:
                    result.animate(name, file)
                else:
                    result.plot(name, file, time=time)
        _announce(terminal, list(files.values()))


def table(
    folder: Folder, kind: Annotated[str, Option("--format", help="text, csv, markdown or latex.")] = "text"
) -> None:
    """Print a result's table."""
    levels = dcp.load_result(folder).table()
    formats = {
        "text": lambda: f"{levels}\n",
        "csv": levels.to_csv,
        "markdown": levels.to_markdown,
        "latex": levels.to_latex,
    }
    if kind.lower() not in formats:
        raise InputError(f'cannot write a table as "{kind}". The formats are: {", ".join(formats)}.')
    print(formats[kind.lower()](), end="")


def report(
    folder: Folder,
    output: Annotated[Path | None, Option(help="The page. Default: RESULT/report.html.", readable=False)] = None,
    force: Annotated[bool, Option("--force", help="Replace the --output file if it exists.")] = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Write one self-contained HTML page with the problem, tables, pictures and versions."""
    from dcp.results.files import replace_file
    from dcp.results.report import report as page

    result = dcp.load_result(folder)
    if not launcher_rank():
        if output is not None and output.exists() and not force:
            raise InputError(f"{output} exists. Choose another file, or replace it with --force.")
        file, terminal = output or folder / "report.html", _terminal(json, quiet)
        with terminal.busy("Drawing"):
            replace_file(file, page(result).encode(errors="replace"))
        _announce(terminal, [file])
