"""Writing files and folders so that they appear whole or not at all."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dcp.errors import InputError
from dcp.results.storage.drafts import Draft

if TYPE_CHECKING:
    from dcp.parallel import Comm


def write_file(path: Path, content: Iterable[bytes], mode: str = "wb") -> None:
    """Write through to the disk, so that a full one is noticed now."""
    with path.open(mode) as file:
        file.writelines(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def draft_beside(comm: "Comm", folder: Path) -> Iterator[Path]:
    """Give all ranks a hidden folder to fill and rename. If it is still there at the end, it is removed."""
    with _draft(comm, folder, lambda: folder.absolute().parent) as draft:
        yield draft


def check_shared(comm: "Comm", folder: Path) -> None:
    """Refuse a folder that not every rank can write to. It need not exist yet, and nothing is left behind.

    Every rank must call this. The path is the one that rank 0 gives.
    """

    def nearest() -> Path:
        real = Path(os.path.realpath(folder))
        return next((path for path in (real, *real.parents) if _is_writable(path)), real.parent)

    if comm.size > 1:
        with _draft(comm, folder, nearest):
            pass


def _is_writable(folder: Path) -> bool:
    return os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)


@contextmanager
def _draft(comm: "Comm", folder: Path, parent: Callable[[], Path]) -> Iterator[Path]:
    """Give a hidden folder in rank 0's `parent`. Its name is new, so a rank that sees it shares rank 0's disk."""
    from dcp.parallel import on_root  # it needs NumPy, which `dcp list --json` does not

    own: Draft | None = None

    def make() -> Path:
        nonlocal own
        own = Draft(parent(), folder.absolute().name)
        return own.make()

    try:
        draft = on_root(comm, make)
        hosts = comm.allgather(None if _is_writable(draft) else os.uname().nodename)
        if blind := [rank for rank, host in enumerate(hosts) if rank and host is not None]:
            raise InputError(
                f"{folder}: rank {blind[0]}, on {hosts[blind[0]]}, does not see this folder or cannot write to it "
                f"({len(blind)} of {comm.size} ranks cannot). Choose one on a file system that all machines share."
            )
        yield draft
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror or error}.") from None
    finally:
        if own is not None:
            own.discard()


def replace_file(path: Path, content: bytes) -> None:
    """Write one file, in one process."""
    from dcp.parallel import ALONE

    with draft_beside(ALONE, path) as draft:
        write_file(draft / "file", [content])
        (draft / "file").replace(path)
