"""Starting MPI with a transport that works, where the MPI is a generic MPICH that has both UCX and libfabric.

conda-forge's MPICH and the wheel's are such builds. With UCX, their default, PETSc's exchanges hang between hosts.
Any other MPI was built for its site, and is left as it is. So is whatever the user has chosen.
"""

import importlib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from dcp.errors import warn

_TRANSPORT = ("MPIR_CVAR_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD", "MPICH_CH4_NETMOD")
"""MPICH reads its choice of transport from any of these."""
_PROVIDER = ("FI_PROVIDER", "MPIR_CVAR_OFI_USE_PROVIDER")
_UCX_CHOICES = ("UCX_TLS", "UCX_NET_DEVICES")


def on_one_host(environment: Mapping[str, str]) -> bool:
    """Tell whether a launcher's variables show that all its ranks are on this host. All ranks get the same answer."""
    if "MPI_LOCALNRANKS" in environment:  # MPICH's mpirun, which may run within a step of Slurm
        return environment["MPI_LOCALNRANKS"] == environment.get("PMI_SIZE")
    return environment.get("SLURM_STEP_NUM_NODES") == "1"


def transport_settings(environment: Mapping[str, str], one_host: bool) -> dict[str, str]:
    """Return the variables that a generic MPICH needs besides those of the user's `environment`.

    Args:
        one_host: Whether all the job's ranks are on this host.
    """
    transport = next((environment[name].lower() for name in _TRANSPORT if environment.get(name)), None)
    chose_provider = any(name in environment for name in _PROVIDER)
    chose_ucx = any(name in environment for name in _UCX_CHOICES)
    settings = {}
    if transport is None and not one_host and (chose_provider or not chose_ucx):
        transport = "ofi"
        settings["MPIR_CVAR_CH4_NETMOD"] = transport
    if transport == "ofi":
        if not chose_provider:
            # MPICH would prefer `sockets` to `tcp`, though it is older and slower. InfiniBand stays allowed.
            settings["FI_PROVIDER"] = "^sockets"
    elif one_host and not chose_ucx:
        # One host needs no network, and UCX does not start if it finds an RDMA device that it cannot use.
        settings["UCX_TLS"] = "self,sm,tcp"
    return settings


def choose_transport_at_start() -> None:
    """Set the variables for a job across hosts as Python starts, before any program can start MPI.

    scripts/dcp-transport.pth calls this in the environments that `make install` and the images build, whose MPICH is
    known to be generic. It serves the programs that import mpi4py or DOLFINx before they first solve.
    """
    if not on_one_host(os.environ):
        os.environ.update(transport_settings(os.environ, one_host=False))


def is_generic_mpich() -> bool:
    """Tell whether mpi4py's MPI is an MPICH with both transports. MPI need not have started."""
    from mpi4py import MPI

    device = re.search(r"^MPICH Device:(.*)$", MPI.Get_library_version(), re.MULTILINE)
    return device is not None and "ucx" in device[1] and "ofi" in device[1]


def warn_of_default_transport() -> None:
    """Warn on rank 0 that a job across hosts may hang, if its program has started MPI and chosen no transport."""
    from mpi4py import MPI

    if not MPI.Is_initialized() or not is_generic_mpich():
        return
    needs_ofi = "MPIR_CVAR_CH4_NETMOD" in transport_settings(os.environ, one_host=False)
    if needs_ofi and MPI.COMM_WORLD.rank == 0:
        warn(
            "this program has started MPI before dcp could choose its transport, and across hosts MPICH's default "
            "may hang. Set MPIR_CVAR_CH4_NETMOD=ofi for the job."
        )


def start_mpi(one_host: bool) -> None:
    """Start MPI as importing `mpi4py.MPI` would, unless the program has seen to that itself."""
    mpi4py = importlib.import_module("mpi4py")
    if "mpi4py.MPI" in sys.modules or not mpi4py.rc.initialize:
        return
    mpi4py.rc.initialize = False
    if mpi4py.rc.finalize is None:
        mpi4py.rc.finalize = True
    from mpi4py import MPI

    if MPI.Is_initialized():
        return
    level = MPI.THREAD_SINGLE
    if mpi4py.rc.threads:
        level = getattr(MPI, f"THREAD_{mpi4py.rc.thread_level.upper()}")
    settings = {}
    if is_generic_mpich():
        settings = transport_settings(os.environ, one_host)
    with _variables(settings):
        MPI.Init_thread(level)


@contextmanager
def _variables(settings: Mapping[str, str]) -> Iterator[None]:
    """Set variables for the block only. A job that this process starts later would take them for the user's."""
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]


def avoid_hanging_exchange() -> None:
    """Have PETSc find each rank's partners in the way that hangs least over UCX, unless the user has chosen one.

    This serves a job across hosts that runs on UCX after all: by the user's choice, or as MPI had started before dcp.
    """
    from petsc4py import PETSc

    options = PETSc.Options()
    if is_generic_mpich() and not options.hasName("build_twosided"):
        options.setValue("build_twosided", "ibarrier")
        options.getString("build_twosided")  # or PETSc would call it unused, in a job that ends before it solves
