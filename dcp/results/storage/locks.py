"""Lock files, which tell a live job's folders from those that a killed job has left.

The locks are the operating system's, so they end with their process, however that ends.
"""

import contextlib
import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dcp.errors import InputError

if TYPE_CHECKING:
    from dcp.parallel import Comm

RESERVATION = ".dcp-lock"
"""The job that has reserved the folder NAME holds the lock .NAME with this ending, beside it."""
_LONGEST_NAME = 255
"""Bytes in a file's name, on the usual file systems."""
_ATTEMPTS = 5
_PAUSE = 0.02
"""Seconds between the attempts to take a lock. A job that only looks at a lock holds it for a moment."""

_reserved: set[Path] = set()
"""The folders that this process has reserved."""


class Owner(NamedTuple):
    """What a lock file says of the job that took it."""

    host: str
    process: int
    target: str
    """The name of the file or folder that the job writes."""


class Lock:
    """An exclusive lock of one process. Its file exists while the lock is held, and after its holder was killed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.enforced = False
        """Whether the file system has locks. Without them, taking a lock always succeeds."""
        self._descriptor: int | None = None
        self._new_folders: list[Path] = []

    def take(self) -> bool:
        """Take the lock, and make its file and the folders above it. Return False if another job holds it."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            self._new_folders += [folder for folder in self.path.parents if not os.path.lexists(folder)]
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                if self._try_to_lock(os.O_CREAT):
                    return True
            except FileNotFoundError:  # a job that was ending may have removed the empty folder
                if not attempts_left:
                    raise
            time.sleep(_PAUSE)
        return False

    def take_if_left(self) -> bool:
        """Take the lock if its file exists and no job holds it. Tell whether it was taken."""
        try:
            return self._try_to_lock(flags=0)
        except OSError:
            return False

    def _try_to_lock(self, flags: int) -> bool:
        """Open the file with these further `os.open` flags, and try once to lock it. Tell whether it was taken."""
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_NOFOLLOW | flags, 0o666)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.enforced = True
        except BlockingIOError:
            self.release(keep_file=True)
            return False
        except OSError:
            self.enforced = False
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._descriptor), self.path.stat()):
                return True
        self.release(keep_file=True)  # its last holder has removed the file meanwhile
        return False

    def sign(self, target: str) -> None:
        """Note in the file that this process holds the lock, to write the file or folder named `target`."""
        assert self._descriptor is not None
        with contextlib.suppress(OSError):  # whoever may write the folder may take over from a killed job
            os.fchmod(self._descriptor, self.path.parent.stat().st_mode & 0o666)
        os.ftruncate(self._descriptor, 0)
        owner = Owner(os.uname().nodename, os.getpid(), target)
        os.write(self._descriptor, json.dumps(owner).encode())

    def owner(self) -> Owner | None:
        """Return the job that last signed the file, or None if none has."""
        try:
            return Owner(*json.loads(self.path.read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return None

    def owner_has_ended(self) -> bool:
        """Tell whether having taken the lock proves that the job that signed it has ended.

        Some cluster file systems lock only within one machine, so another machine's lock proves nothing.
        """
        owner = self.owner()
        return self.enforced and owner is not None and owner.host == os.uname().nodename

    def release(self, keep_file: bool = False) -> None:
        """Give the lock up, if it is held.

        Args:
            keep_file: Leave the lock's file. Otherwise it is removed, with those folders made for it that are empty.
        """
        if self._descriptor is None:
            return
        if not keep_file:
            with contextlib.suppress(OSError):
                self.path.unlink()
        os.close(self._descriptor)
        self._descriptor = None
        if not keep_file:
            with contextlib.suppress(OSError):
                for folder in self._new_folders:
                    folder.rmdir()


class FolderInUse(InputError):
    """Another job has reserved a folder."""


@contextmanager
def reserved(comm: "Comm", folder: Path) -> Iterator[None]:
    """Keep other jobs from writing a folder during the block, or raise `FolderInUse` if one has reserved it.

    The folder need not exist. A job may reserve again what it has reserved already. Every rank must call this, and the
    path is the one that rank 0 gives.
    """
    from dcp.parallel import on_root  # it needs NumPy, which `dcp list --json` does not

    with contextlib.ExitStack() as stack:

        def reserve() -> None:
            stack.enter_context(reserved_by_this_process(folder))

        on_root(comm, reserve)
        yield


@contextmanager
def reserved_by_this_process(folder: Path) -> Iterator[None]:
    """Keep other jobs from writing a folder during the block, or raise `FolderInUse`. No other rank takes part."""
    real = Path(os.path.realpath(folder))
    if real in _reserved:
        yield
        return
    room = _LONGEST_NAME - len(RESERVATION) - 1  # in bytes, after the leading dot and the ending
    name = os.fsdecode(os.fsencode(real.name)[:room])
    lock = Lock(real.parent / f".{name}{RESERVATION}")
    try:
        try:
            if not lock.take():
                raise _in_use_error(folder, lock.owner())
            lock.sign(real.name)
        except OSError as error:
            raise InputError(f"cannot write {folder}: {error.strerror or error}.") from None
        _reserved.add(real)
        yield
    finally:
        _reserved.discard(real)
        lock.release()


def _in_use_error(folder: Path, owner: Owner | None) -> FolderInUse:
    job = "another job"
    if owner is not None:
        job += f" (process {owner.process} on {owner.host})"
    return FolderInUse(f"{folder} is being written by {job}. Wait for it to end, or choose another folder.")
