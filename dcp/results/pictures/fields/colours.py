"""A field's colours, their bar, and the values of its contour lines."""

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


class Colours:
    """The scale that covers `values`, unless the style has a range."""

    def __init__(self, name: str, values: Array, style: Style) -> None:
        self.flags, values = FLAGS.get(name), values[np.isfinite(values)]
        self.norm = _norm(name, values)
        self.logarithmic = isinstance(self.norm, colors.LogNorm)
        self._beyond = "neither"
        if span := style.get("range"):
            if self.logarithmic:
                check_logarithmic(span)
            self.norm, slack = type(self.norm)(*span), 1e-9 * (span[1] - span[0])
            below, above = (values < span[0] - slack).any(), (values > span[1] + slack).any()
            self._beyond = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        self.low, self.high = self.norm.vmin, self.norm.vmax
        usual = "RdBu_r" if name in _SIGNED else "magma" if self.logarithmic else "viridis"
        self.map: Any = colormaps[style.get("cmap") or usual]
        if self.flags:
            self.map = colors.ListedColormap([colour for _, colour in self.flags.values()])
        self.levels = self._levels(style.get("contours"), values)

    def _levels(self, contours: Any, values: Array) -> Array:
        if isinstance(contours, int):
            levels = round_values(self.low, self.high, contours + 1 + contours // 3)
            return levels[(levels > self.low) & (levels < self.high)]
        levels = np.array(contours or ())
        if len(levels) and len(values) and not ((levels >= values.min()) & (levels <= values.max())).any():
            warn(f"no contour is drawn, as the values that are shown run from {values.min():g} to {values.max():g}.")
        return levels

    def draw_bar(self, axes: Any, label: str, lying: bool) -> None:
        """Fill `axes` with the colour bar, on which lines mark the contours' values."""
        bar = axes.figure.colorbar(
            cm.ScalarMappable(self.norm, self.map),
            cax=axes,
            label=label,
            extend=self._beyond,
            orientation="horizontal" if lying else "vertical",
        )
        axis = axes.xaxis if lying else axes.yaxis
        if self.flags:
            bar.set_ticks(list(self.flags), labels=[word for word, _ in self.flags.values()])
        elif not self.logarithmic:
            bar.formatter = number_format()
            axes.yaxis.set_offset_position("left")
            axes.yaxis.OFFSETTEXTPAD = 7
            keep_apart(axis)
        elif self.high >= 10 * self.low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if self.high < 100 * self.low else (1,)))
            axis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
            axis.set_minor_formatter(ticker.NullFormatter())
        if len(levels := self.levels[(self.levels >= self.low) & (self.levels <= self.high)]):
            bar.add_lines(levels, ["black"] * len(levels), 0.5)


def _norm(name: str, values: Array) -> Any:
    """Return the scale that suits a field: logarithmic for errors, centred on 0 for misfits, else its range."""
    if name.startswith(("indicator", "error")) and (values > 0).any():
        top = values.max()
        return colors.LogNorm(np.clip(values[values > 0].min(), 1e-5 * top, top / 10), top)
    if flags := FLAGS.get(name):
        return colors.Normalize(min(flags) - 0.5, max(flags) + 0.5)
    if name in _SIGNED:
        reach = np.abs(values).max(initial=0) or 1.0
        return colors.Normalize(-reach, reach)
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    spread = 0 if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 1.0
    return colors.Normalize(low - spread, high + spread)
