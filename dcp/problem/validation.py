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

type Document = dict[str, Any]


def plain(value: Any, depth: int = 0) -> Any:
    """Return a copy in dictionaries, lists and Python's numbers, which later changes to `value` leave alone."""
    if depth > MAX_NESTING:
        raise InputError(f"its lists or tables are nested beyond the limit of {MAX_NESTING}.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        table = {str(key): plain(entry, depth + 1) for key, entry in value.items()}
        if any(key.lower() == "file" for key in table):  # a log's start may be one of TOML's or Python's own dates
            table |= {key: str(entry) for key, entry in table.items() if key.lower() == "start" and _is_moment(entry)}
        return table
    if isinstance(value, list | tuple):
        return [plain(entry, depth + 1) for entry in value]
    if isinstance(value, int) and value.bit_length() > 1023:
        raise InputError("one of its whole numbers has more than 300 digits.")
    return value


def _is_moment(value: Any) -> bool:
    return isinstance(value, datetime.date | datetime.time)


def table_of(schema: type[Table], key: str) -> type[Table] | None:
    """Return the schema of the table under `key`, or of each of the named tables under it."""
    annotation = schema.model_fields[key].annotation if key in schema.model_fields else None
    return next((t for t in (annotation, *get_args(annotation)) if isinstance(t, type) and issubclass(t, Table)), None)


def normalized(document: Any, schema: type[Table]) -> Any:
    """Return `document` with the schema's own keys in lower case. Names that the user chose stay as they are."""
    if not isinstance(document, Mapping):
        return document
    result: dict[str, Any] = {}
    for written, value in document.items():
        key = str(written).lower() if str(written).lower() in schema.model_fields else str(written)
        if key in result:
            raise InputError(f'"{key}" is given twice, in different letter case.')
        if value is None:
            continue
        table = table_of(schema, key)
        if table and get_origin(schema.model_fields[key].annotation) is dict and isinstance(value, Mapping):
            value = {name: normalized(entry, table) for name, entry in value.items()}
        elif table:
            value = normalized(value, table)
        elif key == "labels" and key in schema.model_fields and isinstance(value, Mapping):
            value = flat_labels(value)
        result[key] = value
    return result


def explain(error: ValidationError) -> str:
    """Return pydantic's first complaint as one of dcp's messages."""
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"] if not isinstance(part, int) and part != "[key]")
    context, given = fault.get("ctx", {}), fault["input"]
    if "error" in context:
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
