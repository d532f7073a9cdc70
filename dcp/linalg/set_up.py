"""Setting up a PETSc solver while Python's other threads run, so that the progress line's clock goes on.

petsc4py holds the interpreter's lock during each call, and a factorisation can take an hour. ctypes releases the lock.
"""

import ctypes
import gc

from petsc4py import PETSc

_PETSC = ctypes.CDLL(PETSc.__file__)
"""petsc4py's extension module, through which the PETSc that it is linked with is found."""


class _Failure(PETSc.Error):
    """PETSc's error with its cause, which petsc4py adds only in its own calls."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        general, specific = ctypes.c_char_p(), ctypes.c_char_p()
        _PETSC.PetscErrorMessage(code, ctypes.byref(general), ctypes.byref(specific))
        self.cause = (specific.value or general.value or b"").decode(errors="replace").strip()

    def __str__(self) -> str:
        return self.cause or super().__str__()


def set_up(ksp: PETSc.KSP) -> None:
    """Do what `ksp.setUp()` does."""
    if not hasattr(_PETSC, "KSPSetUp"):
        ksp.setUp()
        return
    collecting = gc.isenabled()
    gc.disable()  # or another thread might destroy a PETSc object meanwhile, and PETSc is not thread-safe
    try:
        code = _PETSC.KSPSetUp(ctypes.c_void_p(ksp.handle))
    finally:
        if collecting:
            gc.enable()
    if code:
        raise _Failure(code)
