"""Checkpoints: a record and some tables whose rows are spread over the ranks, readable on any number of them.

Each level is written beside the last and then renamed, so that a kill or a full disk leaves the last one whole.
"""

import io
import json
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from dcp.errors import InputError
from dcp.parallel import Array, Comm, collectively, on_root, share
from dcp.results.storage.drafts import put_in_place
from dcp.results.storage.files import check_shared, draft_beside, write_file
from dcp.results.storage.json_text import to_json
from dcp.results.storage.locks import reserved

FORMAT = 1

_replacing: ContextVar[bool] = ContextVar("replacing", default=False)


def levels_in(folder: Path) -> list[Path]:
    """Return the finished levels' folders, the newest last."""
    found = [path for path in folder.glob("level-*") if re.fullmatch(r"level-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("level-")))


@contextmanager
def replacing_checkpoints() -> Iterator[None]:
    """Let a run in the block start anew in a folder that holds levels. Those stay until its own first is stored."""
    token = _replacing.set(True)
    try:
        yield
    finally:
        _replacing.reset(token)


@contextmanager
def checkpoint_folder(comm: Comm, folder: Path | None, resume: bool) -> Iterator[None]:
    """Keep other jobs from a run's checkpoint folder during the block. Collective.

    Args:
        folder: None for a run that writes no checkpoints.
        resume: Whether the run goes on from the folder's levels. Otherwise a folder that holds levels is refused,
            except within `replacing_checkpoints`.
    """
    if folder is None:
        yield
        return
    with reserved(comm, folder):
        check_shared(comm, folder)
        if not resume and not _replacing.get() and on_root(comm, lambda: levels_in(folder)):
            raise InputError(f"{folder} already holds a checkpoint. Resume from it, or choose another folder.")
        yield


def write_checkpoint(
    comm: Comm, folder: Path, number: int, record: Mapping[str, Any], tables: Mapping[str, Array]
) -> None:
    """Store the level with this number, and then remove all others. Every rank must call this.

    Args:
        record: What goes into checkpoint.json. Rank 0's is written.
        tables: This rank's rows of each table, by the table's name.
    """
    target = folder / f"level-{number}"
    counts = {name: comm.allgather(len(rows)) for name, rows in tables.items()}
    with draft_beside(comm, target) as draft:
        with collectively(comm):
            for name, rows in tables.items():
                content = io.BytesIO()
                np.save(content, rows)
                write_file(draft / f"{name}-{comm.rank}.npy", [content.getvalue()])
            if comm.rank == 0:
                text = to_json({"format": FORMAT, "rows": counts, **record})
                write_file(draft / "checkpoint.json", [text.encode()])

        def publish() -> None:
            put_in_place(draft, target)
            _remove_other_levels(folder, keep=target)

        on_root(comm, publish)


def _remove_other_levels(folder: Path, keep: Path) -> None:
    """Remove the levels but one, the oldest first, and what killed runs have left. Other files stay."""
    for path in levels_in(folder):
        if path != keep:
            path.rename(path.with_name(f".{path.name}.removed"))
    for path in folder.glob(".level-*"):
        shutil.rmtree(path, ignore_errors=True)


def read_checkpoint(comm: Comm, folder: Path) -> tuple[dict[str, Any], dict[str, Array]] | None:
    """Return the newest level's record, and this rank's even share of each table; None if there is no level."""
    levels = on_root(comm, lambda: levels_in(folder))
    if not levels:
        return None
    newest = levels[-1]
    check_shared(comm, folder)
    with collectively(comm):
        try:
            record = json.loads((newest / "checkpoint.json").read_text("utf-8"))
            if record["format"] > FORMAT:
                raise InputError(f"{folder}: this checkpoint is from a newer dcp. Upgrade dcp.")
            tables = {name: _read_share(comm, newest, name, counts) for name, counts in record["rows"].items()}
        except (OSError, ValueError, LookupError, TypeError, EOFError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{newest}: this checkpoint is damaged ({error}). Start again without --resume.") from None
    return record, tables


def _read_share(comm: Comm, folder: Path, name: str, counts: list[int]) -> Array:
    """Return this rank's even share of a table's rows.

    Args:
        folder: The folder of one level.
        name: The table's name.
        counts: The number of rows that each of the writing ranks stored.
    """
    mine = share(comm, sum(counts))
    starts = np.cumsum([0, *counts])
    parts = []
    for rank, count in enumerate(counts):
        first, last = np.clip([mine.start - starts[rank], mine.stop - starts[rank]], 0, count)
        if first < last or rank == 0:  # rank 0's file gives even an empty share its type and width
            path = folder / f"{name}-{rank}.npy"
            rows = np.load(path, mmap_mode="r") if count else np.load(path)
            if len(rows) != count:
                raise ValueError(f"{path.name} has {len(rows)} rows, not {count}")
            parts.append(rows[first:last])
    return np.concatenate(parts)
