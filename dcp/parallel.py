"""Small collective operations. Every rank of the communicator must call each of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from dcp.errors import DcpError

if TYPE_CHECKING:  # importing it would start MPI
    from mpi4py import MPI

type Comm = MPI.Comm
type Array = NDArray[Any]


class _Alone:
    """A communicator of one process, for where MPI need not be installed."""

    rank, size = 0, 1

    def bcast(self, value: Any) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    gather = allgather

    def Allgather(self, value: Array, into: Array) -> None:
        into[:] = value


ALONE = cast("Comm", _Alone())


def _gathered(comm: Comm, value: float) -> Array:
    """Return every rank's value. Reducing these in rank order gives all ranks the same bits, and keeps a NaN."""
    values = np.empty(comm.size)
    comm.Allgather(np.array([value], dtype=float), values)
    return values


def total(comm: Comm, values: Any) -> float:
    """Return the sum of all ranks' values."""
    return float(_gathered(comm, np.sum(values)).sum())


def totals(comm: Comm, values: Array) -> Array:
    """Return the sum of all ranks' small arrays, entry by entry."""
    if comm.size == 1:
        return values
    shares = np.empty((comm.size, *values.shape), dtype=values.dtype)
    comm.Allgather(np.ascontiguousarray(values), shares)
    return shares.sum(axis=0)


def largest(comm: Comm, values: Any) -> float:
    """Return the largest of all ranks' values; -inf if there are none, and NaN if one is."""
    return float(_gathered(comm, np.max(np.asarray(values, dtype=float), initial=-np.inf)).max())


def smallest(comm: Comm, values: Any) -> float:
    """Return the smallest of all ranks' values; inf if there are none, and NaN if one is."""
    return -largest(comm, -np.asarray(values, dtype=float))


def anywhere(comm: Comm, flags: Any) -> bool:
    """Tell whether any flag on any rank is set."""
    return total(comm, np.any(flags)) > 0


def first(comm: Comm, rows: Array) -> Array | None:
    """Return the first row of the first rank that has any."""
    if not anywhere(comm, len(rows)):
        return None
    return next(share[0] for share in comm.allgather(rows[:1]) if len(share))


def offsets(comm: Comm, count: int) -> Array:
    """Return where each rank's rows start, and where the last one's end."""
    return np.cumsum([0, *_gathered(comm, count).astype(np.int64)])


def share(comm: Comm, count: int) -> range:
    """Return this rank's part of `range(count)`."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise on every rank a `DcpError` or `OSError` that the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except (DcpError, OSError) as error:
        failure = error
    if anywhere(comm, failure is not None):
        raise next(error for error in comm.allgather(failure) if error is not None)


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its error."""
    with collectively(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def fetch_rows(comm: Comm, rows: Array, wanted: Array) -> Array:
    """Return the rows numbered `wanted` of the table that all ranks' `rows` make up in rank order."""
    wanted = np.asarray(wanted, dtype=np.int64)
    if comm.size == 1:
        return rows.take(wanted, axis=0)
    starts = offsets(comm, len(rows))
    unique, inverse = np.unique(wanted, return_inverse=True)
    asked = np.diff(np.searchsorted(unique, starts))
    owed = np.array(comm.alltoall(asked.tolist()))
    requests = np.empty(owed.sum(), dtype=np.int64)
    comm.Alltoallv([unique, asked], [requests, owed])
    width = int(np.prod(rows.shape[1:]))
    answers = np.empty((len(unique), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows[requests - starts[comm.rank]]), owed * width], [answers, asked * width])
    return answers[inverse.reshape(wanted.shape)]
