"""What is wrong with a mesh file, and the one place where the file's name is put in front of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from dcp import runtime
from dcp.errors import InputError

_MEMORY_PER_BYTE = 16
"""Reading takes about ten times a file's size in memory, and a solve far more."""
EXPORT_AGAIN = "Check that it opens in the program that wrote it, and export the mesh again."
"""The cure for a file that cannot be read, where nothing shows that it is damaged."""
_LONGEST_QUOTE = 72
"""The most letters of a file that a message shows."""
_GIT_LFS = b"version https://git-lfs"
_GZIP = b"\x1f\x8b"


class Fault(Exception):
    """What is wrong with a mesh file, and the cure. `blaming` turns it into an InputError that names the file."""


def damaged(cause: str) -> Fault:
    """Return the fault of a file that ends too early, or holds less or more than it announces.

    It is not for what dcp merely does not understand, as that may be in a sound file.
    """
    return Fault(f"the file is damaged or cut short: {cause}. Save or copy it again.")


def quoted(text: str) -> str:
    """Return a piece of a file as a message shows it: in quotes, on one line, and short."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:200]).strip()
    if len(shown) > _LONGEST_QUOTE:
        shown = shown[:_LONGEST_QUOTE] + "..."
    return f'"{shown}"'


class Room(NamedTuple):
    """The memory that rank 0 has left for reading a file alone, beside the other ranks."""

    size: int
    """In bytes."""
    limit: str
    """What limits it, such as "the machine"."""
    cure: str


_room: ContextVar[Room | None] = ContextVar("room", default=None)


@contextmanager
def reading_within(room: Room | None) -> Iterator[None]:
    """Have the block refuse a mesh that does not fit into `room`, if there is one."""
    token = _room.set(room)
    try:
        yield
    finally:
        _room.reset(token)


def check_room(need: int, what: str) -> None:
    """Refuse data that take more memory than the enclosing `reading_within` has given, if there is one.

    Args:
        need: The bytes that reading takes.
        what: The subject of the refusal, such as "the mesh".
    """
    room = _room.get()
    if room is not None and need > room.size:
        raise Fault(
            f"{what} is too large for rank 0, which reads it alone: that takes about {need // 10**6:,} MB, and "
            f"{room.limit} leaves it {room.size // 10**6:,} MB. {room.cure}"
        )


def check_size(size: int, what: str) -> None:
    """Refuse mesh data that could not be read, let alone solved on, in this machine's memory.

    Args:
        size: The bytes of the data themselves.
        what: The subject of the refusal, such as "the file".
    """
    check_room(size * _MEMORY_PER_BYTE, what)
    limit = runtime.memory_bytes() // _MEMORY_PER_BYTE
    if size > limit:
        raise Fault(
            f"{what} is too large: {size // 10**6:,} MB, where this machine's memory allows {limit // 10**6:,} MB. "
            "Use a coarser mesh, or a machine with more memory."
        )


def check_file(path: Path, what: str = "the file") -> None:
    """Refuse a file that is missing, empty, too large, or no ordinary file: reading a pipe would never end.

    Args:
        what: The subject of the refusal.
    """
    if not path.exists():
        raise Fault("there is no such file. Check the path.")
    if not path.is_file():
        raise Fault(f"{what} is not an ordinary file. Name the mesh file itself.")
    if path.stat().st_size == 0:
        raise Fault(f"{what} is empty. Save the mesh again.")
    check_size(path.stat().st_size, what)
    with path.open("rb") as file:
        start = file.read(len(_GIT_LFS))
    if start == _GIT_LFS:
        raise Fault(f"{what} is only a pointer of Git LFS. Fetch the data that it stands for.")
    if start.startswith(_GZIP):
        raise Fault(f"{what} is compressed with gzip. Unpack it, and name the file that comes out.")


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong in reading `path` into an InputError that names it."""
    try:
        yield
    except Fault as fault:
        raise InputError(f"{path}: {fault}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path and its permissions.") from None
    except MemoryError:
        raise InputError(f"{path}: memory ran out while reading it. Use a coarser mesh.") from None
    except (ValueError, LookupError, OverflowError) as error:
        raise InputError(f"{path}: dcp could not read it ({error}). {EXPORT_AGAIN}") from error
