"""Gmsh's .geo scripts, meshed by the optional gmsh package."""

import os
import re
import tempfile
from pathlib import Path

from dcp.mesh.files.contents import Contents
from dcp.mesh.files.faults import Fault, check_file
from dcp.mesh.files.gmsh.msh import read_msh
from dcp.mesh.files.scripts.child import run_script

_NAMED_FILE = re.compile(rb'\b(?:Include|Merge|ShapeFromFile)[\s(]*"([^"\n\0]{1,255})"')


def read_geo(path: Path) -> Contents:
    """Run the script, with whatever commands it holds, and return the mesh of its geometry."""
    with tempfile.TemporaryDirectory(prefix="dcp-") as name:
        folder = Path(name)
        script = _with_final_line_break(path, folder)
        cure = "Open it in Gmsh to mend it."
        run_script("run_gmsh.py", folder, "mesh", script, failure="Gmsh could not mesh it", cure=cure)
        if not (folder / "mesh.msh").exists():
            raise Fault("Gmsh stopped before it saved a mesh. Remove any Exit command from the file.")
        check_file(folder / "mesh.msh")
        return read_msh(folder / "mesh.msh", source=path)


def _with_final_line_break(path: Path, folder: Path) -> Path:
    """Return the script, or a mended copy if its last line has several statements and no line break.

    Gmsh would run the first of them, and silently drop the others.

    Args:
        folder: Where the copy is put. Its paths of other files are made absolute.
    """
    text = path.read_bytes()
    home = path.absolute().parent
    last_line = text.rpartition(b"\n")[2]
    if last_line.count(b";") < 2:
        return path.absolute()

    def with_absolute_path(match: re.Match[bytes]) -> bytes:
        """Make the path of a named file absolute, as the copy is in another folder."""
        return match[0].removesuffix(match[1] + b'"') + os.fsencode(home / os.fsdecode(match[1])) + b'"'

    (folder / path.name).write_bytes(_NAMED_FILE.sub(with_absolute_path, text) + b"\n")
    options = home / f"{path.name}.opt"
    if options.is_file():
        (folder / options.name).symlink_to(options)
    return folder / path.name


def geo_files(path: Path) -> list[Path]:
    """Return the script, its saved options, and the files that it names outright, without running it."""
    found = {path.resolve(): path}
    pending = [path]
    while pending:
        script = pending.pop()
        names = [f"{script.name}.opt", *map(os.fsdecode, _NAMED_FILE.findall(script.read_bytes()))]
        for file in (script.parent / name for name in names):
            if file.is_file() and file.resolve() not in found:
                found[file.resolve()] = file
                if file.suffix.lower() == ".geo":
                    pending.append(file)
    return list(found.values())
