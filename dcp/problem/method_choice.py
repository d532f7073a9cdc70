"""From a problem's [method] table to the method's class. The methods are imported late, as they need UFL."""

import functools
from typing import TYPE_CHECKING, Any

from pydantic import StrictBool, StrictStr, create_model

from dcp.errors import InputError, located
from dcp.method_names import BUILT_IN
from dcp.problem.schema import METHOD_OPTIONS, MethodTable
from dcp.problem.settings import Settings
from dcp.problem.validation import Document
from dcp.problem.values import Real, Whole

if TYPE_CHECKING:
    from dcp.forms.method import Method

_OPTION_TYPES = {bool: StrictBool, int: Whole, float: Real, str: StrictStr}


def named_in(document: Document) -> str | None:
    """Return the name of the method that a document asks for, if it names one."""
    table = document.get("method")
    name = table.get("name") if isinstance(table, dict) else None
    return name.strip().lower() if isinstance(name, str) else None


def without_own_options(document: Document, other_method: object) -> Document:
    """Drop the options of a user's method, if another is to take its place. The first need not be installed."""
    name = named_in(document)
    if other_method is None or name in (None, *BUILT_IN, str(other_method).strip().lower()):
        return document
    kept = {key: value for key, value in document["method"].items() if key in MethodTable.model_fields}
    return {**document, "method": kept}


def schema_for(document: Document) -> type[Settings]:
    """Return the schema of a problem, with the options of the method that it names among the keys of [method]."""
    from dcp.forms.registry import method_named

    with located("method.name"):
        return _schema_with_options(method_named(name)) if (name := named_in(document)) else Settings


@functools.cache
def _schema_with_options(method: type["Method"]) -> type[Settings]:
    from dcp.forms.registry import own_options

    fields: dict[str, Any] = {}
    for option in own_options(method):
        default = getattr(method, option)
        fields[option] = next(rule for kind, rule in _OPTION_TYPES.items() if isinstance(default, kind)), default
    if not fields:
        return Settings
    table = create_model("MethodTable", __base__=MethodTable, **fields)
    return create_model("Settings", __base__=Settings, method=(table, ...))


def method_class(settings: Settings) -> type["Method"]:
    """Return the problem's method. If it sets options of a user's method, that is a subclass with their values."""
    from dcp.forms.registry import loaded, own_options

    known, table, norm = loaded(), settings.method, settings.cost.norm
    able = [name for name, method in known.items() if norm in method.norms]
    method = known[name := table.name or able[0]]
    if name not in able:
        raise InputError(
            f'cost.norm: {name} cannot offer the norm "{norm}", which needs a state and a control '
            f'that are continuous. Use the method {" or ".join(able)}, or norm = "l2".'
        )
    for option in sorted(table.model_fields_set.intersection(METHOD_OPTIONS).difference(method.options)):
        takers = " and ".join(other for other, each in known.items() if option in each.options)
        raise InputError(f"method.{option}: this is an option of {takers}, not of {name}.")
    values = {key: getattr(table, key) for key in own_options(method) if key in table.model_fields_set}
    return type(method.__name__, (method,), values) if values else method


def is_outdated(method: type["Method"]) -> bool:
    """Tell whether another class has been registered under this one's name."""
    from dcp.forms.registry import loaded

    return not issubclass(method, loaded().get(method.name, method))
