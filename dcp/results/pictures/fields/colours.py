"""A field's colours, their bar, and the values of its contour lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, colormaps, colors, ticker

from dcp.errors import warn
from dcp.parallel import Array
from dcp.results.pictures.style import Style, check_logarithmic
from dcp.results.pictures.ticks import keep_apart, number_format, round_values

_NEITHER = "#f2c55c"
"""Far from the grey of the cells where a field does not live, and in print lighter than the colours beside it."""
_SIDES = {-1: ("lower", "#2c66a8"), 0: ("free", _NEITHER), 1: ("upper", "#b5282a")}
FLAGS = {"active_set": _SIDES, "contact": _SIDES, "support": {0: ("zero", _NEITHER), 1: ("not zero", "#1f6f54")}}
"""The fields of whole numbers, with each value's word and colour."""
_SIGNED = ("misfit", "multiplier")
"""The fields whose scale is centred on 0."""
_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
"""The ends of a colour bar that are arrows, by whether there are values below its range and above it."""
_ROUND_OFF = 1e-12
"""A field that varies by no more than this share of its size is drawn as constant."""
_RANGE_SLACK = 1e-9
"""A value that passes the user's range by no more than this share of it puts no arrow on the colour bar."""


class Colours:
    """A field's colour scale, and the values of its contour lines.

    Args:
        name: The field's array, which decides the kind of scale and the usual colour map.
        values: What the scale covers, unless the style has a range. Those that are not finite are ignored.
        style: Options that have been checked.
    """

    def __init__(self, name: str, values: Array, style: Style) -> None:
        values = values[np.isfinite(values)]
        self.flags = FLAGS.get(name)
        self.norm = _norm(name, values)
        self.logarithmic = isinstance(self.norm, colors.LogNorm)
        self._beyond = "neither"
        span = style.get("range")
        if span:
            if self.logarithmic:
                check_logarithmic(span)
            self.norm = type(self.norm)(*span)
            slack = _RANGE_SLACK * (span[1] - span[0])
            below = bool((values < span[0] - slack).any())
            above = bool((values > span[1] + slack).any())
            self._beyond = _ARROWS[below, above]
        self.low = self.norm.vmin
        self.high = self.norm.vmax
        if name in _SIGNED:
            usual = "RdBu_r"
        elif self.logarithmic:
            usual = "magma"
        else:
            usual = "viridis"
        self.map: colors.Colormap = colormaps[style.get("cmap") or usual]
        if self.flags:
            self.map = colors.ListedColormap([colour for _, colour in self.flags.values()])
        self.levels = self._levels(style.get("contours"), values)

    def _levels(self, contours: int | Sequence[float] | None, values: Array) -> Array:
        """Return the contours' values: those that are given, or about so many round ones."""
        if isinstance(contours, int):
            levels = round_values(self.low, self.high, contours + 1 + contours // 3)
            return levels[(levels > self.low) & (levels < self.high)]
        levels = np.array(contours or ())
        if len(levels) and len(values) and not ((levels >= values.min()) & (levels <= values.max())).any():
            warn(f"no contour is drawn, as the values that are shown run from {values.min():g} to {values.max():g}.")
        return levels

    def draw_bar(self, axes: Any, label: str, horizontal: bool) -> None:
        """Draw the colour bar, on which lines mark the contours' values.

        Args:
            axes: Matplotlib's axes, which the bar fills.
            label: What the values are called.
            horizontal: Whether the bar lies under the field, and not beside it.
        """
        orientation = "horizontal" if horizontal else "vertical"
        bar = axes.figure.colorbar(
            cm.ScalarMappable(self.norm, self.map),
            cax=axes,
            label=label,
            extend=self._beyond,
            orientation=orientation,
        )
        axis = axes.xaxis if horizontal else axes.yaxis
        if self.flags:
            bar.set_ticks(list(self.flags), labels=[word for word, _ in self.flags.values()])
        elif not self.logarithmic:
            bar.formatter = number_format()
            axes.yaxis.set_offset_position("left")
            axes.yaxis.OFFSETTEXTPAD = 7
            keep_apart(axis)
        elif self.high >= 10 * self.low:
            mantissas = (1, 2, 5) if self.high < 100 * self.low else (1,)
            axis.set_major_locator(ticker.LogLocator(subs=mantissas))
            axis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
            axis.set_minor_formatter(ticker.NullFormatter())
        levels = self.levels[(self.levels >= self.low) & (self.levels <= self.high)]
        if len(levels):
            bar.add_lines(levels, ["black"] * len(levels), 0.5)


def _norm(name: str, values: Array) -> Any:
    """Return the scale that suits a field: logarithmic for errors, centred on 0 for misfits, else its range."""
    if name.startswith(("indicator", "error")) and (values > 0).any():
        top = values.max()
        bottom = np.clip(values[values > 0].min(), 1e-5 * top, top / 10)  # from one to five powers of ten
        return colors.LogNorm(bottom, top)
    if name in FLAGS:
        return colors.Normalize(min(FLAGS[name]) - 0.5, max(FLAGS[name]) + 0.5)
    if name in _SIGNED:
        reach = np.abs(values).max(initial=0) or 1.0
        return colors.Normalize(-reach, reach)
    if not len(values):
        return colors.Normalize(-1.0, 1.0)
    low = values.min()
    high = values.max()
    if high - low > _ROUND_OFF * abs(high):
        return colors.Normalize(low, high)
    spread = 0.1 * abs(high) or 1.0
    return colors.Normalize(low - spread, high + spread)
