"""Setting up a PETSc solver while Python's other threads run, so that the progress line's clock goes on.

petsc4py holds the interpreter's lock during each call, and a factorisation can take an hour. ctypes releases the lock.
"""

import ctypes
import functools
import gc

from petsc4py import PETSc


@functools.cache
def petsc_library() -> ctypes.CDLL | None:
    """Return petsc4py's extension module, through which PETSc's functions are found; None if they are not."""
    try:
        library = ctypes.CDLL(PETSc.__file__)
    except OSError:
        return None
    return library if hasattr(library, "KSPSetUp") and hasattr(library, "PetscErrorMessage") else None


class SetUpError(PETSc.Error):
    """PETSc's error with its cause, which petsc4py adds only in its own calls."""

    def __init__(self, library: ctypes.CDLL, code: int) -> None:
        super().__init__(code)
        general = ctypes.c_char_p()
        specific = ctypes.c_char_p()
        library.PetscErrorMessage(code, ctypes.byref(general), ctypes.byref(specific))
        self.cause = (specific.value or general.value or b"").decode(errors="replace").strip()

    def __str__(self) -> str:
        return self.cause or super().__str__()


def set_up(ksp: PETSc.KSP) -> None:
    """Do what `ksp.setUp()` does, without holding the interpreter's lock."""
    library = petsc_library()
    if library is None:
        ksp.setUp()
        return
    collecting = gc.isenabled()
    gc.disable()  # or another thread might destroy a PETSc object meanwhile, and PETSc is not thread-safe
    try:
        code = library.KSPSetUp(ctypes.c_void_p(ksp.handle))
    finally:
        if collecting:
            gc.enable()
    if code:
        raise SetUpError(library, code)
