"""The folder that holds reproduce.json."""

import os
from pathlib import Path
from typing import Any

from dcp.errors import InputError
from dcp.parallel import Comm, on_root
from dcp.results.files import draft_beside, to_json, write_file
from dcp.results.folder import check_destination, publish

FILE = "reproduce.json"


def check_folder(folder: Path, force: bool) -> None:
    """As `check_destination`, but an earlier reproduction counts as a result too."""
    if not os.path.isfile(folder / FILE):
        check_destination(folder, force)
    elif not force:
        raise InputError(f"{folder} already holds a result. Choose another folder, or replace it with --force.")
    elif not all(os.access(place, os.W_OK | os.X_OK) for place in (folder, folder.resolve().parent)):
        raise InputError(f"cannot write {folder}: it or the folder above it is not writable.")


def save(comm: Comm, document: dict[str, Any], folder: Path, force: bool, next_free: bool) -> Path:
    """Write the document whole or not at all, and return its folder. With `next_free`, take NAME-2 and so on."""

    def write(draft: Path) -> Path:
        write_file(draft / FILE, [to_json(document).encode()])
        if next_free or not os.path.isfile(folder / FILE):
            return publish(draft, folder, force, next_free)
        check_folder(folder, force)
        (draft / FILE).replace(folder / FILE)
        return folder

    with draft_beside(comm, folder.resolve()) as draft:
        return on_root(comm, lambda: write(draft))
