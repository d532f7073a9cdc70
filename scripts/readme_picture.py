"""Draw docs/images/readme.png: the built-in cooling problem on an adapted mesh."""

import tempfile
from pathlib import Path

from PIL import Image

import dcp

WIDTH = 1400

if __name__ == "__main__":
    result = dcp.adapt(dcp.load_problem("cooling-channels"), max_cells=6000)
    with tempfile.TemporaryDirectory() as folder:
        panels = []
        for name in ("state", "mesh", "boundary"):
            result.plot(name, Path(folder, f"{name}.png"))
            panels.append(Image.open(Path(folder, f"{name}.png")).convert("RGB"))
    state, mesh, control = panels
    height = state.height + mesh.height
    control = control.resize((control.width * height // control.height, height), Image.Resampling.LANCZOS)
    sheet = Image.new("RGB", (state.width + 40 + control.width, height), "white")
    for panel, corner in ((state, (0, 0)), (mesh, (0, state.height)), (control, (state.width + 40, 0))):
        sheet.paste(panel, corner)
    sheet.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    sheet.save(Path(__file__).parent.parent / "docs/images/readme.png", optimize=True)
