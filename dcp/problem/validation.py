"""Between a document and its schema: forgiving letter case, and explaining what is wrong."""

import datetime
import re
from collections.abc import Mapping
from typing import Any, get_args, get_origin

import numpy as np
from pydantic import ValidationError

from dcp.errors import InputError, suggestion
from dcp.problem.labels import flat_labels
from dcp.problem.schema import Table

MAX_NESTING = 12
"""The most levels of lists and tables in a document."""
_MAX_INTEGER_BITS = 1023
"""A whole number of more bits than this may overflow when it is converted to a float."""

type Document = dict[str, Any]
"""A problem's tables as the user gave them, before they are validated."""


def plain_copy(value: Any, depth: int = 0) -> Any:
    """Return a deep copy in dictionaries, lists and Python's numbers, which later changes to `value` leave alone.

    Args:
        value: A document or any part of one. It may hold other mappings, tuples, and NumPy's arrays and numbers.
        depth: How many lists and tables stand around `value`.
    """
    if depth > MAX_NESTING:
        raise InputError(f"its lists or tables are nested beyond the limit of {MAX_NESTING}.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        table = {str(key): plain_copy(entry, depth + 1) for key, entry in value.items()}
        if any(key.lower() == "file" for key in table):  # a log's start may be one of TOML's or Python's own dates
            table |= {key: str(entry) for key, entry in table.items() if key.lower() == "start" and _is_moment(entry)}
        return table
    if isinstance(value, list | tuple):
        return [plain_copy(entry, depth + 1) for entry in value]
    if isinstance(value, int) and value.bit_length() > _MAX_INTEGER_BITS:
        raise InputError("one of its whole numbers has more than 300 digits.")
    return value


def _is_moment(value: object) -> bool:
    return isinstance(value, datetime.date | datetime.time)


def schema_of_table(schema: type[Table], key: str) -> type[Table] | None:
    """Return the schema of the table under `key`, or of each of the named tables under it; None if it holds none."""
    if key not in schema.model_fields:
        return None
    annotation = schema.model_fields[key].annotation
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, Table):
            return candidate
    return None


def normalized(document: Any, schema: type[Table]) -> Any:
    """Return a copy of a document with the schema's own keys in lower case, and without the keys that are None.

    Names that the user chose stay as they are.

    Args:
        document: A problem's tables, or one of them. Anything else is returned as it is, for validation to refuse.
        schema: The schema of `document`.
    """
    if not isinstance(document, Mapping):
        return document
    result: Document = {}
    for written, value in document.items():
        key = str(written)
        if key.lower() in schema.model_fields:
            key = key.lower()
        if key in result:
            raise InputError(f'"{key}" is given twice, in different letter case.')
        if value is not None:
            result[key] = _normalized_value(value, schema, key)
    return result


def _normalized_value(value: object, schema: type[Table], key: str) -> object:
    """Return the value of one of a schema's keys, with any tables in it `normalized`."""
    if key not in schema.model_fields or not isinstance(value, Mapping):
        return value
    table = schema_of_table(schema, key)
    if table is None:
        return flat_labels(value) if key == "labels" else value
    holds_named_tables = get_origin(schema.model_fields[key].annotation) is dict
    if holds_named_tables:
        return {name: normalized(entry, table) for name, entry in value.items()}
    return normalized(value, table)


def explain_validation_error(error: ValidationError) -> str:
    """Return pydantic's first complaint as one of dcp's messages: the dotted key, and what is wrong with it."""
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"] if not isinstance(part, int) and part != "[key]")
    context = fault.get("ctx", {})
    given = fault["input"]
    if "error" in context:  # one of dcp's own validators raised it
        message = str(context["error"])
    elif fault["type"] == "missing":
        message = "this is required."
    elif fault["type"] == "dict_type":
        message = "expected a table."
    elif fault["type"] == "literal_error":
        choices = re.findall(r"'(.*?)'", context["expected"])
        message = f'"{given!s:.60}" is not one of: {", ".join(choices)}.{suggestion(str(given), choices)}'
    else:
        message = f"{fault['msg'].replace('Input should', 'must')}, not {given!r:.60}."
    return f"{place}: {message}" if place else message
