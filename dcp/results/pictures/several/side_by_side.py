"""Several results' pictures of a field, as panels with one colour bar."""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib import cm, colors, image, ticker
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import FigureBase

from dcp.parallel import Array
from dcp.results.pictures.picture import Picture, Span
from dcp.results.pictures.ticks import number_format

WIDTH = 7.4
"""The width of all panels with their colour bar, in inches."""
_PANELS_WIDTH = WIDTH - 1.6
"""What the colour bar and the labels leave of that."""
_TITLE_LETTERS = 80
"""The letters that fit into one row of titles."""
_PIXELS = 1100
"""The pixels along a panel's width."""
_ONE_COLUMN_ASPECT = 0.25
"""Panels whose height is below this share of their width lie one above the other, if they are few."""
_MOST_IN_ONE_COLUMN = 6
_TWO_COLUMN_ASPECT = 0.5
"""Panels whose height is below this share of their width stand at most two in a row."""
_TALLEST_ASPECT = 2.0
"""A row is at most this many times as high as one of its panels is wide."""


class _ColourBar(NamedTuple):
    axes: Axes
    strip: QuadMesh
    """The band of colours in the axes."""


class _Layout(NamedTuple):
    rows: int
    columns: int
    aspect: float
    """A panel's height over its width."""


def _colour_bar(picture: Picture) -> _ColourBar | None:
    """Return a picture's colour bar. The picture of a mesh has none."""
    first, *others = picture.figure.axes
    for axes in [*first.child_axes, *others]:
        for collection in axes.collections:
            if isinstance(collection, QuadMesh):
                return _ColourBar(cast(Axes, axes), collection)
    return None


def colour_span(picture: Picture) -> Span | None:
    """Return the values that a picture's colours cover, or None if it has no colour bar."""
    bar = _colour_bar(picture)
    if bar is None:
        return None
    low, high = bar.strip.get_clim()
    return float(low), float(high)


def _aspect(axes: Axes) -> float:
    """Return the height of what the axes show over its width."""
    return abs(np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim()))


def _layout(pictures: Sequence[Picture]) -> _Layout:
    """Return how the panels are arranged. Flat domains lie one above the other."""
    axes = pictures[0].figure.axes[0]
    count = len(pictures)
    aspect = _aspect(axes)
    in_3d = not axes.axison
    if aspect < _ONE_COLUMN_ASPECT and count <= _MOST_IN_ONE_COLUMN:
        columns = 1
    elif aspect < _TWO_COLUMN_ASPECT or count == 4 or in_3d:
        columns = 2
    else:
        columns = 3
    columns = min(columns, count)
    return _Layout(math.ceil(count / columns), columns, min(aspect, _TALLEST_ASPECT))


def height_of(pictures: Sequence[Picture]) -> float:
    """Return the inches that the panels of these pictures need."""
    rows, columns, aspect = _layout(pictures)
    return rows * (aspect * _PANELS_WIDTH / columns + 0.35) + 0.5


def _panel_image(picture: Picture, width: float) -> Array:
    """Return what a picture shows inside its axes, as an image. This takes the picture apart.

    Args:
        width: The panel's width in inches, for which the lines and words are sized.
    """
    figure = picture.figure
    axes = figure.axes[0]
    in_3d = not axes.axison
    aspect = _aspect(axes)
    bar = _colour_bar(picture)
    if bar is not None:
        bar.axes.remove()
    axes.set_axis_off()
    axes.set_title("", loc="left")
    figure.set_layout_engine("none")
    box = None
    if in_3d:  # the axes' numbers are part of the image, and shrink with it
        width *= 1.3
        box = "tight"
    figure.set_size_inches(width, width * aspect)
    axes.set_position((0, 0, 1, 1))
    out = io.BytesIO()
    figure.savefig(out, format="png", dpi=_PIXELS / width, bbox_inches=box, pad_inches=0.02)
    out.seek(0)
    return image.imread(out)


def _copy_colour_bar(figure: FigureBase, panels: list[Axes], bar: _ColourBar) -> None:
    """Draw one colour bar beside all panels, with the colours, the label and any worded ticks of `bar`."""
    source, strip = bar
    shared = figure.colorbar(
        cm.ScalarMappable(strip.norm, strip.cmap),
        ax=panels,
        label=source.get_ylabel() or source.get_xlabel(),
        shrink=0.85,
        aspect=8 * figure.bbox.height / figure.dpi,  # type: ignore[attr-defined]
    )
    if type(strip.norm) is colors.Normalize:
        shared.formatter = number_format()
    for axis in (source.yaxis, source.xaxis):
        if isinstance(axis.get_major_locator(), ticker.FixedLocator) and axis.get_label_text():
            shared.set_ticks(list(axis.get_ticklocs()), labels=[text.get_text() for text in axis.get_ticklabels()])
            break


def side_by_side(figure: FigureBase, pictures: Sequence[Picture], titles: Sequence[str]) -> None:
    """Draw pictures of a field as panels with one colour bar.

    Args:
        figure: A figure, or a part of one.
        pictures: They must have the same colour scale. They are taken apart, and are of no use afterwards.
        titles: One for each picture.
    """
    rows, columns, _ = _layout(pictures)
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    heading = pictures[0].figure.axes[0].get_title("left")
    if heading:
        figure.suptitle(heading, fontsize=10)
    for axes in panels[len(pictures) :]:
        axes.set_axis_off()
    bar = _colour_bar(pictures[0])
    if bar is not None:
        _copy_colour_bar(figure, panels, bar)
    for i, (axes, picture, title) in enumerate(zip(panels, pictures, titles, strict=False)):
        source = picture.figure.axes[0]
        in_2d = source.axison
        extent = None
        if in_2d:
            extent = (*source.get_xlim(), *source.get_ylim())
        axes.imshow(_panel_image(picture, _PANELS_WIDTH / columns), extent=extent)
        if i + columns >= len(pictures):  # no panel lies below it
            axes.set_xlabel(source.get_xlabel())
        if i % columns == 0:
            axes.set_ylabel(source.get_ylabel())
        if len(title) * columns > _TITLE_LETTERS:
            title = title.replace(", ", "\n")
        axes.set_title(title, fontsize=9)
        axes.tick_params(labelsize=8)
        axes.spines[:].set_visible(False)
        axes.axison = in_2d
