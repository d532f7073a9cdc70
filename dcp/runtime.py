"""Loading DOLFINx, PETSc and MPI, in the one order that works, and what the machine offers."""

import functools
import importlib
import importlib.util
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from dcp.errors import InputError

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
NO_DOLFINX = (
    "solving needs DOLFINx 0.11, which is not installed. On Linux x86-64, run "
    "`pip install '.[binary]'` in dcp's source folder; elsewhere install dcp beside conda's or Spack's DOLFINx."
)


def launcher_rank() -> int | None:
    """Return this process's rank as the MPI launcher states it, without starting MPI; None without a launcher."""
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), None)


def limit_threads() -> None:
    """Give BLAS one thread a process, unless the user chose a number. It acts on libraries not yet loaded."""
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


@functools.cache
def load_dolfinx() -> None:
    """Import DOLFINx. Everything that needs it calls this first."""
    if launcher_rank() is not None:
        limit_threads()
    if importlib.util.find_spec("dolfinx") is None:
        raise InputError(NO_DOLFINX)
    if importlib.util.find_spec("dolfinx_solver") is not None:
        if "mpi4py.MPI" not in sys.modules:
            os.environ.setdefault("UCX_TLS", "self,sm,tcp")  # the wheel's MPICH fails on an unusable RDMA device
        importlib.import_module("dolfinx_solver")
    handler = signal.getsignal(signal.SIGTERM)
    version = importlib.import_module("dolfinx").__version__
    importlib.import_module("petsc4py.PETSc")
    if callable(handler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)  # PETSc has put its own in, which aborts
    if not version.startswith("0.11."):
        raise InputError(f"dcp needs DOLFINx 0.11, and this environment has {version}.")


def launched_world() -> Any:
    """Start MPI under a launcher, and return a copy of its world."""
    load_dolfinx()
    from mpi4py import MPI

    started = next((int(os.environ[name]) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE") if name in os.environ), 1)
    if started > MPI.COMM_WORLD.size:
        raise InputError(
            "this launcher belongs to another MPI than DOLFINx's, so each rank would solve alone. "
            "Use the mpirun that lies beside the dcp command."
        )
    return MPI.COMM_WORLD.Dup()


def cache_folder() -> Path:
    """Return the folder of compiled forms."""
    if chosen := os.environ.get("DCP_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dcp"


def memory_bytes() -> int:
    """Return this machine's memory, or the container's limit if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def versions() -> dict[str, str]:
    """Return the versions of dcp and of the libraries that decide its numbers."""
    load_dolfinx()
    from mpi4py import MPI
    from petsc4py import PETSc

    modules = ("dcp", "dolfinx", "ufl", "basix", "ffcx", "numpy", "scipy", "mpi4py")
    vendor, release = MPI.get_vendor()
    return {
        **{name: importlib.import_module(name).__version__ for name in modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "python": ".".join(map(str, sys.version_info[:3])),
    }
