"""One file that all ranks write at once, each at places of its own."""

import os
from collections.abc import Iterable
from pathlib import Path

from dcp.parallel import Comm, collectively, offsets


def write_at(path: Path, blocks: Iterable[tuple[int, bytes]]) -> None:
    """Write blocks of bytes into a file. This does not communicate.

    The file must have its full length already, and is opened for writing only. Otherwise a client of NFS may write
    whole pages, and with them zeros or stale bytes over those of a rank on another machine.

    Args:
        blocks: Pairs of a byte offset in the file and the content to write there.
    """
    with open(os.open(path, os.O_WRONLY), "wb") as file:
        for offset, content in blocks:
            file.seek(offset)
            file.write(content)


def write_through(path: str | Path) -> None:
    """Wait until what this machine has written to a file is on the disk, so that a full one is noticed now."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def append_in_rank_order(comm: Comm, path: Path, length: int, content: bytes) -> int:
    """Add every rank's bytes to a file, and return its new length. Every rank must call this.

    Args:
        length: The file's length so far. With 0, the file need not exist.
        content: This rank's bytes, which follow those of the ranks before it.
    """
    starts = length + offsets(comm, len(content))
    new_length = int(starts[-1])
    with collectively(comm):
        if comm.rank == 0:
            with path.open("ab") as file:
                file.truncate(new_length)
    with collectively(comm):
        if content:
            write_at(path, [(int(starts[comm.rank]), content)])
    return new_length
