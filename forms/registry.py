"""The methods by name: the built-in ones, those that a program registers, and the plug-ins of installed packages.

A plug-in is imported only when it is asked for, so a broken one does no harm to the others.
"""

import inspect
import re

from dcp.forms.cg import CG
from dcp.forms.hdg import HDG
from dcp.forms.ldg import LDG
from dcp.forms.method import Method
from dcp.forms.rda import RDA
from dcp.forms.sipg import SIPG

from dcp.errors import InputError, suggestion, warn
from dcp.method_names import BUILT_IN, GROUP, method_names, plug_ins

_CHOICES = ("penalty", "gradient", "signs")
"""The options that a method finds in its `choices`."""
_TAKEN = (
    *("degree", "quadrature", "error_quadrature", "interpolate_reference"),  # keys of [method]
    *("equation", "geometry", "choices", "n", "kappa", "inflow", "outflow"),  # set by `Method.__init__`
    *dir(Method),
)

_known: dict[str, type[Method]] = {method.name: method for method in (SIPG, CG, HDG, LDG, RDA)}
_from_plug_ins: set[type[Method]] = set()


def register_method[T: type[Method]](cls: T) -> T:
    """Make a subclass of `dcp.forms.Method` available under its `name`, and return it, so that this is a decorator.

    A class that is defined again, as when a notebook's cell runs twice, replaces its earlier version in all problems.
    A registered class comes before an installed plug-in of the same name.
    """
    _validate(cls)
    earlier = _known.get(cls.name)
    if earlier is not None and earlier not in _from_plug_ins and _full_name(earlier) != _full_name(cls):
        raise InputError(f'{cls.__name__}: the name "{cls.name}" is taken by {_full_name(earlier)}. Choose another.')
    _known[cls.name] = cls
    return cls


def _full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _validate(cls: object) -> None:
    """Refuse a class that cannot serve as a method, and say what it lacks."""
    if not (isinstance(cls, type) and issubclass(cls, Method)):
        raise InputError(f"a method must be a subclass of dcp.forms.Method, and {cls!r:.80} is none.")
    if not isinstance(name := vars(cls).get("name"), str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise InputError(
            f'{cls.__name__}: give the class a name of its own, as in name = "my-method". It starts with a letter, '
            "and has only lower-case letters, digits, - and _."
        )
    if name in BUILT_IN:
        raise InputError(f'{cls.__name__}: the name "{name}" is that of a built-in method. Choose another.')
    if inspect.isabstract(cls):
        raise InputError(f"{cls.__name__}: a method must define {', '.join(sorted(cls.__abstractmethods__))}.")
    if not isinstance(cls.options, tuple | list) or not all(isinstance(option, str) for option in cls.options):
        raise InputError(f'{cls.__name__}: options must be a tuple of names, as in options = ("gamma",).')
    for option in own_options(cls):
        if option in _TAKEN or not re.fullmatch(r"[a-z][a-z0-9_]*", option):
            raise InputError(f'{cls.__name__}: "{option}" cannot be an option. Choose another name, in lower case.')
        if not isinstance(getattr(cls, option, None), bool | int | float | str):
            raise InputError(
                f'{cls.__name__}: the option "{option}" needs a default in the class, as in {option} = 1.0. '
                "It may be a number, a string, True or False."
            )


def own_options(cls: type[Method]) -> list[str]:
    """Return the options of a method that are attributes of its class."""
    return [option for option in cls.options if option not in _CHOICES]


def loaded() -> dict[str, type[Method]]:
    """Return the methods by name, the default first, without the plug-ins that nobody has asked for."""
    return _known


def method_named(name: str) -> type[Method]:
    """Return a method. If it is a plug-in, import that."""
    if name in _known:
        return _known[name]
    if name in plug_ins():
        return load_plug_in(name)
    names = list(dict.fromkeys([*method_names(), *_known]))
    hint = suggestion(name, names)
    own = " Your own must be installed as a plug-in, or registered with dcp.register_method." * (not hint)
    raise InputError(f'unknown method "{name}".{hint} The methods are: {", ".join(names)}.{own}')


def load_plug_in(name: str) -> type[Method]:
    """Import the plug-in with this entry point's name, and return its class."""
    point, *rivals = points = plug_ins()[name]
    packages = " and ".join(f"{each.dist.name if each.dist else 'a package'} ({each.value})" for each in points)
    if rivals:
        raise InputError(f'the method "{name}" is offered by {packages}. Uninstall all but one.')
    try:
        _validate(cls := point.load())
        if cls.name != name:
            raise InputError(f'its class has the name "{cls.name}", and its entry in {GROUP} must have the same.')
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(
            f'the method "{name}" of {packages} cannot be loaded: {cause.rstrip(".")}. '
            "Mend that package, or uninstall it."
        ) from error
    _from_plug_ins.add(cls)
    return _known.setdefault(name, cls)


def methods() -> dict[str, type[Method]]:
    """Return all methods by name, the default first. A plug-in that cannot be loaded is left out, with a warning."""
    for name in plug_ins():
        try:
            if name in BUILT_IN or name not in _known:
                load_plug_in(name)
        except InputError as error:
            warn(str(error))
    return _known
