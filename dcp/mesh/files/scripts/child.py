"""Running a library that may print, crash or clash with DOLFINx in a process of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from dcp.mesh.files.faults import Fault

_LONGEST_REASON = 300
"""The most letters of a script's last line that a message shows."""


def run_script(name: str, folder: Path, *arguments: str | Path, failure: str, cure: str) -> None:
    """Run one of the scripts in this folder, and discard what it prints. Raise `Fault` if it fails.

    A script reports a fault by writing its cause and cure to fault.txt in `folder`. If it fails in any other way, the
    message is made of `failure`, the last line that it wrote to stderr, and `cure`.

    Args:
        name: The script's file name, such as "run_vtk.py".
        folder: The script's first argument: a scratch folder for its input and its output.
        arguments: Its further arguments.
        failure: How the message begins, such as "VTK could not read it".
        cure: The sentence that ends the message.
    """
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-P", Path(__file__).with_name(name), folder, *arguments]
    child = subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    report = folder / "fault.txt"
    if report.exists():
        raise Fault(report.read_text(encoding="utf-8"))
    if child.returncode < 0:
        raise Fault(f"{failure}: the library stopped ({signal.strsignal(-child.returncode)}). {cure}")
    if child.returncode > 0:
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        reason = last_line.split(": ", 1)[-1]  # without the exception's class
        reason = reason.replace(f"{folder}{os.sep}", "")
        reason = reason[:_LONGEST_REASON].rstrip(". ")
        raise Fault(f"{failure}: {reason or 'no reason was given'}. {cure}")
