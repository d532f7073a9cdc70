"""Changing a problem's document by key: --set, --method, --mesh and `Problem.replace`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dcp.errors import InputError, suggestion
from dcp.problem.labels import label_key
from dcp.problem.schema import METHOD_OPTIONS
from dcp.problem.settings import Settings
from dcp.problem.validation import MAX_NESTING, Document, normalized, plain, table_of

_PART = r'"[^"]+"|[^."]+'
_NAMED_TABLES = ("boundary", "controls", "observations")
_RIVALS = {"cost.alpha": "noise", "cost.noise": "alpha"}
"""Setting one of these removes the other."""


def changed(
    document: Document, settings: Mapping[str, Any], options: Mapping[str, Any], method: str | None
) -> Document:
    """Return `document` with the changes that `Problem.replace` takes. `method` is the document's own."""
    if not isinstance(settings, Mapping):
        raise InputError('settings must be a dictionary, such as {"cost.alpha": 1e-3}.')
    options = {key: value for key, value in options.items() if value is not None}
    changes: dict[str, Any] = {}
    if "mesh" in options:
        table, file = document.get("mesh"), options.pop("mesh")
        if not isinstance(file, str | Path):
            raise InputError("mesh: expected a file's name. For a dolfinx mesh, build a dcp.Problem.")
        kept = {key: table[key] for key in ("refine", "coordinates") if isinstance(table, dict) and key in table}
        document = {**document, "mesh": {"file": str(Path(file).absolute()), **kept}}
    if "method" in options:
        changes["method.name"] = options.pop("method")
        if str(changes["method.name"]).strip().lower() != method:
            changes |= {f"method.{option}": None for option in METHOD_OPTIONS}
    for option, key in (("degree", "method.degree"), ("n", "mesh.n")):
        if option in options:
            changes[key] = options.pop(option)
    for key, value in (*changes.items(), *options.items(), *settings.items()):
        path = _path(str(key), document)
        if value is not None and (rival := _RIVALS.get(".".join(path))):
            document = _with_value(document, ["cost", rival], None)
        document = normalized(_with_value(document, path, plain(value)), Settings)
    return document


def _path(key: str, document: Document) -> list[str]:
    """Split a dotted key. As in TOML, a name that holds a dot stands in quotes."""
    parameters = document.get("parameters")
    known = list(parameters) if isinstance(parameters, dict) else []
    if key in known:
        return ["parameters", key]
    if key.lower() == "alpha":
        return ["cost", "alpha"]
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,{MAX_NESTING}}}", key):
        raise InputError(f'"{key:.80}" is not a key. Write section.key, or the name of a parameter.')
    path = [part.strip().strip('"') for part in re.findall(_PART, key)]
    if len(path) == 1 and key.lower() not in Settings.model_fields:
        raise InputError(f'there is no parameter "{key}".{_hint(key, known, document)}')
    return _in_lower_case(path)


def _hint(key: str, parameters: list[str], document: Document) -> str:
    """Return what the user may have meant by a name that is no parameter."""
    homes = [name for name in Settings.model_fields if (t := table_of(Settings, name)) and key in t.model_fields]
    homes = [home for home in homes if home != ("control" if "controls" in document else "controls")]
    homes = [home for home in homes if home != "time" or home in document]
    homes = [f"{home}.NAME" if home in _NAMED_TABLES else home for home in homes]
    homes += [name for name in ("definitions", "regions") if isinstance(t := document.get(name), dict) and key in t]
    if homes:
        return f" Did you mean {' or '.join(f'"{home}.{key}"' for home in homes)}?"
    return suggestion(key, [*parameters, "alpha"]) or f" The problem has: {', '.join(parameters) or 'none':.300}."


def _in_lower_case(path: list[str]) -> list[str]:
    """Names that the user chose stay as they are."""
    section = path[0].lower()
    if section not in Settings.model_fields:
        return path
    if section == "labels" and path[1:]:  # its keys hold their dots
        return [section, label_key(".".join(path[1:]))]
    path, place, table = [section, *path[1:]], 2 if section in _NAMED_TABLES else 1, table_of(Settings, section)
    if table is not None and place < len(path) and path[place].lower() in table.model_fields:
        path[place] = path[place].lower()
    return path


def _with_value(table: Any, path: list[str], value: Any) -> Any:
    """Return a copy of nested tables with the value at this path. None removes the key."""
    key, *rest = path
    if value is None and not (isinstance(table, dict) and key in table):
        return table
    copy = dict(table) if isinstance(table, dict) else {}
    if rest:
        copy[key] = _with_value(copy.get(key), rest, value)
    elif value is None:
        del copy[key]
    else:
        copy[key] = value
    return copy
