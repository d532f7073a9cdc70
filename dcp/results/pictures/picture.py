"""A finished picture."""

import base64
import html
import io
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dcp.errors import InputError
from dcp.results.storage.files import replace_file

type Span = tuple[float, float]
"""The least and the greatest value of a field."""

FORMATS = ("png", "svg", "pdf")
DPI = 200
_LAYERS = (
    '<div style="position:relative;height:480px"><img src="data:image/png;base64,{image}" style="max-height:480px">'
    '<iframe srcdoc="{page}" style="position:absolute;inset:0;width:100%;height:100%;border:0"></iframe></div>'
)


def new_figure(width: float = 6.0, height: float = 4.2) -> Any:
    """Return a figure that pyplot does not know of, so that no display is needed and none is opened."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def as_text(words: Any) -> str:
    """Keep Matplotlib from reading a user's dollar signs as mathematics."""
    return str(words).replace("$", r"\$")


def as_label(words: str) -> str:
    """Return a label, in which text between dollar signs is mathematics if Matplotlib can read it as that."""
    from matplotlib.mathtext import MathTextParser

    try:
        for line in words.splitlines() if "$" in words else ():
            MathTextParser("path").parse(line)
    except ValueError:
        return as_text(words)
    return words


def wrapped(label: str, width: int) -> str:
    """Break a label into lines of so many letters, unless it has mathematics or lines of its own."""
    return label if "$" in label or "\n" in label else textwrap.fill(label, width, break_long_words=False)


def check_format(name: str) -> str:
    if name.lower() not in FORMATS:
        hint = " GIF is for the animation of a field in time." * (name.lower() == "gif")
        raise InputError(f'cannot write a picture as "{name}". The formats are: {", ".join(FORMATS)}.{hint}')
    return name.lower()


class Picture:
    """A field or a graph. It displays itself in Jupyter. Its Matplotlib `figure` and its `dpi` may be changed."""

    def __init__(self, figure: Any, view: Callable[[], str] | None = None, dpi: float = DPI) -> None:
        self.figure, self._view, self.dpi = figure, view, dpi

    def _bytes(self, kind: str, dpi: float | None = None) -> bytes:
        from matplotlib import rc_context

        out = io.BytesIO()
        with rc_context({"pdf.fonttype": 42}):  # TrueType, as publishers refuse the default, Type 3
            self.figure.savefig(out, format=kind, dpi=dpi or self.dpi, bbox_inches="tight", pad_inches=0.05)
        return out.getvalue()

    def save(self, file: str | Path) -> Path:
        """Write PNG, SVG or PDF, by the file's suffix."""
        replace_file(Path(file), self._bytes(check_format(Path(file).suffix.lstrip("."))))
        return Path(file)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """The interactive view lies over the image, which shows where a front end removes or cannot run the view."""
        png = self._bytes("png", 110)
        bundle: dict[str, Any] = {"image/png": base64.b64encode(png).decode()}
        if self._view is not None:
            bundle["text/html"] = _LAYERS.format(image=bundle["image/png"], page=html.escape(self._view()))
        return bundle

    def __repr__(self) -> str:
        return "<dcp.Picture: display it in Jupyter, or call save(file)>"
