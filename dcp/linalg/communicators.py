"""Keeping within MPI's supply of communicators. MPICH has 2,048 a process, and DOLFINx aborts when they run out.

DOLFINx duplicates communicators for its objects: about five for a mesh or a submesh, one for a function space, and on
several ranks two for a function. So a result that holds its functions holds tens or hundreds of them, and MUMPS takes
five for a factorisation. Before dcp makes such objects it calls `make_room`, which has the finished results turn
into plain arrays if the supply is low.
"""

import contextlib
import gc
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol
from weakref import WeakValueDictionary

from mpi4py import MPI

from dcp.errors import DcpError, InputError, unrecorded_warnings
from dcp.parallel import Comm, anywhere

LEAST_FREE = 128
"""Enough for all that a solve makes between two calls of `make_room`, with its factorisations and multigrid."""
AMPLE = 256
"""Asked for as a run starts, so that the user's own program finds some communicators free after it."""
_FOR_SETTING_ASIDE = 32
"""Setting a result aside makes its grids, and so a few short-lived spaces and submeshes."""


class Holder(Protocol):
    """A finished result's fields, which can do without their DOLFINx objects."""

    def set_aside(self) -> None:
        """Keep the fields as plain arrays, and drop the DOLFINx objects. This is collective."""


class _Group:
    """Some processes that solve together, and their results that hold communicators."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm.Dup()
        self.holders: WeakValueDictionary[int, Holder] = WeakValueDictionary()
        """The results that may be set aside, by a number that is the same on all ranks."""
        self.numbers = itertools.count()
        self.subsets: dict[tuple[int, ...], Comm] = {}
        """The communicators that `subset` has made, by their ranks."""

    def set_all_aside(self) -> None:
        """Set the holders aside. One that only some ranks have kept stays, as all must take part."""
        holders = dict(self.holders)
        everywhere = self.comm.allreduce(set(holders), op=MPI.BAND)
        for number in sorted(everywhere):
            with contextlib.suppress(DcpError):  # it is no fault of the run that needs the room
                holders[number].set_aside()
            del self.holders[number]


_groups: list[_Group] = []
_undisturbed: ContextVar[bool] = ContextVar("undisturbed", default=False)


def _group_of(comm: Comm) -> _Group:
    """Return the group of a communicator's ranks. Making it, at the first call, is collective."""
    for group in _groups:
        if group.comm.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return group
    _groups.append(_Group(comm))
    return _groups[-1]


def lasting_communicator(comm: Comm) -> Comm:
    """Return a communicator of the same ranks that is never freed, as a mesh's own is. This is collective."""
    return _group_of(comm).comm


def subset(comm: Comm, ranks: tuple[int, ...]) -> Comm:
    """Return a communicator of some of the ranks, and MPI's null on the others. This is collective.

    It is made once and never freed, so ask for only a few different ones.

    Args:
        ranks: Their numbers in `comm`, ascending. All ranks must give the same.
    """
    group = _group_of(comm)
    if ranks not in group.subsets:
        colour = 0 if comm.rank in ranks else MPI.UNDEFINED
        group.subsets[ranks] = group.comm.Split(colour)
    return group.subsets[ranks]


def offer_to_set_aside(comm: Comm, holder: Holder) -> None:
    """Let `make_room` set a holder aside, once, as no solve needs it any more. Every rank must call this.

    Args:
        comm: The ranks that share the holder.
        holder: Only a weak reference to it is kept.
    """
    group = _group_of(comm)
    group.holders[next(group.numbers)] = holder


@contextmanager
def undisturbed() -> Iterator[None]:
    """Set no holder aside during the block, which reads one, and makes only a few short-lived objects."""
    token = _undisturbed.set(True)
    try:
        yield
    finally:
        _undisturbed.reset(token)


def make_room(comm: Comm, wanted: int = LEAST_FREE) -> None:
    """See that some more DOLFINx objects can be made, or raise `InputError`. Every rank must call this.

    Args:
        wanted: With fewer free communicators than this, results are set aside. The error needs fewer than `LEAST_FREE`.
    """
    if _undisturbed.get():
        return
    if not are_free(comm, wanted):
        gc.collect()
        if not are_free(comm, wanted) and are_free(comm, _FOR_SETTING_ASIDE):
            _set_all_aside(comm)
        if not are_free(comm, LEAST_FREE):
            raise InputError(
                "MPI is running out of communicators, of which MPICH has 2,048. Each mesh takes about five, and so "
                "does each control that is a field on a region; each field from a file or callable takes up to three. "
                "Use fewer of these, as about 250 fit, or make the controls constant. A Python program should keep "
                "results or arrays, and not their functions or meshes."
            )
    _group_of(comm)  # it takes a communicator itself, so make it while there is room


def _set_all_aside(comm: Comm) -> None:
    """Set aside the results of these ranks, and those that each of them has solved alone."""
    with undisturbed(), unrecorded_warnings():
        _group_of(comm).set_all_aside()
        _group_of(MPI.COMM_SELF).set_all_aside()
    gc.collect()


def are_free(comm: Comm, count: int) -> bool:
    """Tell whether every rank can make so many more communicators."""
    return not anywhere(comm, free_communicators(count) < count)


def free_communicators(most: int) -> int:
    """Return how many communicators this process can still make, counting up to `most`. Only trying tells."""
    handler = MPI.COMM_SELF.Get_errhandler()
    MPI.COMM_SELF.Set_errhandler(MPI.ERRORS_RETURN)
    made: list[Comm] = []
    try:
        with contextlib.suppress(MPI.Exception):
            while len(made) < most:
                made.append(MPI.COMM_SELF.Dup())
        return len(made)
    finally:
        for each in made:
            each.Free()
        MPI.COMM_SELF.Set_errhandler(handler)
        handler.Free()
