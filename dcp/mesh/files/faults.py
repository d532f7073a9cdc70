"""What is wrong with a mesh file, and the one place where the file's name is put in front of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dcp import runtime
from dcp.errors import InputError

_MEMORY_PER_BYTE = 16
"""Reading takes about ten times a file's size in memory, and a solve far more."""
SAVE_AGAIN = "It may be damaged or cut short: save or copy it again."
"""The cure for a file that a library fails on."""


class Fault(Exception):
    """What is wrong with a mesh file, and the cure. `blaming` turns it into an InputError that names the file."""


def damaged(cause: str) -> Fault:
    """Return the fault of a file that breaks its own format."""
    return Fault(f"the file is damaged or cut short: {cause}. Save or copy it again.")


def check_size(size: int, what: str) -> None:
    """Refuse `size` bytes of mesh data if they could not be read, let alone solved on, in this machine's memory."""
    limit = runtime.memory_bytes() // _MEMORY_PER_BYTE
    if size > limit:
        raise Fault(
            f"{what} is too large: {size // 10**6:,} MB, where this machine's memory allows {limit // 10**6:,} MB. "
            "Use a coarser mesh, or a machine with more memory."
        )


def check_file(path: Path, what: str = "the file") -> None:
    """Refuse what is missing, empty, too large, or no ordinary file: reading a pipe would never end."""
    if not path.exists():
        raise Fault("there is no such file. Check the path.")
    if not path.is_file():
        raise Fault(f"{what} is not an ordinary file. Name the mesh file itself.")
    if path.stat().st_size == 0:
        raise Fault(f"{what} is empty. Save the mesh again.")
    check_size(path.stat().st_size, what)
    path.open("rb").close()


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
        raise InputError(f"{path}: {damaged(str(error))}") from error
