"""The files that a run reads, which replacing a result folder must not delete."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from dcp.errors import InputError


def check_inputs_survive(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse to replace a folder if that would delete a file which the run reads.

    The folder's own problem.toml is no obstacle, as the new result has the same problem in its place.

    Args:
        inputs: The files and folders that the run reads. The files that those include are protected too.
    """
    real = Path(os.path.realpath(folder))
    if not real.is_dir():
        return
    for file in _with_included(inputs):
        for place in _places(file):
            if place != real / "problem.toml" and _lies_in(place, real):
                raise InputError(
                    f"{folder} is not replaced, as that would delete {os.path.relpath(place)}, which this run reads. "
                    "Choose another folder for the result, or move the input."
                )


def _with_included(files: Iterable[Path]) -> Iterator[Path]:
    """Yield each file, and those that it names: a deck's includes, an XDMF file's HDF5 data, a .pvtu's pieces."""
    from dcp.mesh.files import input_files

    for file in dict.fromkeys(files):
        yield file
        with contextlib.suppress(InputError, OSError):  # reading the file for the solve reports that
            yield from input_files(file)


def _places(file: Path) -> Iterator[Path]:
    """Yield where a file really is, and where each link on its path is. All of them are needed to read it again."""
    yield Path(os.path.realpath(file))
    for step in (file.absolute(), *file.absolute().parents):
        if os.path.islink(step):
            yield Path(os.path.realpath(step.parent), step.name)


def _lies_in(place: Path, folder: Path) -> bool:
    """Tell whether a path is a folder or lies below it, by whatever name the file system knows that folder."""
    if not os.path.lexists(place):
        return False
    return any(not os.path.islink(each) and each.samefile(folder) for each in (place, *place.parents))
