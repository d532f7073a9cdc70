"""Reading a problem's mesh file on several ranks: in shares where the format allows it, and else on rank 0."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from dcp.errors import InputError, recorded_warnings, unrecorded_warnings, warn
from dcp.mesh.arrays import MeshArrays
from dcp.mesh.checks.cell_checks import check_arrays, check_shares
from dcp.mesh.checks.limits import available_memory, left_for_root
from dcp.mesh.files import read_mesh_file
from dcp.mesh.files.building.shares import assemble_shares
from dcp.mesh.files.faults import Room, blaming, reading_within
from dcp.mesh.files.xdmf.reader import SUFFIXES
from dcp.mesh.files.xdmf.shares import read_shares
from dcp.parallel import Comm, collectively

_CONVERT = "Convert it to XDMF with HDF5 data, of which each rank reads a share."


def read_mesh(comm: Comm, path: Path, tags: Path | None = None, *, run_geo: bool = False) -> MeshArrays:
    """Return this rank's share of the mesh in a file. All ranks get the same groups, warnings and errors.

    Args:
        tags: A second XDMF or VTK file, with groups for the first.
        run_geo: Allow a .geo file, which can run any command.
    """
    if comm.size == 1 or path.suffix.lower() not in SUFFIXES:
        return _read_on_root(comm, path, tags, run_geo, _CONVERT)
    memory, _ = available_memory(comm)
    try:
        with _held_warnings() as messages:
            contents = read_shares(comm, path, tags, memory)
    except InputError as obstacle:
        reason = str(obstacle).removeprefix(f"{path}: ")
        advice = f"The ranks cannot each read a share: {reason}"
    else:
        for message in comm.bcast(messages):
            warn(message)
        source = path if tags is None else f"{path} with {tags}"
        with blaming(source):
            arrays = assemble_shares(comm, contents)
        del contents
        check_shares(comm, arrays)
        return arrays
    return _read_on_root(comm, path, tags, run_geo, advice)


@contextmanager
def _held_warnings() -> Iterator[list[str]]:
    """Collect warnings without issuing them. A filter may turn one into an exception, which all ranks must raise."""
    with unrecorded_warnings(), recorded_warnings() as messages:
        yield messages


def _read_on_root(comm: Comm, path: Path, tags: Path | None, run_geo: bool, advice: str) -> MeshArrays:
    """Read the whole mesh on rank 0, and give the others an empty share.

    Args:
        advice: What the refusal of a mesh that is too large for rank 0 tells the user to do.
    """
    room = None
    if comm.size > 1:
        size, limit = left_for_root(comm)
        room = Room(size, limit.name, f"{advice} Or start fewer ranks on its machine, or refine a coarser mesh in dcp.")
    arrays = None
    failure = None
    with _held_warnings() as messages, reading_within(room):
        if comm.rank == 0:
            try:
                arrays = read_mesh_file(path, tags=tags, run_geo=run_geo)
                check_arrays(arrays)
            except (InputError, OSError) as error:
                failure = error
    for message in comm.bcast(messages):
        warn(message)
    with collectively(comm):
        if failure is not None:
            raise failure
    if arrays is None:
        return comm.bcast(None)
    comm.bcast(_without_rows(arrays))
    return arrays


def _without_rows(arrays: MeshArrays) -> MeshArrays:
    """Return an empty share of a mesh: its kind of cell and its groups, but no points and no cells."""
    labels = None if arrays.labels is None else arrays.labels[:0]
    return replace(arrays, points=arrays.points[:0], cells=arrays.cells[:0], labels=labels)
