"""The small collective operations, on few ranks and on as many as make them take the ways that scale."""

import tracemalloc

import numpy as np
import pytest

from dcp import parallel
from dcp.errors import InputError
from support import on_ranks


def check_reductions(comm):
    generator = np.random.default_rng(0)
    shares = generator.normal(size=(comm.size, 7, 300)) * 10.0 ** generator.integers(-8, 8, (comm.size, 7, 300))
    own = shares[comm.rank]
    sums = parallel.totals(comm, own.T)
    assert len(set(comm.allgather(sums.tobytes()))) == 1
    assert np.all(np.abs(sums.T - shares.sum(axis=0)) <= 1e-15 * np.abs(shares).sum(axis=0))
    assert np.array_equal(parallel.maxima(comm, own), shares.max(axis=0))
    assert np.array_equal(parallel.minima(comm, own), shares.min(axis=0))
    assert parallel.totals(comm, np.array([2**60 + 1])).tolist() == [comm.size * (2**60 + 1)]
    assert parallel.totals(comm, np.empty((0, 3))).shape == (0, 3)
    assert (parallel.largest(comm, []), parallel.smallest(comm, [])) == (-np.inf, np.inf)
    zero = parallel.largest(comm, -0.0 if comm.rank % 2 else 0.0)
    assert len(set(comm.allgather(repr(zero)))) == 1
    for spoiled in range(comm.size):
        values = np.array([np.nan if comm.rank == spoiled else 1.0, 2.0])
        for reduce in (parallel.total, parallel.largest, parallel.smallest):
            assert np.isnan(reduce(comm, values))
        for reduce in (parallel.totals, parallel.maxima, parallel.minima):
            assert np.isnan(reduce(comm, values)).tolist() == [True, False]


def check_choices(comm):
    assert parallel.first(comm, np.full((comm.rank // 2, 2), comm.rank)).tolist() == [2, 2]
    assert parallel.first(comm, np.empty((0, 2))) is None
    assert parallel.combined(comm, [comm.rank], list.__add__) == list(range(comm.size))
    with pytest.raises(InputError, match="on rank 1"), parallel.collectively(comm):
        if comm.rank:
            raise InputError(f"on rank {comm.rank}")


def check_delivery(comm):
    """Rank 0 sends nothing, and the last rank gets nothing."""
    destinations = [np.random.default_rng(rank).integers(comm.size - 1, size=9 * rank) for rank in range(comm.size)]
    rows = [100 * rank + np.arange(18 * rank).reshape(-1, 2) for rank in range(comm.size)]
    delivery = parallel.Delivery(comm, destinations[comm.rank])
    arrived = delivery.send(rows[comm.rank])
    assert np.array_equal(arrived, np.concatenate(rows)[np.concatenate(destinations) == comm.rank])
    assert np.array_equal(delivery.reply(arrived[:, 0] / 2), rows[comm.rank][:, 0] / 2)


def copies_in_a_sum():
    """Check all operations on 3 ranks and on all. Return the memory that `totals` takes, in copies of its array."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    three = world.Split(0 if world.rank < 3 else MPI.UNDEFINED)
    for comm in filter(None, (three, world)):
        check_reductions(comm)
        check_choices(comm)
        check_delivery(comm)
    values = np.ones(100_000)
    tracemalloc.start()
    parallel.totals(world, values)
    return world.allreduce(tracemalloc.get_traced_memory()[1], max) / values.nbytes


def test_all_ranks_get_the_same_bits_and_hold_one_copy():
    assert on_ranks(parallel.FEW_RANKS + 1, copies_in_a_sum) < 1.1
