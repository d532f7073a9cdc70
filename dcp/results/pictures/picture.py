"""A finished picture."""

import base64
import html
import io
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from dcp.errors import InputError
from dcp.results.storage.files import replace_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Span = tuple[float, float]
"""The least and the greatest value of a field."""

FORMATS = ("png", "svg", "pdf")
DPI = 200
_NOTEBOOK_DPI = 110
POINTS_PER_INCH = 72
"""Matplotlib measures fonts, lines and offsets in points."""
_LAYERS = (
    '<div style="position:relative;height:480px"><img src="data:image/png;base64,{image}" style="max-height:480px">'
    '<iframe srcdoc="{page}" style="position:absolute;inset:0;width:100%;height:100%;border:0"></iframe></div>'
)


def new_figure(width: float = 6.0, height: float = 4.2) -> "Figure":
    """Return a figure that pyplot does not know of, so that no display is needed and none is opened.

    Args:
        width: In inches.
        height: In inches.
    """
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def as_text(words: object) -> str:
    """Return words with their dollar signs escaped, so that Matplotlib does not read them as mathematics."""
    return str(words).replace("$", r"\$")


def as_label(words: str) -> str:
    """Return a label, in which text between dollar signs is mathematics if Matplotlib can read it as that."""
    from matplotlib.mathtext import MathTextParser

    if "$" not in words:
        return words
    try:
        for line in words.splitlines():
            MathTextParser("path").parse(line)
    except ValueError:
        return as_text(words)
    return words


def wrapped_label(label: str, width: int) -> str:
    """Break a label into lines of so many letters, unless it has mathematics or lines of its own."""
    if "$" in label or "\n" in label:
        return label
    return textwrap.fill(label, width, break_long_words=False)


def check_format(name: str) -> str:
    """Return the name of a picture's file format in lower case, or refuse it if it is none of `FORMATS`."""
    if name.lower() not in FORMATS:
        message = f'cannot write a picture as "{name}". The formats are: {", ".join(FORMATS)}.'
        if name.lower() == "gif":
            message += " GIF is for the animation of a field in time."
        raise InputError(message)
    return name.lower()


class Picture:
    """A drawing of a field or a graph, as `Result.plot` returns it. It displays itself in Jupyter.

    To adjust it, change its `figure` with Matplotlib's own calls, and then `save` it.

    Args:
        figure: Matplotlib's figure. pyplot does not know of it, so `pyplot.show` does not open it.
        view: Returns an interactive view of a rendered field as an HTML page. It is called only in Jupyter.
        dpi: The dots per inch with which images are saved.
    """

    def __init__(self, figure: "Figure", view: Callable[[], str] | None = None, dpi: float = DPI) -> None:
        self.figure = figure
        """Matplotlib's figure."""
        self.dpi = dpi
        """The dots per inch of a saved image. A field's colours keep the resolution that they were rendered at."""
        self._view = view

    def _bytes(self, kind: str, dpi: float | None = None) -> bytes:
        """Return the content of the picture's file.

        Args:
            kind: One of `FORMATS`.
            dpi: The dots per inch. The default is the picture's own.
        """
        from matplotlib import rc_context

        out = io.BytesIO()
        with rc_context({"pdf.fonttype": 42}):  # TrueType, as publishers refuse the default, Type 3
            self.figure.savefig(out, format=kind, dpi=dpi or self.dpi, bbox_inches="tight", pad_inches=0.05)
        return out.getvalue()

    def save(self, file: str | Path) -> Path:
        """Write the picture to a file, and return the file's path.

        Args:
            file: Its suffix chooses the format: .png, .svg or .pdf. A file that exists is replaced.
        """
        path = Path(file)
        kind = check_format(path.suffix.lstrip("."))
        replace_file(path, self._bytes(kind))
        return path

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        """Return what Jupyter shows: an image, and over it the interactive view, which a front end may remove."""
        png = self._bytes("png", _NOTEBOOK_DPI)
        bundle = {"image/png": base64.b64encode(png).decode()}
        if self._view is not None:
            bundle["text/html"] = _LAYERS.format(image=bundle["image/png"], page=html.escape(self._view()))
        return bundle

    def __repr__(self) -> str:
        return "<dcp.Picture: display it in Jupyter, or call save(file)>"
