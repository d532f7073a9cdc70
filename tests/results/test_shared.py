"""A folder that not every rank sees."""

import os
from pathlib import Path

import numpy as np
from mpi4py import MPI

import dcp
from dcp.results.storage.checkpoint import read_checkpoint, write_checkpoint
from dcp.results.storage.files import check_shared
from support import on_ranks


def refusals(place):
    """Try each use of a folder, first on a shared disk, and then with rank 1 blind to it."""
    comm, place, messages = MPI.COMM_WORLD, Path(place), []
    uses = [
        lambda: check_shared(comm, place / "results" / "new"),
        lambda: write_checkpoint(comm, place / "run", len(messages), {}, {"rows": np.zeros(1)}),
        lambda: read_checkpoint(comm, place / "run"),
    ]
    for use in uses:
        use()
    if comm.rank == 1:
        os.path.isdir = lambda _: False
    for use in uses:
        try:
            use()
        except dcp.InputError as error:
            messages.append(str(error))
    return comm.allgather(messages)


def test_every_rank_refuses_and_nothing_is_left(tmp_path):
    first, second = on_ranks(2, refusals, str(tmp_path))
    assert first == second and len(first) == 3
    assert first[0].startswith(f"{tmp_path / 'results' / 'new'}: rank 1, on ")
    assert all("does not see this folder" in message for message in first)
    assert os.listdir(tmp_path) == ["run"] and os.listdir(tmp_path / "run") == ["level-0"]
