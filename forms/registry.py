"""The methods by name: the built-in ones, those that a program registers, and the plug-ins of installed packages.

A plug-in is imported only when it is asked for, so a broken one does no harm to the others.
"""

import inspect
import re
from importlib.metadata import EntryPoint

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
_RESERVED_NAMES = (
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
    name = vars(cls).get("name")
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise InputError(
            f'{cls.__name__}: give the class a name of its own, as in name = "my-method". It starts with a letter, '
            "and has only lower-case letters, digits, - and _."
        )
    if name in BUILT_IN:
        raise InputError(f'{cls.__name__}: the name "{name}" is that of a built-in method. Choose another.')
    if inspect.isabstract(cls):
        raise InputError(f"{cls.__name__}: a method must define {', '.join(sorted(cls.__abstractmethods__))}.")
    _validate_options(cls)


def _validate_options(cls: type[Method]) -> None:
    """Refuse options that cannot become keys of [method], or that have no default."""
    if not isinstance(cls.options, tuple | list) or not all(isinstance(option, str) for option in cls.options):
        raise InputError(f'{cls.__name__}: options must be a tuple of names, as in options = ("gamma",).')
    for option in own_options(cls):
        if option in _RESERVED_NAMES or not re.fullmatch(r"[a-z][a-z0-9_]*", option):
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
    """Return the method with this name, and import it first if it is a plug-in."""
    if name in _known:
        return _known[name]
    if name in plug_ins():
        return load_plug_in(name)
    names = list(dict.fromkeys([*method_names(), *_known]))
    hint = suggestion(name, names)
    message = f'unknown method "{name}".{hint} The methods are: {", ".join(names)}.'
    if not hint:
        message += " Your own must be installed as a plug-in, or registered with dcp.register_method."
    raise InputError(message)


def load_plug_in(name: str) -> type[Method]:
    """Import the plug-in with this entry point's name, and return its class."""
    entry_points = plug_ins()[name]
    packages = " and ".join(_origin(entry_point) for entry_point in entry_points)
    if len(entry_points) > 1:
        raise InputError(f'the method "{name}" is offered by {packages}. Uninstall all but one.')
    try:
        cls = entry_points[0].load()
        _validate(cls)
        if cls.name != name:
            raise InputError(f'its class has the name "{cls.name}", and its entry in {GROUP} must have the same.')
    except (Exception, SystemExit) as error:
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"{type(error).__name__}: {cause}"
        raise InputError(
            f'the method "{name}" of {packages} cannot be loaded: {cause.rstrip(".")}. '
            "Mend that package, or uninstall it."
        ) from error
    _from_plug_ins.add(cls)
    return _known.setdefault(name, cls)


def _origin(entry_point: EntryPoint) -> str:
    """Return a plug-in's package and class, for a message."""
    package = entry_point.dist.name if entry_point.dist else "a package"
    return f"{package} ({entry_point.value})"


def methods() -> dict[str, type[Method]]:
    """Return all methods by name, the default first. A plug-in that cannot be loaded is left out, with a warning."""
    for name in plug_ins():
        try:
            if name in BUILT_IN or name not in _known:
                load_plug_in(name)
        except InputError as error:
            warn(str(error))
    return _known
