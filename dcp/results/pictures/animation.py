"""A finished animation."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PIL import Image, ImageChops

from dcp.errors import InputError
from dcp.results.files import replace_file
from dcp.results.pictures.picture import Picture

_DPI = 100
_MILLISECONDS = 4000
"""That one run takes, before the pause at its end."""
_PAUSE = 1000
_MARGIN = 6
"""Pixels."""


class Film:
    """Collects pictures of one size as images. All take the first one's layout, so that nothing jumps."""

    def __init__(self) -> None:
        self.images: list[Image.Image] = []
        self._position: Any = None

    def add(self, picture: Picture) -> None:
        figure, out = picture.figure, io.BytesIO()
        if self._position is None:
            figure.draw_without_rendering()
            self._position = figure.axes[0].get_position(original=True)
        figure.set_layout_engine(None)
        figure.axes[0].set_position(self._position)
        figure.savefig(out, format="png", dpi=_DPI, pil_kwargs={"compress_level": 0})
        self.images.append(Image.open(out).convert("RGB"))


def _as_gif(images: Sequence[Image.Image]) -> bytes:
    """Cut off the margin that is white throughout. One palette serves all images, so that no colour flickers."""
    (width, height), darkest = images[0].size, images[0]
    sheet = Image.new("RGB", (width, height * len(images)))
    for i, image in enumerate(images):
        darkest = ImageChops.darker(darkest, image)
        sheet.paste(image, (0, i * height))
    left, top, right, bottom = ImageChops.invert(darkest).getbbox() or (0, 0, width, height)
    box = (max(left - _MARGIN, 0), max(top - _MARGIN, 0), min(right + _MARGIN, width), min(bottom + _MARGIN, height))
    sheet = sheet.quantize(255, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
    first, *others = (sheet.crop((0, i * height, width, (i + 1) * height)).crop(box) for i in range(len(images)))
    durations, out = [*[min(_MILLISECONDS // len(others), _PAUSE // 2)] * len(others), _PAUSE], io.BytesIO()
    first.save(out, "gif", save_all=True, append_images=others, duration=durations, loop=0)
    return out.getvalue()


class Animation:
    """It plays in Jupyter."""

    def __init__(self, film: Film) -> None:
        self._gif = _as_gif(film.images)

    def save(self, file: str | Path) -> Path:
        """Write a GIF file."""
        if Path(file).suffix.lower() != ".gif":
            raise InputError(f'cannot write an animation as "{Path(file).suffix.lstrip(".")}". Its format is gif.')
        replace_file(Path(file), self._gif)
        return Path(file)

    def _repr_html_(self) -> str:
        return f'<img alt="animation" src="data:image/gif;base64,{base64.b64encode(self._gif).decode()}">'

    def __repr__(self) -> str:
        return "<dcp animation: display it in Jupyter, or call save(file)>"
