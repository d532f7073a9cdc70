"""Drafts: hidden folders that are filled and then renamed, so that what is written appears whole or not at all.

A draft of NAME is `.NAME.partial-ID`. Its job holds the lock `.NAME.partial-ID.lock` from before the draft is made
until after it is gone. While a draft takes an older folder's place, that folder is `.NAME.replaced-ID`.
"""

import contextlib
import os
import re
import shutil
import time
import uuid
from pathlib import Path

from dcp.results.storage.locks import RESERVATION, Lock

_DRAFT_NAME = re.compile(r"(\..*\.partial-[0-9a-f]{8})(?:\.lock)?", re.DOTALL)
_SURELY_ABANDONED = 24 * 3600.0
"""Seconds without a change, after which a draft is removed even if no lock can tell that its job has ended."""


class Draft:
    """The hidden folder in which one process prepares a file or a folder. Nothing is written until `make`.

    Args:
        parent: The folder in which the draft is made.
        target: The name that the finished file or folder is to have there.
    """

    def __init__(self, parent: Path, target: str) -> None:
        self.target = target
        self.path = parent / f".{target:.40}.partial-{uuid.uuid4().hex[:8]}"
        self._lock = _lock_of(self.path)

    def make(self) -> Path:
        """Clear what killed jobs have left beside the draft, make its empty folder, and return that."""
        clear_abandoned(self.path.parent)
        self._lock.take()  # its name is new, so no job keeps it
        self._lock.sign(self.target)
        self.path.mkdir()
        return self.path

    def discard(self) -> None:
        """Remove the draft, unless it has been renamed."""
        _remove(self.path, self.target, self._lock)


def put_in_place(draft: Path, folder: Path) -> None:
    """Rename a draft. Any folder that it replaces is moved aside, to be removed when the draft is discarded."""
    if folder.exists():
        folder.rename(replaced_by(draft))
    draft.rename(folder)


def clear_abandoned(parent: Path) -> None:
    """Remove the drafts and locks in a folder whose jobs have ended. Put back what such a job was replacing."""
    try:
        names = os.listdir(parent)
    except OSError:
        return
    drafts = {found[1] for found in map(_DRAFT_NAME.fullmatch, names) if found}
    for name in drafts:
        with contextlib.suppress(OSError):  # it may be another user's
            _clear_if_abandoned(parent / name)
    reservations = [name for name in names if name.startswith(".") and name.endswith(RESERVATION)]
    for name in reservations:
        lock = Lock(parent / name)
        if lock.take_if_left():
            lock.release(keep_file=not lock.owner_has_ended())


def _clear_if_abandoned(draft: Path) -> None:
    """Remove a draft whose job is known to have ended, or that is unlocked and has long been unchanged."""
    lock = _lock_of(draft)
    if not lock.path.exists():  # an earlier version of dcp made it
        if _is_stale(draft):
            shutil.rmtree(draft, ignore_errors=True)
        return
    if not lock.take_if_left():
        return
    try:
        if lock.owner_has_ended() or _is_stale(_draft_or_lock_file(draft, lock)):
            owner = lock.owner()
            target = None if owner is None else owner.target
            _remove(draft, target, lock)
    finally:
        lock.release(keep_file=True)


def _draft_or_lock_file(draft: Path, lock: Lock) -> Path:
    """Return the path whose age tells when a job last worked: its draft, or its lock's file if there is no draft."""
    return draft if draft.exists() else lock.path


def _is_stale(path: Path) -> bool:
    """Tell whether a file, or all in a folder, has long been unchanged."""
    limit = time.time() - _SURELY_ABANDONED
    return path.lstat().st_mtime < limit and all(each.lstat().st_mtime < limit for each in path.rglob("*"))


def _remove(draft: Path, target: str | None, lock: Lock) -> None:
    """Remove a draft, and release its lock. A folder that was moved aside for it goes only if it has been replaced.

    Args:
        target: The name that the draft was to take. With None, a folder that was moved aside stays where it is.
    """
    replaced = replaced_by(draft)
    with contextlib.suppress(OSError):
        if target is not None and replaced.exists():
            if draft.exists() and not os.path.lexists(draft.parent / target):
                replaced.rename(draft.parent / target)
            else:
                shutil.rmtree(replaced, ignore_errors=True)
        shutil.rmtree(draft, ignore_errors=True)
    lock.release(keep_file=os.path.lexists(draft) or os.path.lexists(replaced))


def _lock_of(draft: Path) -> Lock:
    return Lock(draft.with_name(f"{draft.name}.lock"))


def replaced_by(draft: Path) -> Path:
    """Return where the folder that a draft replaces is moved aside to."""
    name, _, identity = draft.name.rpartition(".partial-")
    return draft.with_name(f"{name}.replaced-{identity}")
