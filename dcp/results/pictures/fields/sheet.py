"""The page of a field in 2D or 3D: axes true to scale, a colour bar beside them, and lines as vectors."""

from typing import Any

import numpy as np
from matplotlib.transforms import Bbox

from dcp.parallel import Array
from dcp.results.pictures.picture import new_figure, wrapped

_LONGER_SIDE = 5.2
"""The usual length of the field's longer side, in inches."""
_FLAT = 0.4
"""A domain whose height is below this share of its width has its colour bar underneath."""
_BAR = 0.16
"""The colour bar's thickness, in inches."""
_GAP = 0.14
"""The inches between the colour bar and what lies around the field."""
_PAD = 0.05
"""The blank inches around the whole figure."""
_MARGINS = np.array([[1.7, 0.6], [0.8, 1.3]])
"""About the width and the height that labels take, with the bar beside the field and under it."""
_LETTERS = 14
"""About so many letters of a label fill an inch."""
MOST_VECTORS = 100_000
"""More segments than this become part of the image, as they would make a file of many megabytes."""
_BATCH = 20_000
"""Segments in one path. Matplotlib's renderer overflows on very long ones."""


class Sheet:
    """A figure whose axes show the page from `low` to `high`. With its labels it fits into `size`, in inches."""

    def __init__(self, low: Array, high: Array, size: tuple[float, float] | None) -> None:
        self._extent = high - low
        self.size = size
        self.inches = _LONGER_SIDE * self._extent / self._extent.max()
        """The axes' width and height."""
        self.flat = self._extent[1] < _FLAT * self._extent[0]
        if size:  # the bar goes where it leaves the field more room
            beside, under = ((size - _MARGINS) / self._extent).min(axis=1)
            self.flat = under > beside
        self.figure = new_figure(*self.inches)
        self.figure.set_layout_engine("none")
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=1)
        self._bar: Any = None
        self._label = ""
        """The colour bar's label, before it is broken into lines."""
        self._beyond = np.zeros(2)
        """The inches by which ticks and labels reach beyond the axes, to the right and downwards."""

    @property
    def scale(self) -> float:
        """The points that a unit of length takes."""
        return 72 * self.inches[0] / self._extent[0]

    def bar_axes(self) -> Any:
        """Return the colour bar's axes, which keep clear of all that `fit` finds around the field."""

        def place(*_: Any) -> Bbox:
            x, y, width, height = self.axes.bbox.bounds
            inch = self.figure.dpi
            if self.flat:
                box = Bbox.from_bounds(
                    x + 0.15 * width, y - (self._beyond[1] + _GAP + _BAR) * inch, 0.7 * width, _BAR * inch
                )
            else:
                box = Bbox.from_bounds(
                    x + width + (self._beyond[0] + _GAP) * inch, y + 0.02 * height, _BAR * inch, 0.96 * height
                )
            return box.transformed(self.figure.transFigure.inverted())

        self._bar = self.axes.inset_axes((1, 0, 0.1, 1))
        self._bar.set_axes_locator(place)
        return self._bar

    def _place_bar(self) -> None:
        self._bar.set_in_layout(False)
        around = self.axes.get_tightbbox()
        inner = self.axes.bbox
        self._bar.set_in_layout(True)
        self._beyond = np.array([around.x1 - inner.x1, inner.y0 - around.y0]) / self.figure.dpi
        axis = self._bar.xaxis if self.flat else self._bar.yaxis
        length = self.inches[0] if self.flat else self.inches[1]
        if not self._label:
            self._label = axis.get_label_text()
        axis.set_label_text(wrapped(self._label, max(16, int(_LETTERS * length))))

    def fit(self) -> None:
        """Give the figure room for its labels. With a size, first scale the axes so that the whole is that large."""
        size = self.size
        passes = 2 if size else 1  # the ticks change with the size
        for _ in range(passes):
            if self._bar is not None:
                self._place_bar()
            whole = self.figure.get_tightbbox().padded(_PAD)
            inner = self.axes.bbox.transformed(self.figure.dpi_scale_trans.inverted())
            margins = whole.size - inner.size
            if size:
                self.inches = self._extent * max(((size - margins) / self._extent).min(), 0.3 / self._extent.max())
            total = self.inches + margins
            self.figure.set_size_inches(total)
            self.axes.set_position([*(inner.p0 - whole.p0) / total, *self.inches / total])


def draw_segments(axes: Any, segments: Array, label: str, **line: Any) -> None:
    """Draw segments, which are given by their ends on the page."""
    for start in range(0, len(segments), _BATCH):
        ends = np.pad(segments[start : start + _BATCH], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        many = len(segments) > MOST_VECTORS
        axes.plot(*ends.reshape(-1, 2).T, label=label, rasterized=many, solid_capstyle="round", **line)
