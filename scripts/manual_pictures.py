"""Draw the pictures in docs/images: those of the README and of the gallery. Name some to draw only those."""

import re
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image

import dcp

ROOT = Path(__file__).parent.parent
GAP = 30
"""Pixels between panels."""
GALLERY: dict[str, tuple[str, dict[str, Any]]] = {
    "cooling-channels": ("state", {"contours": 10, "outlines": True}),
    "pollutant-inlet": ("state", {}),
    "heated-block": ("state", {"surface": True}),
    "mould": ("observations.face", {}),
    "thermocouples": ("boundary", {}),
    "hotplate": ("state", {"contours": 8}),
    "mould-heat-up": ("curves", {}),
    "furnace": ("curves", {}),
    "heat-pulse": ("sensors", {}),
    "quench": ("curves", {}),
    "chip": ("state", {}),
    "dirichlet-ceiling": ("state", {"contours": 10}),
    "stadler": ("control", {}),
    "bratu": ("control", {}),
    "energy-lshape": ("state", {"contours": 10}),
    "sipg-diamond": ("state", {"contours": 10}),
    "ldg-square": ("adjoint", {}),
    "hdg-lshape": ("mesh", {}),
    "rda-2": ("control", {}),
}
"""By problem: the picture, and its options."""
FINER = ("energy-lshape", "sipg-diamond", "ldg-square", "rda-2")
"""These come with the papers' coarsest meshes."""


def drawn(result: dcp.Result, what: str, **options: Any) -> Image.Image:
    with tempfile.TemporaryDirectory() as folder:
        result.plot(what, file := Path(folder, "picture.png"), **options)
        return Image.open(file).convert("RGB")


def joined(panels: list[Image.Image], across: bool) -> Image.Image:
    """Set panels side by side, or one above the other."""
    along, other = (0, 1) if across else (1, 0)
    length, breadth = sum(panel.size[along] + GAP for panel in panels) - GAP, max(each.size[other] for each in panels)
    sheet, start = Image.new("RGB", (length, breadth) if across else (breadth, length), "white"), 0
    for panel in panels:
        sheet.paste(panel, (start, (breadth - panel.height) // 2) if across else (0, start))
        start += panel.size[along] + GAP
    return sheet


def lead() -> Image.Image:
    result = dcp.adapt(dcp.load_problem("cooling-channels"), max_cells=6000)
    fields = [
        drawn(result, "state", size=(5.5, 3), dpi=140, contours=10),
        drawn(result, "mesh", size=(5.5, 3), dpi=140),
    ]
    return joined([joined(fields, across=False), drawn(result, "boundary", size=(4.6, 3.4), dpi=140)], across=True)


def slab() -> Image.Image:
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "slab.toml")).write_text(text)
        result = dcp.solve(dcp.load_problem(file))
    return joined([drawn(result, what, size=(5, 2.4), dpi=130) for what in ("state", "boundary")], across=True)


def bar() -> Image.Image:
    blocks = re.findall(r"```\w+\n(# (bar\.\w+)\n.*?)```", (ROOT / "docs/quench.md").read_text(), re.DOTALL)
    curve = {"controls.h.steady": False, "controls.h.time_smoothness": 1e-4, "cost.noise": "sigma"}
    with tempfile.TemporaryDirectory() as folder:
        for text, name in blocks:
            Path(folder, name).write_text(text)
        result = dcp.solve(dcp.load_problem(Path(folder, "bar.toml"), curve), uncertainty=True)
    return joined([drawn(result, what, size=(6, 3.2), dpi=110) for what in ("curves", "sensors")], across=True)


def thumbnail(name: str) -> Image.Image:
    (what, options), problem = GALLERY[name], dcp.load_problem(name, n=32 if name in FINER else None)
    if name == "mould-heat-up":
        problem = problem.replace({f"controls.h{number}.knots": 9 for number in range(1, 5)})
    result = dcp.adapt(problem, max_cells=1200) if what == "mesh" else dcp.solve(problem)
    return drawn(result, what, size=(4.6, 5.4 if name == "mould-heat-up" else 3), dpi=100, **options)


if __name__ == "__main__":
    pictures: dict[str, Callable[[], Image.Image]] = {"readme": lead, "slab": slab, "bar": bar}
    pictures |= {name: partial(thumbnail, name) for name in GALLERY}
    for name in sys.argv[1:] or pictures:
        pictures[name]().save(ROOT / "docs" / "images" / f"{name}.png", optimize=True)
