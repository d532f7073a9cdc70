"""How a picture should look."""

from typing import TypedDict

from dcp.results.pictures.picture import Picture, Span


class Style(TypedDict, total=False):
    label: str | None
    range: Span | None


def styled_graph(picture: Picture, style: Style) -> Picture:
    """Give a finished graph the label, the range and the size that the style asks for."""
    axes = picture.figure.axes[0]
    if label := style.get("label"):
        axes.set_ylabel(label)
    if span := style.get("range"):
        axes.set_ylim(span)
    return picture
