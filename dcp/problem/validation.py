"""Between a document and its schema: forgiving letter case, and explaining what is wrong."""

import re
from collections.abc import Mapping
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from dcp.errors import InputError, suggestion
from dcp.problem.schema import Table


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
        annotation = schema.model_fields[key].annotation if key in schema.model_fields else None
        tables = [t for t in (annotation, *get_args(annotation)) if isinstance(t, type) and issubclass(t, Table)]
        if get_origin(annotation) is dict and isinstance(value, Mapping):
            value = {str(name): normalized(entry, tables[0]) if tables else entry for name, entry in value.items()}
        elif tables:
            value = normalized(value, tables[0])
        result[key] = value
    return result


def explain(error: ValidationError) -> str:
    """Return pydantic's first complaint as one of dcp's messages."""
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"] if not isinstance(part, int))
    context, given = fault.get("ctx", {}), fault["input"]
    if "error" in context:
        message = str(context["error"])
    elif fault["type"] == "missing":
        message = "this is required."
    elif fault["type"] == "literal_error":
        choices = re.findall(r"'(.*?)'", context["expected"])
        message = f'"{given}" is not one of: {", ".join(choices)}.{suggestion(str(given), choices)}'
    else:
        message = f"{fault['msg'].replace('Input should', 'must')}, not {given!r:.60}."
    return f"{place}: {message}" if place else message
