"""From a form to a shared library of its kernels, which DOLFINx then uses.

DOLFINx's own route builds a Python extension with setuptools, and that takes several times as long as the kernels do.
"""

import functools
import os
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cffi
import ffcx.compiler
import ufl
from dolfinx import jit
from ffcx.codegeneration import get_include_path
from ffcx.codegeneration import jit as declarations

from dcp.errors import InputError
from dcp.forms.equation import Expr
from dcp.parallel import Array
from dcp.runtime import c_compiler

type Item = ufl.Form | tuple[Expr, Array]  # a form, or an expression and its points
type Library = Any  # as cffi opens it, with an attribute for each symbol

_MANY_BRANCHES = 1500
"""Code with more conditions, as a long table of [functions] gives, is hardly optimised. GCC would take minutes."""


def build(item: Item, options: dict[str, Any], flags: list[str], folder: Path) -> Path:
    """Generate and compile an item's kernels in this folder, and return the library's path.

    Args:
        options: For FFCx.
        flags: For the C compiler.
    """
    source = folder / "kernels.c"
    library = folder / "kernels.so"
    code = ffcx.compiler.compile_ufl_objects([item], options, namespace="dcp")[0][1]
    source.write_text(code, encoding="utf-8")
    if code.count(" ? ") > _MANY_BRANCHES:
        flags = ["-Og" if flag in ("-O2", "-O3") else flag for flag in flags]
    fixed = ["-std=c17", "-shared", "-fPIC", "-w", f"-I{get_include_path()}"]  # generated code has unused variables
    command = [*shlex.split(c_compiler()), *fixed, str(source), "-o", str(library), *flags, "-lm"]
    try:
        finished = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    except OSError as error:
        cause = error.strerror
    else:
        if finished.returncode == 0:
            return library
        lines = [line for line in finished.stderr.splitlines() if "error" in line]
        cause = lines[0] if lines else f"it ended with status {finished.returncode}"
    raise InputError(f"a form could not be compiled by {command[0]}: {cause}. `dcp doctor` checks the compiler.")


@functools.cache
def _interface() -> cffi.FFI:
    """Return the declarations of UFCx's C structures, by which a library's kernels are read."""
    ffi = cffi.FFI()
    ffi.cdef(
        declarations.UFC_HEADER_DECL.format("float64")
        + declarations.UFC_INTEGRAL_DECL
        + declarations.UFC_FORM_DECL
        + declarations.UFC_EXPRESSION_DECL
        + "extern ufcx_form* form_dcp_0; extern ufcx_expression* expression_dcp_0;"
    )
    return ffi


@functools.cache
def load(path: Path) -> Library:
    """Open a library for good: forms point into it. Raise `OSError` if that fails."""
    return _interface().dlopen(str(path), os.RTLD_NOW | os.RTLD_LOCAL)


@contextmanager
def supplied(library: Library) -> Iterator[None]:
    """Let `fem.form` and `fem.Expression` take their kernels from a library. Neither has an argument for that.

    Args:
        library: As `load` returns it. Within the block it is used for every form, so make only the one it was built
            for.
    """

    def kernels(_: object, item: Item, **__: object) -> tuple[Any, Any, None]:
        pointer = library.form_dcp_0 if isinstance(item, ufl.Form) else library.expression_dcp_0
        return pointer[0], SimpleNamespace(ffi=_interface()), None

    original = jit.ffcx_jit
    jit.ffcx_jit = kernels
    try:
        yield
    finally:
        jit.ffcx_jit = original
