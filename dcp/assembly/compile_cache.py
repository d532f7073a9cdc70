"""Compiling forms into a cache that no killed or concurrent job can block.

Each form has a folder of its own. It is compiled under another name and then renamed, so a folder that exists is whole.
"""

import contextlib
import os
import shlex
import shutil
import sys
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import basix
import ffcx
import ffcx.naming
import ffcx.options
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import EntityMap
from mpi4py import MPI

from dcp.errors import InputError
from dcp.forms.equation import Expr
from dcp.parallel import Array, Comm, anywhere, collectively
from dcp.runtime import cache_folder

_COMPILER_OPTIONS = {
    "scalar_type": np.float64,
    "table_rtol": 1e-13,  # FFCx's defaults round tabulated basis functions to six digits where they are near 0 or ±1
    "table_atol": 1e-13,
    "language": "C",  # these three are FFCx's defaults, which a user's option file must not change
    "part": "full",
    "sum_factorization": False,
}
_ABANDONED_AFTER = 24 * 3600
_seconds = 0.0


def seconds_compiling() -> float:
    """Return how long this process has compiled, or waited for another rank to."""
    return _seconds


class Constant(fem.Constant):
    """A constant whose repr sorts as its count does.

    UFL orders a sum's constants by their repr, so a form would compile anew when their count passes 9, 99, and so on.
    """

    def __init__(self, mesh: Any, value: Any) -> None:
        super().__init__(mesh, np.asarray(value, dtype=np.float64))
        self._repr = f"Constant({self.count():020})"


def compile_form(comm: Comm, form: ufl.Form, entity_maps: Sequence[EntityMap] = ()) -> fem.Form:
    """Return the form ready to assemble. It is compiled unless the cache has it."""
    options = _ensure_compiled(comm, form)
    return fem.form(
        form,
        form_compiler_options=dict(_COMPILER_OPTIONS),
        jit_options=options,
        jit_comm=MPI.COMM_SELF,
        entity_maps=list(entity_maps),
    )


def compile_expression(comm: Comm, expression: Expr, points: Array) -> fem.Expression:
    """Return the expression ready to evaluate at these points of the reference cell."""
    options = _ensure_compiled(comm, (expression, points))
    return fem.Expression(expression, points, MPI.COMM_SELF, dict(_COMPILER_OPTIONS), options, np.float64)


def _ensure_compiled(comm: Comm, item: Any) -> dict[str, Any]:
    """Compile on rank 0, and then on the ranks that don't share its disk. Return DOLFINx's JIT options."""
    global _seconds
    flags = ["-w", *shlex.split(os.environ.get("DCP_CFLAGS", "-O2 -g0"))]  # generated code has unused variables
    with collectively(comm):
        chosen = _chosen_options()
    build = (
        flags,
        chosen,
        basix.__version__,
        ufl.__version__,
        sysconfig.get_config_var("SOABI"),
        sys.version,
    )
    name = ffcx.naming.compute_signature([item], repr(build))
    folder = cache_folder() / name
    if (shipped := os.environ.get("DCP_PRECOMPILED_DIR")) and _is_whole(Path(shipped, name)):
        folder = Path(shipped, name).absolute()
    options = {"cache_dir": folder, "cffi_extra_compile_args": flags}
    if anywhere(comm, not _is_whole(folder)):
        start = time.perf_counter()
        for turn in (comm.rank == 0, comm.rank > 0):
            with collectively(comm):
                if turn and not _is_whole(folder):
                    _compile(item, folder, options)
        _seconds += time.perf_counter() - start
    return options


def _chosen_options() -> dict[str, Any]:
    """Return the options that decide the compiled code and are not at their defaults, the option files' included."""
    try:
        options, jit_options = ffcx.options.get_options(_COMPILER_OPTIONS), jit.get_options()
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"ffcx_options.json or dolfinx_jit_options.json cannot be read: {error}. Mend or remove it. "
            "It lies in the working directory, in ~/.config/ffcx or in ~/.config/dolfinx."
        ) from None
    options |= {key: jit_options[key] for key in ("cffi_debug", "cffi_libraries")}
    usual = {key: entry[1] for key, entry in ffcx.options.FFCX_DEFAULT_OPTIONS.items()}
    usual |= {key: entry[0] for key, entry in jit.DOLFINX_DEFAULT_JIT_OPTIONS.items()}
    return {key: value for key, value in options.items() if key not in usual or repr(value) != repr(usual[key])}


def _is_whole(folder: Path) -> bool:
    try:
        names = os.listdir(folder)
    except OSError:
        return False
    return sum(name.endswith((".c", ".c.cached", ".so")) for name in names) == 3


def _compile(item: Any, folder: Path, options: dict[str, Any]) -> None:
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        _sweep(folder.parent)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
    except OSError as error:
        raise InputError(
            f"cannot write compiled forms to {folder.parent}: {error.strerror}. Set DCP_CACHE_DIR to a writable folder."
        ) from None
    try:
        try:
            jit.ffcx_jit(MPI.COMM_SELF, item, dict(_COMPILER_OPTIONS), {**options, "cache_dir": draft})
        except Exception as error:
            if not isinstance(error, OSError) and type(error).__name__ != "VerificationError":
                raise
            raise InputError(f"a form could not be compiled: {error}. `dcp doctor` checks the compiler.") from None
        for leftover in draft.glob("*.o"):
            leftover.unlink()
        draft.chmod(0o755)
        if folder.exists() and not _is_whole(folder):
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # another job was faster
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _sweep(cache: Path) -> None:
    """Remove what killed compilations have left."""
    for draft in cache.glob("draft-*"):
        with contextlib.suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(draft)
