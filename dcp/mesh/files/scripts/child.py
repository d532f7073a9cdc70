"""Running a library that may print, crash or clash with DOLFINx in a process of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from dcp.mesh.files.faults import Fault


def run_script(name: str, folder: Path, *arguments: str | Path, failure: str, cure: str) -> None:
    """Run this package's script `name` with `folder` and `arguments`, and discard what it prints.

    A script reports a fault by writing its cause and cure to fault.txt in `folder`. If it fails in any other way, the
    message is made of `failure`, the last line that it wrote to stderr, and `cure`.
    """
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-P", Path(__file__).with_name(name), folder, *arguments]
    child = subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    if (report := folder / "fault.txt").exists():
        raise Fault(report.read_text(encoding="utf-8"))
    if child.returncode < 0:
        raise Fault(f"{failure}: the library stopped ({signal.strsignal(-child.returncode)}). {cure}")
    if child.returncode > 0:
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        last_words = last_line.split(": ", 1)[-1].replace(f"{folder}{os.sep}", "")[:300].rstrip(". ")
        raise Fault(f"{failure}: {last_words or 'no reason was given'}. {cure}")
