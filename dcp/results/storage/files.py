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
    """Write a file through to the disk, so that a full disk is noticed before this returns.

    Args:
        content: Blocks of bytes, which are written one after another.
        mode: As for `open`. It must be binary.
    """
    with path.open(mode) as file:
        file.writelines(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def draft_beside(comm: "Comm", folder: Path) -> Iterator[Path]:
    """Give all ranks a hidden folder to fill and rename. If it is still there at the end, it is removed. Collective.

    Args:
        folder: The file or folder that the draft is for. The draft is made in the same parent.
    """
    with _draft(comm, folder, lambda: folder.absolute().parent) as draft:
        yield draft


def check_shared(comm: "Comm", folder: Path) -> None:
    """Refuse a folder that not every rank can write to. It need not exist yet, and nothing is left behind.

    Every rank must call this. The path is the one that rank 0 gives.
    """

    def nearest_writable() -> Path:
        real = Path(os.path.realpath(folder))
        return next((path for path in (real, *real.parents) if _is_writable(path)), real.parent)

    if comm.size > 1:
        with _draft(comm, folder, nearest_writable):
            pass


def _is_writable(folder: Path) -> bool:
    return os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)


@contextmanager
def _draft(comm: "Comm", folder: Path, parent: Callable[[], Path]) -> Iterator[Path]:
    """Give a hidden folder in rank 0's `parent`. Its name is new, so a rank that sees it shares rank 0's disk.

    Args:
        folder: The file or folder that the draft is for, which messages name.
        parent: Returns the folder to make the draft in. Only rank 0 calls it.
    """
    from dcp.parallel import on_root  # it needs NumPy, which `dcp list --json` does not

    own: Draft | None = None

    def make() -> Path:
        nonlocal own
        own = Draft(parent(), folder.absolute().name)
        return own.make()

    try:
        draft = on_root(comm, make)
        _check_all_can_write(comm, draft, folder)
        yield draft
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror or error}.") from None
    finally:
        if own is not None:
            own.discard()


def _check_all_can_write(comm: "Comm", draft: Path, folder: Path) -> None:
    """Refuse a folder if some rank cannot write to the draft that rank 0 has made for it. Collective."""
    host_if_unable = None if _is_writable(draft) else os.uname().nodename
    hosts = comm.allgather(host_if_unable)
    unable = [rank for rank, host in enumerate(hosts) if rank > 0 and host is not None]
    if unable:
        raise InputError(
            f"{folder}: rank {unable[0]}, on {hosts[unable[0]]}, does not see this folder or cannot write to it "
            f"({len(unable)} of {comm.size} ranks cannot). Choose one on a file system that all machines share."
        )


def replace_file(path: Path, content: bytes) -> None:
    """Write one file so that it appears whole or not at all. Only the calling process takes part."""
    from dcp.parallel import ALONE

    with draft_beside(ALONE, path) as draft:
        write_file(draft / "file", [content])
        (draft / "file").replace(path)
