"""Checking the PETSc options in a problem file.

PETSc's options can load Python modules and libraries, and write files. A problem file must be able to do neither.
"""

import re

from dcp.errors import InputError

_VIEWER = re.compile(r"view|monitor|converged_r", re.IGNORECASE)
"""Options that print. Their value can name a file, so it may only be a switch or "ascii"."""
_REFUSED = re.compile(r"python|dll|debugger|matlab|(?<![a-z])file|dump|save|write|tmpdir|ooc_prefix")
"""Words in an option's name or value that show that it loads code or uses files."""


def read_petsc_options(source: object) -> dict[str, bool | int | float | str]:
    """Return the table of options as PETSc takes them, and refuse any that could load code or use files."""
    if not isinstance(source, dict):
        raise InputError("expected a table.")
    for key, value in source.items():
        if not re.fullmatch(r"-?[A-Za-z]\w{0,200}", key, re.ASCII):
            raise InputError(f'"{key:.60}" is not the name of an option.')
        if not isinstance(value, int | float | str):
            raise InputError(f"{key}: expected a number, a word in quotes, true or false.")
        if _may_use_files(key, value):
            raise InputError(
                f"{key}: a problem file cannot make PETSc load code or use files. "
                "Set this option in the environment variable PETSC_OPTIONS."
            )
    # A viewer is switched on by an empty value. Given "true", PETSc prints nothing.
    switches = [key for key, value in source.items() if _VIEWER.search(key) and isinstance(value, bool)]
    others = {key: value for key, value in source.items() if key not in switches}
    return others | {key: "" for key in switches if source[key]}


def _may_use_files(key: str, value: int | float | str) -> bool:
    """Tell whether an option could make PETSc load code, or read or write a file."""
    word = value.lower() if isinstance(value, str) else ""
    if _VIEWER.search(key) and word not in ("", "ascii"):
        return True
    if _REFUSED.search(f"{key.lower()} {word}"):
        return True
    is_plain_word = re.fullmatch(r"[\w.,+-]*", word)
    return not is_plain_word
