"""The page of a field in 2D or 3D: axes true to scale, a colour bar beside them, and lines as vectors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from dcp.parallel import Array
from dcp.results.pictures.picture import POINTS_PER_INCH, new_figure, wrapped_label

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
_LETTERS_PER_INCH = 14
"""About so many letters of a label fill an inch."""
_LEAST_SIDE = 0.3
"""The field's longer side keeps so many inches, even if the labels leave it less of the given size."""
MOST_VECTORS = 100_000
"""More segments than this become part of the image, as they would make a file of many megabytes."""
_BATCH = 20_000
"""Segments in one path. Matplotlib's renderer overflows on very long ones."""


class Sheet:
    """A figure whose axes show a part of the page true to scale.

    Args:
        low: The coordinates on the page of the axes' lower left corner.
        high: The coordinates of their upper right corner.
        size: The width and the height in inches that the figure, with its labels, fits into. None gives a usual size.
    """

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
        return POINTS_PER_INCH * self.inches[0] / self._extent[0]

    def bar_axes(self) -> Axes:
        """Return the colour bar's axes, which keep clear of all that `fit` finds around the field."""

        def place(*_: object) -> Bbox:
            x, y, width, height = self.axes.bbox.bounds
            inch = self.figure.dpi
            if self.flat:
                bottom = y - (self._beyond[1] + _GAP + _BAR) * inch
                box = Bbox.from_bounds(x + 0.15 * width, bottom, 0.7 * width, _BAR * inch)
            else:
                left = x + width + (self._beyond[0] + _GAP) * inch
                box = Bbox.from_bounds(left, y + 0.02 * height, _BAR * inch, 0.96 * height)
            return box.transformed(self.figure.transFigure.inverted())

        self._bar = self.axes.inset_axes((1, 0, 0.1, 1))
        self._bar.set_axes_locator(place)
        return self._bar

    def _place_bar(self) -> None:
        """Measure how far the field's ticks and labels reach, and wrap the colour bar's label to the bar's length."""
        self._bar.set_in_layout(False)
        around = self.axes.get_tightbbox()
        assert around is not None
        inner = self.axes.bbox
        self._bar.set_in_layout(True)
        self._beyond = np.array([around.x1 - inner.x1, inner.y0 - around.y0]) / self.figure.dpi
        axis = self._bar.xaxis if self.flat else self._bar.yaxis
        length = self.inches[0] if self.flat else self.inches[1]
        if not self._label:
            self._label = axis.get_label_text()
        axis.set_label_text(wrapped_label(self._label, max(16, int(_LETTERS_PER_INCH * length))))

    def fit(self) -> None:
        """Give the figure room for its labels. With a size, first scale the axes so that the whole is that large."""
        size = self.size
        passes = 2 if size else 1  # the ticks change with the size
        for _ in range(passes):
            if self._bar is not None:
                self._place_bar()
            whole = self.figure.get_tightbbox().padded(_PAD)
            inner = self.axes.bbox.transformed(self.figure.dpi_scale_trans.inverted())
            margins = np.subtract(whole.size, inner.size)
            if size:
                fitting_scale = ((size - margins) / self._extent).min()
                least_scale = _LEAST_SIDE / self._extent.max()
                self.inches = self._extent * max(fitting_scale, least_scale)
            total = self.inches + margins
            self.figure.set_size_inches(total)
            left, bottom = np.subtract(inner.p0, whole.p0) / total
            width, height = self.inches / total
            self.axes.set_position((left, bottom, width, height))


def draw_segments(axes: Axes, segments: Array, label: str, **line: Any) -> None:
    """Draw segments as lines, or as part of the image if there are more than `MOST_VECTORS`.

    Args:
        segments: Their ends on the page, in the shape (segment, end, coordinate).
        label: What the lines show, such as "edges".
        line: Matplotlib's properties of the lines.
    """
    for start in range(0, len(segments), _BATCH):
        ends = np.pad(segments[start : start + _BATCH], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        many = len(segments) > MOST_VECTORS
        axes.plot(*ends.reshape(-1, 2).T, label=label, rasterized=many, solid_capstyle="round", **line)
