"""Several results' pictures of a field, as panels with one colour bar."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, colors, image, ticker
from matplotlib.collections import QuadMesh

from dcp.results.pictures.picture import Picture, Span
from dcp.results.pictures.ticks import number_format

WIDTH = 7.4
"""Of all panels with their colour bar, in inches."""
_TITLE_LETTERS = 80
"""That fit into one row of titles."""
_PIXELS = 1100
"""Along a panel's width."""


def _colour_bar(picture: Picture) -> tuple[Any, Any] | None:
    """Return the axes of a picture's colour bar and its strip of colours. A mesh has none."""
    first, *others = picture.figure.axes
    bars = [*first.child_axes, *others]
    return next(((axes, each) for axes in bars for each in axes.collections if isinstance(each, QuadMesh)), None)


def colour_span(picture: Picture) -> Span | None:
    """Return the values that a picture's colours cover."""
    bar = _colour_bar(picture)
    return bar and (float(bar[1].norm.vmin), float(bar[1].norm.vmax))


def _shape(pictures: Sequence[Picture]) -> tuple[int, int, float]:
    """Return the rows, the columns, and a panel's height over its width. Flat domains lie one above the other."""
    axes, count = pictures[0].figure.axes[0], len(pictures)
    aspect = abs(np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim()))
    columns = 1 if aspect < 0.25 and count <= 6 else 2 if aspect < 0.5 or count == 4 or not axes.axison else 3
    return math.ceil(count / min(columns, count)), min(columns, count), min(aspect, 2.0)


def height_of(pictures: Sequence[Picture]) -> float:
    """Return the inches that the panels need."""
    rows, columns, aspect = _shape(pictures)
    return rows * (aspect * (WIDTH - 1.6) / columns + 0.35) + 0.5


def _pixels(picture: Picture, width: float) -> Any:
    """Return what a picture shows inside its axes, with its lines and words at the size for a panel of this width."""
    figure, axes, out = picture.figure, picture.figure.axes[0], io.BytesIO()
    flat, aspect = axes.axison, abs(np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim()))
    if bar := _colour_bar(picture):
        bar[0].remove()
    axes.set_axis_off()
    axes.set_title("", loc="left")
    figure.set_layout_engine("none")
    width *= 1 if flat else 1.3  # in 3D the axes' numbers are part of the image, and shrink with it
    figure.set_size_inches(width, width * aspect)
    axes.set_position((0, 0, 1, 1))
    figure.savefig(out, format="png", dpi=_PIXELS / width, bbox_inches=None if flat else "tight", pad_inches=0.02)
    out.seek(0)
    return image.imread(out)


def side_by_side(figure: Any, pictures: Sequence[Picture], titles: Sequence[str]) -> None:
    """Draw pictures that have the same colours into a figure, or a part of one. They are of no use afterwards."""
    (rows, columns, _), bar = _shape(pictures), _colour_bar(pictures[0])
    every = list(figure.subplots(rows, columns, squeeze=False).flat)
    if when := pictures[0].figure.axes[0].get_title("left"):
        figure.suptitle(when, fontsize=10)
    for axes in every[len(pictures) :]:
        axes.set_axis_off()
    if bar is not None:
        source, strip = bar
        scale = cm.ScalarMappable(strip.norm, strip.cmap)
        shared = figure.colorbar(
            scale,
            ax=every,
            label=source.get_ylabel() or source.get_xlabel(),
            shrink=0.85,
            aspect=8 * figure.bbox.height / figure.dpi,
        )
        if type(strip.norm) is colors.Normalize:
            shared.formatter = number_format()
        if isinstance(source.yaxis.get_major_locator(), ticker.FixedLocator) and source.get_ylabel():
            shared.set_ticks(source.get_yticks(), labels=[text.get_text() for text in source.get_yticklabels()])
        elif isinstance(source.xaxis.get_major_locator(), ticker.FixedLocator) and source.get_xlabel():
            shared.set_ticks(source.get_xticks(), labels=[text.get_text() for text in source.get_xticklabels()])
    for i, (axes, picture, title) in enumerate(zip(every, pictures, titles, strict=False)):
        source = picture.figure.axes[0]
        flat, extent = source.axison, (*source.get_xlim(), *source.get_ylim())
        axes.imshow(_pixels(picture, (WIDTH - 1.6) / columns), extent=extent if flat else None)
        axes.set(
            xlabel=source.get_xlabel() * (i + columns >= len(pictures)), ylabel=source.get_ylabel() * (i % columns == 0)
        )
        axes.set_title(title.replace(", ", "\n") if len(title) * columns > _TITLE_LETTERS else title, fontsize=9)
        axes.tick_params(labelsize=8)
        axes.spines[:].set_visible(False)
        axes.axison = flat
