"""The result folder: where it goes, and what is in it."""

import io
import itertools
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import Array, Comm, collectively, on_root
from dcp.results.files import draft_beside, to_json, write_file
from dcp.results.vtu import write_index, write_piece

FORMAT = 1
_GUESTS = dict.fromkeys(["target", "misfit", "contact", "multiplier"], "state") | {"rank": "mesh"}
_GUESTS |= dict.fromkeys(["active_set", "recovered_control", "lower", "upper", "support"], "control")


class Fields(Protocol):
    """The fields of a solve, spread over the ranks of `comm`."""

    comm: Comm

    def field(self, name: str) -> Any: ...
    def grid_names(self) -> list[str]: ...
    def grid(self, name: str) -> Grid: ...
    def control_tables(self) -> dict[str, dict[str, Array]]: ...
    def problem_text(self, folder: Path | None) -> str: ...


def grid_holding(field: str) -> str:
    """Return the name of the grid that has a field."""
    return "mesh" if field.startswith(("indicator", "error_")) else _GUESTS.get(field, field)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "result.json"
    try:
        summary = json.loads(path.read_text("utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder}: {'this holds no result.json' if folder.exists() else 'no such folder'}.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path}: this is not a result of dcp.")
    if summary["format"] > FORMAT:
        raise InputError(f"{path}: its format, {summary['format']}, is newer than this dcp reads. Upgrade dcp.")
    if not summary.get("levels") or not summary.keys() >= {"command", "name", "title", "dimension", "versions"}:
        raise InputError(f"{path}: this is not a result of dcp.")
    return summary


def numbered(folder: Path) -> Iterator[Path]:
    """Yield NAME, NAME-2, NAME-3 and so on."""
    yield folder
    yield from (folder.with_name(f"{folder.name}-{i}") for i in itertools.count(2))


def check_destination(folder: Path, force: bool) -> None:
    """Refuse a place where saving would fail, or would destroy what is no result."""
    try:
        _check_destination(Path(os.path.realpath(folder)), force)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}.") from None


def _holds_result(folder: Path) -> bool:
    """A result.json alone may be the output of --json, among a user's own files."""
    try:
        read_summary(folder)
    except InputError:
        return False
    return (folder / "pieces").is_dir()


def _check_destination(folder: Path, force: bool) -> None:
    if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
        if not _holds_result(folder):
            raise InputError(f"{folder} exists and holds no result, so it is not replaced. Choose another.")
        if not force:
            raise InputError(f"{folder} already holds a result. Choose another folder, or replace it with --force.")
    if folder in (Path.cwd(), *Path.cwd().parents) or os.path.ismount(folder):
        raise InputError(
            f"{folder} cannot be replaced, as it is a mount point or the working directory. Name a folder in it."
        )
    parent = next(parent for parent in folder.parents if os.path.lexists(parent))
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {folder}: {parent} is not a writable folder.")
    if any(len(os.fsencode(name)) > os.pathconf(parent, "PC_NAME_MAX") for name in folder.parts):
        raise InputError(f"cannot write {folder}: its name is too long.")


def save(summary: dict[str, Any], fields: Fields, folder: Path, force: bool, next_free: bool) -> Path:
    """Write the folder, and return its path. With `next_free`, take NAME-2 and so on if it exists."""
    comm = fields.comm
    if not next_free:
        on_root(comm, lambda: check_destination(folder, force))
    with draft_beside(comm, folder if next_free else folder.resolve()) as draft:
        on_root(comm, (draft / "pieces").mkdir)
        for name in fields.grid_names():
            grid = fields.grid(name)
            pieces = {
                rank: f"pieces/{name}-{rank}.vtu" for rank, count in enumerate(comm.allgather(len(grid.cells))) if count
            }
            with collectively(comm):
                if comm.rank in pieces:
                    write_piece(draft / pieces[comm.rank], grid)
                if comm.rank == 0:
                    write_index(draft / f"{name}.pvtu", grid, pieces.values())
        for name, columns in fields.control_tables().items():
            _write_control(comm, draft / f"{name}.csv", columns)
        with collectively(comm):
            if comm.rank == 0:
                write_file(draft / "problem.toml", [fields.problem_text(draft).encode(errors="replace")])
                write_file(draft / "result.json", [to_json(summary).encode()])
        return on_root(comm, lambda: publish(draft, folder, force, next_free))


def _write_control(comm: Comm, path: Path, columns: dict[str, Array]) -> None:
    text = io.BytesIO()
    np.savetxt(
        text,
        np.column_stack(list(columns.values())),
        "%.17g",
        ",",
        header=",".join(columns) * (comm.rank == 0),
        comments="",
    )
    for rank in range(comm.size):
        with collectively(comm):
            if rank == comm.rank:
                write_file(path, [text.getvalue()], "ab")


def publish(draft: Path, folder: Path, force: bool, next_free: bool = False) -> Path:
    """Rename a finished draft."""
    if next_free:
        for candidate in numbered(folder):
            try:
                if not os.path.lexists(candidate):
                    draft.rename(candidate)
                    return candidate
            except OSError:
                if not candidate.exists():  # else another job has just taken the name
                    raise
    check_destination(folder, force)
    target, old = folder.resolve(), draft.with_name(draft.name.replace(".partial-", ".replaced-"))
    try:
        if target.exists():
            target.rename(old)
        draft.rename(target)
    except BaseException:
        if old.exists() and not target.exists():
            old.rename(target)
        raise
    shutil.rmtree(old, ignore_errors=True)
    return folder
