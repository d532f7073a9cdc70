"""How a picture should look: the keywords of `Result.plot`, which are the options of `dcp plot`."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypedDict, cast

import numpy as np

from dcp.errors import InputError, errors_located_at, suggestion
from dcp.results.pictures.picture import DPI, Picture, Span, as_label

_MOST_CONTOURS = 50
_MOST_PIXELS = 10_000
"""Along one side of a picture."""
_USUAL_INCHES = 7
"""The longer side that is assumed of a picture without a size, to count its pixels."""
_LEAST_INCHES = 1.5
_MOST_INCHES = 50
_LEAST_DPI = 30


class Style(TypedDict, total=False):
    """The options of a picture. For each of them, None or False leaves the default."""

    label: str | None
    """The text of the colour bar, or of a graph's values."""
    range: Span | None
    """What the colours, or a graph's values, cover."""
    cmap: str | None
    """The name of a colour map of Matplotlib."""
    size: tuple[float, float] | None
    """The width and the height in inches."""
    dpi: float | None
    """The dots per inch."""
    contours: int | Sequence[float] | None
    """About so many contour lines, or their values."""
    outlines: bool
    """Whether the borders between regions are drawn."""
    sensors: bool
    """Whether the sensors are drawn, with their residuals."""
    slices: Mapping[str, float | Sequence[float | None] | None] | None
    """By the axis that they cut, where they cut it. None is at the extreme value."""
    surface: bool
    """In 3D: whether the field is shown on the body's surface, and not on slices."""
    boundary: str | None
    """In 3D: the name of the one boundary on which the field is shown."""
    camera: tuple[float, float] | None
    """The azimuth and the elevation in degrees."""


FOR_ALL = ("label", "range", "size", "dpi")
"""The options that a graph takes."""
VIEWS = ("slices", "surface", "boundary")
"""The options that choose which part of a body is shown. A picture takes only one of them."""


class Inapplicable(InputError):
    """An option is sound, but not for this picture.

    Args:
        option: The option's name in `Style`.
        reason: The sentence that follows that name in the message.
    """

    def __init__(self, option: str, reason: str) -> None:
        super().__init__(f"{option}: {reason}")
        self.option = option
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.option, self.reason)


def checked_style(style: Mapping[str, Any]) -> Style:
    """Return the options that are set, each in one form, or refuse them."""
    given = {}
    for key, value in style.items():
        if key not in _READERS:
            hint = suggestion(key, _READERS) or f" The options are: {', '.join(_READERS)}."
            raise InputError(f'a picture has no option "{key}".{hint}')
        if value is not None and value is not False:
            with errors_located_at(key):
                given[key] = _READERS[key](value)
    views = [key for key in VIEWS if key in given]
    if len(views) > 1:
        raise InputError(f"{' and '.join(views)} contradict each other: a picture shows one of them.")
    longer_side = max(given.get("size", [_USUAL_INCHES]))
    if longer_side * given.get("dpi", DPI) > _MOST_PIXELS:
        raise InputError(f"the picture would be more than {_MOST_PIXELS:,} pixels across. Lower the size or the dpi.")
    return cast(Style, given)


def allow_only(style: Style, options: Collection[str], picture: str) -> None:
    """Refuse a style that has an option which the picture has no use for.

    Args:
        style: Options that have been checked.
        options: The names of the options that the picture takes.
        picture: What the message calls the picture, such as "a graph".
    """
    for key in style:
        if key not in options:
            raise Inapplicable(key, f"this does not apply to {picture}, whose options are: {', '.join(options)}.")


def check_logarithmic(span: Span) -> None:
    """Refuse a range that a logarithmic scale cannot show."""
    if span[0] <= 0:
        raise Inapplicable("range", "this picture's scale is logarithmic, so both ends must be above 0.")


def styled_graph(picture: Picture, style: Style) -> Picture:
    """Give a finished graph its size and resolution, and the values in its first panel their label and range."""
    from dcp.results.pictures.ticks import keep_apart

    style = checked_style(style)
    allow_only(style, FOR_ALL, "a graph")
    axes = picture.figure.axes[0]
    horizontal = any(getattr(bars, "orientation", "") == "horizontal" for bars in axes.containers)
    values = axes.xaxis if horizontal else axes.yaxis
    label = style.get("label")
    if label:
        values.set_label_text(as_label(label))
    span = style.get("range")
    if span:
        if values.get_scale() == "log":
            check_logarithmic(span)
        if horizontal:
            axes.set_xlim(span)
        else:
            axes.set_ylim(span)
    size = style.get("size")
    if size:
        picture.figure.set_size_inches(size)
    picture.dpi = style.get("dpi") or picture.dpi
    for panel in picture.figure.axes:
        keep_apart(panel.xaxis)
    return picture


def _read_numbers(value: Any, expected: str, count: int | None = None) -> tuple[float, ...]:
    """Return a number, or a list of them, as a tuple of finite floats.

    Args:
        value: What the user gave.
        expected: What a refusal says that it should have been.
        count: How many numbers there must be. The default is one or more.
    """
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(entries, list | tuple | range):
        entries = [entries]
    sound = all(isinstance(each, Real) and not isinstance(each, bool) and math.isfinite(each) for each in entries)
    if not (sound and entries and count in (None, len(entries))):
        raise InputError(f"expected {expected}, not {value!r:.60}.")
    return tuple(map(float, entries))


def _read_text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"expected some text, not {value!r:.60}.")
    return value


def _read_switch(value: object) -> bool:
    if value is not True:
        raise InputError(f"expected True or False, not {value!r:.60}.")
    return True


def _read_range(value: object) -> tuple[float, ...]:
    low, high = _read_numbers(value, "two numbers, the low end and the high end", count=2)
    if low >= high:
        raise InputError(f"the low end comes first, and {low:g} is not below {high:g}.")
    return low, high


def _read_colour_map(value: Any) -> str:
    from matplotlib import colormaps

    if _read_text(value) not in colormaps:
        hint = suggestion(value, colormaps) or " Some are: viridis, inferno, coolwarm, gray."
        raise InputError(f'Matplotlib has no colour map "{value:.60}".{hint}')
    return value


def _read_size(value: object) -> tuple[float, ...]:
    size = _read_numbers(value, "two numbers, the width and the height in inches", count=2)
    if min(size) < _LEAST_INCHES or max(size) > _MOST_INCHES:
        raise InputError(
            f"the width and the height are in inches, from {_LEAST_INCHES} to {_MOST_INCHES}, "
            f"not {size[0]:g} and {size[1]:g}."
        )
    return size


def _read_dpi(value: object) -> float:
    (dpi,) = _read_numbers(value, "a number of dots per inch", count=1)
    if dpi < _LEAST_DPI:
        raise InputError(f"must be at least {_LEAST_DPI}, not {dpi:g}.")
    return dpi


def _read_contours(value: Any) -> int | list[float]:
    """Return a whole number as the number of lines, and anything else as the lines' sorted values."""
    levels = sorted(set(_read_numbers(value, "the number of lines, or a list of their values")))
    if not isinstance(value, Integral):
        return levels
    if not 1 <= int(value) <= _MOST_CONTOURS:
        raise InputError(
            f"the number of lines is from 1 to {_MOST_CONTOURS}. For one line at the value {value}, write {value}.0."
        )
    return int(value)


def _read_slices(value: object) -> dict[str, list[float | None]]:
    """Return a list of places for each axis that is cut. A place of None is at the field's extreme value."""
    if not isinstance(value, Mapping) or not value or not set(value) <= set("xyz"):
        raise InputError(f'expected places by the axes x, y and z, as in {{"z": 0.5}}, not {value!r:.60}.')
    slices = {}
    for axis, given in value.items():
        is_list = isinstance(given, list | tuple | np.ndarray) and len(given) > 0
        places = given if is_list else [given]
        slices[axis] = [_read_slice_place(place, axis) for place in places]
    return slices


def _read_slice_place(value: object, axis: str) -> float | None:
    if value is None:
        return None
    return _read_numbers(value, f"a number for {axis}", count=1)[0]


def _read_camera(value: object) -> tuple[float, ...]:
    angles = _read_numbers(value, "two angles in degrees, the azimuth and the elevation", count=2)
    if abs(angles[1]) > 90:
        raise InputError(f"the elevation is from -90 to 90 degrees, not {angles[1]:g}.")
    return angles


_READERS: dict[str, Callable[[Any], Any]] = {
    "label": _read_text,
    "range": _read_range,
    "cmap": _read_colour_map,
    "size": _read_size,
    "dpi": _read_dpi,
    "contours": _read_contours,
    "outlines": _read_switch,
    "sensors": _read_switch,
    "slices": _read_slices,
    "surface": _read_switch,
    "boundary": _read_text,
    "camera": _read_camera,
}
"""For each option, the function that checks a user's value and returns it in one form."""
