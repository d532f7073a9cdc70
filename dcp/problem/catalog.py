"""The built-in problems. Listing them imports nothing heavy."""

import tomllib
from pathlib import Path

import dcp.problems
from dcp.errors import InputError, suggestion


def built_in_files() -> dict[str, Path]:
    """Return the built-in problems' files by name."""
    folder = Path(dcp.problems.__file__).parent
    files = {path.stem: path for path in folder.glob("*.toml")}
    return dict(sorted(files.items()))


def built_in_titles() -> dict[str, str]:
    """Return the built-in problems' titles by name."""
    return {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in built_in_files().items()}


def find(source: str | Path) -> Path:
    """Return the problem file that a path or a built-in problem's name stands for.

    A file of the user's comes first, then a built-in problem, and then a folder's problem.toml.
    """
    path = Path(source)
    known = built_in_files()
    try:
        if path.is_file():
            return path
        if str(source) in known:
            return known[str(source)]
        if (path / "problem.toml").is_file():
            return path / "problem.toml"
        is_folder = path.is_dir()
        neighbours = [str(other) for other in path.parent.glob("*.toml")]
    except (OSError, ValueError) as error:
        raise InputError(f"{source}: cannot be read: {error}.") from None
    if is_folder:
        raise InputError(f"{source}: this is a folder, and it holds no problem.toml.")
    hint = suggestion(str(source), [*known, *neighbours]) or " `dcp list` shows the built-in problems."
    raise InputError(f"{source}: no such file or built-in problem.{hint}")
