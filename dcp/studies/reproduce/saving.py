"""The folder that holds reproduce.json and the papers' figures."""

import os
import re
from pathlib import Path
from typing import Any

from dcp.errors import InputError
from dcp.parallel import Comm, on_root
from dcp.results.storage.files import draft_beside, write_file
from dcp.results.storage.folder import check_destination, publish
from dcp.results.storage.json_text import to_json
from dcp.studies.reproduce.drawing import paper_figure

FILE = "reproduce.json"


def check_folder(folder: Path, force: bool) -> None:
    """Refuse a folder that cannot be written or must not be replaced. An earlier reproduction counts as a result.

    Args:
        force: Whether a result in the folder may be replaced.
    """
    if not os.path.isfile(folder / FILE):
        check_destination(folder, force)
    elif not force:
        raise InputError(f"{folder} already holds a result. Choose another folder, or replace it with --force.")
    elif not all(os.access(place, os.W_OK | os.X_OK) for place in (folder, folder.resolve().parent)):
        raise InputError(f"cannot write {folder}: it or the folder above it is not writable.")


def _draw(figures: list[dict[str, Any]], folder: Path) -> None:
    """Save each of the document's figures in a folder, as PNG and as PDF."""
    for figure in figures:
        name = re.sub(r"[^a-z0-9]+", "-", "{paper} {item} {title}".format(**figure).lower()).strip("-")
        picture = paper_figure(figure)
        for kind in ("png", "pdf"):
            picture.save(folder / f"{name}.{kind}")


def save(comm: Comm, document: dict[str, Any], folder: Path, force: bool, next_free: bool) -> Path:
    """Write the document and its figures, whole or not at all, and return their folder. This is collective.

    Args:
        document: What `reproduce` has returned.
        force: Replace a result that is in the folder.
        next_free: If the folder exists, take the first free one of NAME-2, NAME-3 and so on.
    """

    def write(draft: Path) -> Path:
        write_file(draft / FILE, [to_json(document).encode()])
        _draw(document["figures"], draft / "figures")
        if next_free or not os.path.isfile(folder / FILE):
            return publish(draft, folder, force, next_free)
        check_folder(folder, force)
        (draft / FILE).replace(folder / FILE)
        (folder / "figures").mkdir(exist_ok=True)
        for file in draft.glob("figures/*"):
            file.replace(folder / "figures" / file.name)
        return folder

    with draft_beside(comm, folder.resolve()) as draft:
        return on_root(comm, lambda: write(draft))
