"""The [labels] table: what pictures call the problem's quantities."""

from collections.abc import Iterable, Mapping

from dcp.errors import InputError, suggestion

_QUANTITIES = ("state", "target", "misfit", "adjoint", "flux", "control", "cost", "t", "length")
_USUAL_MISTAKES = {"time": "t", "controls": "control"}
"""The key that is meant by a wrong one."""


def label_key(written: str) -> str:
    """Return a key in lower case, but for a control's name and a single letter: T is hardly meant for the time."""
    head, dot, name = written.partition(".")
    if len(head) > 1:
        head = head.lower()
    return head + dot + name


def flat_labels(table: Mapping[str, object]) -> dict[str, object]:
    """Return the [labels] table without tables in it, and with each key as `label_key` spells it.

    TOML reads a key such as controls.h1 as a table within [labels], unless it stands in quotes.
    """
    flat: dict[str, object] = {}
    for written, value in table.items():
        if isinstance(value, Mapping) and label_key(written) == "controls":
            entries = {f"controls.{name}": text for name, text in value.items()}
        else:
            entries = {label_key(written): value}
        for key in entries:
            if key in flat:
                raise InputError(f"labels.{key}: this is given twice.")
        flat |= {key: text for key, text in entries.items() if text is not None}
    return flat


def check_labels(labels: Iterable[str], controls: Iterable[str], cylindrical: bool) -> None:
    """Refuse a key of [labels] that names no quantity of the problem.

    Args:
        labels: The table's keys.
        controls: The names of the problem's controls.
        cylindrical: Whether the axes are r and z, and not x, y and z.
    """
    axes = "rz" if cylindrical else "xyz"
    general = [*_QUANTITIES, *axes]
    named = [f"controls.{name}" for name in controls]
    known = general + named
    for key in labels:
        if key in known:
            continue
        meant = key
        if key in _USUAL_MISTAKES:
            meant = _USUAL_MISTAKES[key]
        elif f"controls.{key}" in named:
            meant = f"controls.{key}"
        hint = suggestion(meant, known) or f" The keys here are: {', '.join(general)}, controls.NAME."
        raise InputError(f'labels: unknown key "{key:.60}".{hint}')
