"""What all graphs share: panels, the looks of lines, legends and logarithmic axes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from dcp.parallel import Array
from dcp.results.contents import Summary, label_of
from dcp.results.pictures.picture import POINTS_PER_INCH, Picture, as_label, new_figure
from dcp.results.pictures.ticks import round_values

MARKERS = "os^vDPX*<>"
DASHES = ("-", "--", ":", "-.", (0, (7, 2, 1, 2, 1, 2)))
LINE: dict[str, Any] = {"linewidth": 1.2, "markersize": 4}
GIVEN = "given"
"""The `gid` of a line that shows a datum, such as a target or a bound, and no answer."""
_LETTERS_PER_INCH = 14
"""About so many letters of a legend fill an inch."""
_HANDLE_LETTERS = 8
"""A legend's entry is about so many letters wider than its text."""
_PANEL_ROWS = {1: (5.6, 4.0), 2: (7.2, 3.0), 3: (8.4, 2.6)}
"""The width and the height of a row of panels in inches, by the number of panels in it."""
_DISTINCT_COLOURS = 10
"""Matplotlib's cycle has so many colours, and then repeats them."""


def axis_text(summary: Summary, quantity: str, default: str) -> str:
    """Return what the problem's [labels] call a quantity, ready for Matplotlib.

    Args:
        quantity: "state", "cost", "t", "controls.NAME" and so on.
        default: What to return if the labels do not name the quantity. It is not escaped.
    """
    return as_label(label_of(summary, quantity, "")) or default


def misfit_text(summary: Summary, default: str) -> str:
    """Return what the problem's [labels] call the misfit, ready for Matplotlib.

    Args:
        default: What to return if they do not name it. If this starts with "rms", so does the problem's label.
    """
    label = axis_text(summary, "misfit", "")
    if not label:
        return default
    if default.startswith("rms"):
        return f"rms {label}"
    return label


def controls_text(summary: Summary, names: Iterable[str], default: str) -> str:
    """Return the label that the problem's [labels] give several controls alike, ready for Matplotlib.

    Args:
        names: The names of the controls.
        default: What to return if their labels differ, or they have none.
    """
    labels = {label_of(summary, f"controls.{name}", "").removeprefix(f"{name}: ") for name in names}
    if len(labels) != 1:
        return default
    return as_label(labels.pop()) or default


def panels(count: int) -> tuple[Picture, list[Axes]]:
    """Return an empty picture that is as wide as a page's text or less, and `count` axes in rows of up to three."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    width, height = _PANEL_ROWS[columns]
    height *= rows
    if count > 1:
        height += 0.3
    picture = Picture(new_figure(width, height))
    every = list(picture.figure.subplots(rows, columns, squeeze=False).flat)
    for axes in every[count:]:
        axes.remove()
    for axes in every[:count]:
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
    return picture, every[:count]


def colours(count: int, ordered: bool = False) -> list[ColorType]:
    """Return `count` colours: distinct ones, or for many a ramp from dark to light.

    Args:
        ordered: Whether the things to colour have an order. More than three of those get the ramp too.
    """
    if (ordered and count > 3) or count > _DISTINCT_COLOURS:
        return list(colormaps["viridis"](np.linspace(0, 0.88, count)))
    return [f"C{i}" for i in range(count)]


def line_style(index: int, colour: ColorType) -> dict[str, Any]:
    """Return Matplotlib's keywords for one of several lines.

    Args:
        index: The line's place among them. It chooses the marker, which tells lines apart in black and white too.
    """
    return LINE | {"color": colour, "marker": MARKERS[index % len(MARKERS)]}


def legend_line(**style: Any) -> Line2D:
    """Return a line that only a legend shows. Without a colour it is dark grey."""
    style = {**LINE, "color": "0.25", **style}
    return Line2D([], [], **style)


def legend(owner: Axes | Figure, entries: Mapping[str, Any], **place: Any) -> None:
    """Draw a legend, unless it would be empty.

    Args:
        owner: The panel that the legend belongs to, or the figure for a legend of all panels.
        entries: Lines or bars by their labels.
        place: Matplotlib's keywords for the legend's place. The default is to the right of the axes.
    """
    if not entries:
        return
    if not place:
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    box = owner.legend(list(entries.values()), ["-"] * len(entries), fontsize=8, frameon=False, **place)
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)  # afterwards, as Matplotlib would pass over a label that starts with an underscore


def _letter_count(text: str) -> int:
    """Return about how many letters a text shows, without the commands of its mathematics."""
    return len(re.sub(r"\\mathdefault|imes|[\\${}^]", "", text))


def shared_legend(picture: Picture, entries: Mapping[str, Any]) -> None:
    """Put one legend of lines or bars, by their labels, below all panels. Its rows are about equally full."""
    if not entries:
        return
    letters_per_entry = _HANDLE_LETTERS + max(map(_letter_count, entries))
    fit_in_row = max(1, int(_LETTERS_PER_INCH * picture.figure.get_figwidth() // letters_per_entry))
    rows = math.ceil(len(entries) / fit_in_row)
    legend(picture.figure, entries, loc="outside lower center", ncols=math.ceil(len(entries) / rows), handlelength=3)


def positive_points(x: Sequence[float | None], y: Sequence[float | None]) -> tuple[Array, Array]:
    """Return the points that logarithmic axes can show. A missing figure is None."""
    points = np.array([x, y], dtype=float)
    shown = points[:, (np.isfinite(points) & (points > 0)).all(axis=0)]
    return shown[0], shown[1]


def number_text(value: float, digits: int = 8, plain: bool | None = None) -> str:
    """Return a number as a paper prints it: plainly, or with a power of ten if it is very large or small.

    Args:
        digits: The most significant digits to show.
        plain: Whether to write it without a power of ten. By default its size decides.
    """
    if plain is None:
        plain = _is_plain(value)
    if plain:
        rounded = float(f"{value:.{digits}g}")
        return f"{rounded:,.10g}".replace("-", "−")
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    factor = ""
    if float(mantissa) != 1:
        factor = rf"{float(mantissa):.{digits}g}{{\times}}"
    return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$"


def _is_plain(value: float) -> bool:
    """Tell whether a number is of a size that reads well without a power of ten."""
    return value == 0 or not math.isfinite(value) or 1e-3 <= abs(value) < 1e6


class _LogTicks(ticker.LogLocator):
    """Powers of ten. Over a short range, further round numbers, as far as their labels have room."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        choices = [powers[:: 1 + len(powers) // 10]]
        choices += [np.outer(powers, mantissas).ravel() for mantissas in ((1, 3), (1, 2, 5))]
        choices += [round_values(low, high, intervals) for intervals in (3, 5)]
        choices = [ticks[(low <= ticks) & (ticks <= high)] for ticks in choices]
        best = choices[0]
        for ticks in choices:
            if len(best) < min(len(ticks), 3) and _have_room(axis, ticks):
                best = ticks
        if _have_room(axis, best):
            return best
        return best[::2]


def _have_room(axis: Any, ticks: Array) -> bool:
    """Tell whether the labels of these ticks on a logarithmic axis stay apart."""
    font = axis.get_major_ticks(1)[0].label1.get_size()
    if axis.axis_name == "x":
        pixels = axis.axes.bbox.width
        letters = max(map(_letter_count, _LogLabels().format_ticks(ticks)), default=0)
        needed = font * (0.62 * letters + 0.5)
    else:
        pixels = axis.axes.bbox.height
        needed = font * 1.5
    length = pixels * POINTS_PER_INCH / axis.axes.figure.dpi  # in points, like the font
    gaps = length * np.diff(np.log(ticks)) / abs(np.ptp(np.log(axis.get_view_interval())))
    return bool(np.all(gaps >= needed))


class _LogLabels(ticker.Formatter):
    """The labels of a logarithmic axis, which are all plain or all have a power of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return number_text(x)

    def format_ticks(self, values: Any) -> list[str]:
        powers = all(math.isclose(math.log10(x), round(math.log10(x)), abs_tol=1e-9) for x in values)
        plain = not powers and all(map(_is_plain, values))
        return [number_text(x, plain=plain) for x in values]


def make_logarithmic(axes: Axes, which: str) -> None:
    """Make axes logarithmic, with labels that stay apart however short the range is.

    Args:
        which: "x", "y" or "xy".
    """
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        axis.set(major_locator=_LogTicks(), major_formatter=_LogLabels(), minor_formatter=ticker.NullFormatter())
