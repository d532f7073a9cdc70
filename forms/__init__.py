"""The methods, as UFL. Every module here that defines a `Method` with a name adds one."""

import functools
import importlib
import pkgutil

from dcp.errors import InputError
from dcp.runtime import NO_DOLFINX

try:
    from dcp.forms.method import Method
except ModuleNotFoundError:  # UFL and Basix come with DOLFINx
    raise InputError(NO_DOLFINX) from None


@functools.cache
def methods() -> dict[str, type[Method]]:
    """Return the methods by name, the default first."""
    modules = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    classes = {item for module in modules for item in vars(module).values() if isinstance(item, type)}
    found = [item for item in classes if issubclass(item, Method) and item.name]
    return {method.name: method for method in sorted(found, key=lambda method: (method.name != "sipg", method.name))}
