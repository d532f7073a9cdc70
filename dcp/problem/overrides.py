"""Changing a problem's document by key: --set, --method, --mesh and `Problem.replace`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dcp.errors import InputError, suggestion
from dcp.problem.labels import label_key
from dcp.problem.schema import METHOD_OPTIONS, FitTable
from dcp.problem.settings import Settings
from dcp.problem.unknowns import unknown_names
from dcp.problem.validation import MAX_NESTING, Document, normalized, plain_copy, schema_of_table

_PART = r'"[^"]+"|[^."]+'
"""One part of a dotted key. As in TOML, a name that holds a dot stands in quotes."""
_NAMED_TABLES = ("boundary", "interfaces", "controls", "observations", "limits", "cases")
"""The sections that hold a table for each name of the user's, as in controls.NAME.upper."""
_EXCLUDED_BY = {"cost.alpha": "noise", "cost.noise": "alpha"}
"""The key of [cost] that is removed when a dotted key is set, since a problem may give only one of the two."""
_SHORT_FORMS = {"degree": "method.degree", "n": "mesh.n"}
"""The dotted key that an option stands for."""
_KEPT_WITH_ANOTHER_MESH = ("refine", "coordinates")


def with_changes(
    document: Document, settings: Mapping[str, Any], options: Mapping[str, Any], method: str | None
) -> Document:
    """Return a copy of a document with the changes that `Problem.replace` takes.

    Args:
        document: A problem's tables.
        settings: Values by dotted key, or by a parameter's name. None removes a key. These are applied last.
        options: `mesh`, `method`, `degree`, `n`, or parameters. None changes nothing.
        method: The name of the document's own method. Its options are dropped if `options` names another.
    """
    if not isinstance(settings, Mapping):
        raise InputError('settings must be a dictionary, such as {"cost.alpha": 1e-3}.')
    options = {key: value for key, value in options.items() if value is not None}
    changes: dict[str, Any] = {}
    if "mesh" in options:
        document = _with_mesh_file(document, options.pop("mesh"))
    if "method" in options:
        other_method = options.pop("method")
        changes["method.name"] = other_method
        if str(other_method).strip().lower() != method:
            changes |= {f"method.{option}": None for option in METHOD_OPTIONS}
    for option, key in _SHORT_FORMS.items():
        if option in options:
            changes[key] = options.pop(option)
    for key, value in (*changes.items(), *options.items(), *settings.items()):
        document = _with_setting(document, str(key), value)
    return document


def _with_mesh_file(document: Document, file: object) -> Document:
    """Return a copy of a document whose mesh is read from `file`, which is relative to the working directory."""
    if not isinstance(file, str | Path):
        raise InputError("mesh: expected a file's name. For a dolfinx mesh, build a dcp.Problem.")
    table = {"file": str(Path(file).absolute())}
    old_table = document.get("mesh")
    if isinstance(old_table, dict):
        table |= {key: old_table[key] for key in _KEPT_WITH_ANOTHER_MESH if key in old_table}
    return {**document, "mesh": table}


def _with_setting(document: Document, key: str, value: object) -> Document:
    """Return a copy of a document with one dotted key or parameter set. None removes it."""
    path = _split_key(key, document)
    excluded = _EXCLUDED_BY.get(".".join(path))
    if excluded and value is not None and str(value).strip().lower() != "sigma":  # that scales any alpha
        document = _with_value(document, ["cost", excluded], None)
    if path[0] == "functions" and len(path) == 3:
        document = _with_rows_in_table(document, *path[1:])
    document = _with_value(document, path, plain_copy(value))
    return normalized(document, Settings)


def _with_rows_in_table(document: Document, name: str, key: str) -> Document:
    """Return a document in which a function that is a list of rows has its long form, so that a key can join them."""
    functions = document.get("functions")
    rows = functions.get(name) if isinstance(functions, dict) else None
    if not isinstance(rows, list) or key.lower() == "file":
        return document
    return _with_value(document, ["functions", name], {"table": rows})


def _split_key(key: str, document: Document) -> list[str]:
    """Return the keys that lead from the top of a document to what a dotted key or a parameter's name sets."""
    parameters = document.get("parameters")
    known = list(parameters) if isinstance(parameters, dict) else []
    if key in known:
        return ["parameters", key]
    if key.lower() == "alpha":
        return ["cost", "alpha"]
    if key in FitTable.model_fields:
        return ["fit", key]
    if key in unknown_names(document):
        return ["controls", key, "start"]
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,{MAX_NESTING}}}", key):
        raise InputError(f'"{key:.80}" is not a key. Write section.key, or the name of a parameter.')
    path = [part.strip().strip('"') for part in re.findall(_PART, key)]
    if len(path) == 1 and key.lower() not in Settings.model_fields:
        raise InputError(f'there is no parameter "{key}".{_hint(key, known, document)}')
    return _in_lower_case(path)


def _hint(key: str, parameters: list[str], document: Document) -> str:
    """Return a sentence on what the user may have meant by a name that is no parameter.

    Args:
        key: The unknown name.
        parameters: The names of the document's parameters.
    """
    sections = _sections_with(key, document)
    if sections:
        choices = " or ".join(f'"{section}.{key}"' for section in sections)
        return f" Did you mean {choices}?"
    hint = suggestion(key, [*parameters, "alpha"])
    if hint:
        return hint
    listing = ", ".join(parameters) or "none"
    return f" The problem has: {listing:.300}."


def _sections_with(key: str, document: Document) -> list[str]:
    """Return the sections that have a key and make sense for a document, such as "cost" or "boundary.NAME"."""
    unused = {"control" if "controls" in document else "controls"}
    if "time" not in document:
        unused.add("time")
    sections = []
    for section in Settings.model_fields:
        schema = schema_of_table(Settings, section)
        if schema is None or key not in schema.model_fields or section in unused:
            continue
        sections.append(f"{section}.NAME" if section in _NAMED_TABLES else section)
    for section in ("definitions", "functions", "regions"):
        table = document.get(section)
        if isinstance(table, dict) and key in table:
            sections.append(section)
    return sections


def _in_lower_case(path: list[str]) -> list[str]:
    """Return a path of keys with the schema's own in lower case. Names that the user chose stay as they are."""
    section = path[0].lower()
    if section not in Settings.model_fields:
        return path
    if section == "labels" and path[1:]:  # its keys hold their dots
        return [section, label_key(".".join(path[1:]))]
    path = [section, *path[1:]]
    position = 2 if section in _NAMED_TABLES else 1  # of the key within the section's table
    schema = schema_of_table(Settings, section)
    if schema is not None and position < len(path) and path[position].lower() in schema.model_fields:
        path[position] = path[position].lower()
    return path


def _with_value(table: Any, path: list[str], value: object) -> Any:
    """Return a copy of nested tables with one value set. Tables that are off the path are shared, not copied.

    Args:
        table: The outermost table. Anything that is no table is replaced by one, if there is a value to set.
        path: The keys that lead to the value.
        value: The value to set. None removes the key, if it is there.
    """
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
