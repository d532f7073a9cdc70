"""The [labels] table: what pictures call the problem's quantities."""

from collections.abc import Iterable, Mapping
from typing import Any

from dcp.errors import InputError, suggestion

_QUANTITIES = ("state", "target", "misfit", "adjoint", "flux", "control", "cost", "t", "length")


def label_key(written: str) -> str:
    """Return a key in lower case, but for a control's name and a single letter: T is hardly meant for the time."""
    head, dot, name = written.partition(".")
    return (head.lower() if len(head) > 1 else head) + dot + name


def flat_labels(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table with keys such as "controls.h1", which TOML reads as a table within it unless quoted."""
    flat: dict[str, Any] = {}
    for written, value in table.items():
        nested = isinstance(value, Mapping) and label_key(written) == "controls"
        entries = {f"controls.{name}": text for name, text in value.items()} if nested else {label_key(written): value}
        for key in entries.keys() & flat.keys():
            raise InputError(f"labels.{key}: this is given twice.")
        flat |= {key: text for key, text in entries.items() if text is not None}
    return flat


def check_labels(labels: Iterable[str], controls: Iterable[str], cylindrical: bool) -> None:
    """Refuse a key that names no quantity of the problem."""
    general, named = [*_QUANTITIES, *("rz" if cylindrical else "xyz")], [f"controls.{name}" for name in controls]
    for key in labels:
        if key not in (*general, *named):
            meant = {"time": "t", "controls": "control"}.get(
                key, f"controls.{key}" if f"controls.{key}" in named else key
            )
            hint = suggestion(meant, [*general, *named]) or f" The keys here are: {', '.join(general)}, controls.NAME."
            raise InputError(f'labels: unknown key "{key:.60}".{hint}')
