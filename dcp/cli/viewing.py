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


def terminal_for(json: bool, quiet: bool = False) -> "Terminal":
    """Return a command's terminal. It is imported only now, so that `dcp --help` is quick."""
    from dcp.cli.terminal import Terminal

    return Terminal(json, quiet)


def announce_files(terminal: "Terminal", files: list[Path]) -> None:
    """Say which files a command has written, as text or as its JSON document."""
    terminal.say("\n".join(f"Wrote {file}" for file in files))
    terminal.document({"files": list(map(str, files))})


def table(
    folder: Folder,
    kind: Annotated[str, Option("--format", help="text, csv, markdown or latex.")] = "text",
    columns: Annotated[
        list[str] | None,
        Option(
            metavar="KEY,...", help="Such as h,errors.state_l2,rates.state_l2; or a section such as errors; or all."
        ),
    ] = None,
    keys: Annotated[bool, Option("--keys", help="List the keys that --columns takes for this result.")] = False,
) -> None:
    """Print a result's levels as a table.

    By default it has the most important columns that fit 100 characters, or in LaTeX a page. CSV has all usual ones.
    """
    from dcp.results.text.tables import keys_as_text

    result = dcp.load_result(folder)
    if keys:
        if columns or kind.lower() != "text":
            raise InputError("--keys lists the keys and prints no table, so it takes neither --columns nor --format.")
        print(keys_as_text(result.summary))
        return
    levels = result.table(",".join(columns) if columns else None)
    formats = {
        "text": lambda: f"{levels}\n",
        "csv": levels.to_csv,
        "markdown": levels.to_markdown,
        "latex": levels.to_latex,
    }
    if kind.lower() not in formats:
        raise InputError(f'cannot write a table as "{kind}". The formats are: {", ".join(formats)}.')
    print(formats[kind.lower()](), end="")


def _is_part_of(file: Path, folder: Path) -> bool:
    """Tell whether a file is one of those that make up the result in a folder."""
    in_folder = file.exists() and file.resolve().is_relative_to(folder.resolve())
    return in_folder and file.suffix in (".json", ".toml", ".csv", ".pvd", ".pvtu", ".vtu", ".vtkhdf")


def report(
    folder: Folder,
    output: Annotated[Path | None, Option(help="The page. Default: RESULT/report.html.", readable=False)] = None,
    force: Annotated[bool, Option("--force", help="Replace the --output file if it exists.")] = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Write one self-contained HTML page with the problem, tables, pictures and versions."""
    from dcp.results.report import report as page
    from dcp.results.storage.files import replace_file

    result = dcp.load_result(folder)
    if launcher_rank():
        return
    if output is not None and output.exists() and not force:
        raise InputError(f"{output} exists. Choose another file, or replace it with --force.")
    if output is not None and _is_part_of(output, folder):
        raise InputError(f"{output} is not replaced, as it belongs to the result. Choose another file.")
    file = output or folder / "report.html"
    terminal = terminal_for(json, quiet)
    with terminal.busy("Drawing"):
        replace_file(file, page(result).encode(errors="replace"))
    announce_files(terminal, [file])
