"""Writing strict JSON that people can read, and that is quick even with a million sensors in it."""

import json
import math

_LONGEST_INDENTED_LIST = 1000
"""A longer list stands on one line. Python's encoder is many times slower when it indents."""


def to_json(document: object) -> str:
    """Return strict JSON, in which what is not finite is null. It is indented, but for very long lists."""
    return _indented(document, "\n") + "\n"


def _indented(value: object, new_line: str) -> str:
    """Return a value as JSON with a line for each entry.

    Args:
        new_line: A line break with the indentation of the line on which the value starts.
    """
    value = _without_numpy(value)
    inner = new_line + " "
    if isinstance(value, dict) and value:
        entries = [f"{_quoted_key(key)}: {_indented(entry, inner)}" for key, entry in value.items()]
        return "{" + inner + f",{inner}".join(entries) + new_line + "}"
    if isinstance(value, list | tuple) and 0 < len(value) <= _LONGEST_INDENTED_LIST:
        entries = [_indented(entry, inner) for entry in value]
        return "[" + inner + f",{inner}".join(entries) + new_line + "]"
    return to_one_line(value)


def to_one_line(value: object) -> str:
    """Return strict JSON without line breaks, which is many times quicker to make."""
    try:
        return _ENCODER.encode(value)
    except ValueError:  # some number is not finite
        return _ENCODER.encode(_with_nulls(value))


def _quoted_key(key: object) -> str:
    """Return a key in quotation marks. A number becomes a text, as in Python's own encoder."""
    text = key if isinstance(key, str) else json.dumps(key)
    return json.dumps(text)


def _without_numpy(value: object) -> object:
    """Return NumPy's arrays and numbers as Python's, and anything else as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def _encodable(value: object) -> object:
    """Return a stand-in for what JSON has no type for: Python's lists and numbers for NumPy's, and else a text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _with_nulls(value: object) -> object:
    """Return a copy with None for each number that is not finite."""
    value = _without_numpy(value)
    if isinstance(value, dict):
        return {key: _with_nulls(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


_ENCODER = json.JSONEncoder(allow_nan=False, default=_encodable)
