"""Writing thousands of small files, and waiting for the disk once for them all.

Waiting after each file would take ten times as long as writing it.
"""

import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from dcp.results.storage.shared_file import write_through
from dcp.watchdog import note_progress

_BUFFER_BYTES = 2**16
"""Blocks are collected up to this size, so that a small file is written by one call of the system."""
_MOST_THREADS = 8
"""So many further threads wait for files at once, which lets the file system commit those together."""
_FILES_PER_THREAD = 32
"""Fewer files than this are not worth a further thread."""


def start_writing(path: str | Path, content: Iterable[bytes]) -> None:
    """Write a file without waiting for the disk. That the disk is full may show only in `write_all_through`.

    Args:
        content: Blocks of bytes, which are written one after another.
    """
    with open(path, "wb", buffering=_BUFFER_BYTES) as file:
        file.writelines(content)


def write_all_through(paths: Sequence[str]) -> None:
    """Wait until all these files are on the disk, or raise the first `OSError`. This does not communicate."""
    remaining = iter(paths)  # the threads share it
    failures: list[OSError] = []

    def wait_for_remaining() -> None:
        try:
            for path in remaining:
                if failures:
                    return
                write_through(path)
                note_progress()
        except OSError as error:
            failures.append(error)

    threads = []
    with suppress(RuntimeError):  # the process may start no more threads
        for _ in range(min(_MOST_THREADS, len(paths) // _FILES_PER_THREAD)):
            thread = threading.Thread(target=wait_for_remaining, daemon=True)
            thread.start()
            threads.append(thread)
    wait_for_remaining()
    for thread in threads:
        thread.join()
    if failures:
        raise failures[0]
