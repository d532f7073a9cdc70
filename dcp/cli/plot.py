"""The command `dcp plot`. It needs no DOLFINx, and under mpirun only rank 0 acts."""

from pathlib import Path
from typing import Annotated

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
        terminal = terminal_for(json, quiet)
        with terminal.busy("Drawing"):
            for name, file in files.items():
                if moving:
                    result.animate(name, file)
                else:
                    result.plot(name, file, time=time)
        announce_files(terminal, list(files.values()))
