"""PETSc options that hold for one solve and leave PETSc's database as they found it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dcp.errors import warn

type OptionValues = Mapping[str, Any]  # by name. petsc4py takes a string, a number, a Boolean or None


@contextmanager
def default_options(values: OptionValues) -> Iterator[None]:
    """Set those of some PETSc options that the user has not set, for the duration of the block.

    Args:
        values: By their full names, with any prefix and without a dash.
    """
    database = PETSc.Options()
    added = [key for key in values if not database.hasName(key)]
    for key in added:
        database.setValue(key, values[key])
    try:
        yield
    finally:
        for key in added:
            database.delValue(key)


@contextmanager
def user_options(values: OptionValues, quiet: bool = False) -> Iterator[None]:
    """Set a problem's PETSc options over those of PETSC_OPTIONS, for the duration of the block.

    Args:
        values: By name, with or without a leading dash.
        quiet: Whether to leave out the warning of options that no solver has read by the end of the block.
    """
    database = PETSc.Options()
    values = {key.lstrip("-"): value for key, value in values.items()}
    earlier = {key: database.getString(key, "") for key in values if database.hasName(key)}
    for key, value in values.items():
        database.setValue(key, value)
    try:
        yield
        unused = [key for key in values if not database.used(key)]
        if unused and not quiet:
            warn(f"solver.petsc: no solver read {', '.join(unused)}. Check the spelling and the prefix.")
    finally:
        for key in values:
            database.delValue(key)
        for key, value in earlier.items():
            database.setValue(key, value or None)  # type: ignore[arg-type]


def user_sets(key: str) -> bool:
    """Tell whether this option is set, without marking it as used."""
    return key in PETSc.Options().getAll()


def wants_iteration() -> bool:
    """Tell whether the user chose a preconditioner for the state that is no factorisation."""
    return PETSc.Options().getString("pc_type", "lu") not in ("lu", "cholesky")


def user_tunes_solver(prefix: str = "") -> bool:
    """Tell whether the user has set any PETSc option of one solver.

    Args:
        prefix: That solver's, such as "outer_". The state's solver has none.
    """
    starts = tuple(prefix + start for start in ("pc_", "mat_", "ksp_", "mg_"))
    return any(key.startswith(starts) for key in PETSc.Options().getAll())


def sets_outer_solver() -> bool:
    """Tell whether the user has set an option of the outer Krylov method."""
    return any(key.startswith("outer_") for key in PETSc.Options().getAll())
