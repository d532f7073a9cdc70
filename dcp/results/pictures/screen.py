"""Rendering without a display."""

import functools
import os
import subprocess
import sys

from dcp.errors import InputError

CURE = "Install EGL and Mesa (Debian, Ubuntu: apt install libegl1 libegl-mesa0 libgl1-mesa-dri)."
PROBE = """
from vtkmodules import vtkRenderingOpenGL2, vtkRenderingCore
window = vtkRenderingCore.vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
assert window.SupportsOpenGL()
"""
"""A program that succeeds only if VTK gets an OpenGL context."""
_PROBE_SECONDS = 120
"""A trial that takes longer counts as failed, so that a graphics library that hangs does not hang dcp."""


@functools.cache
def can_render() -> bool:
    """Tell whether PyVista can render here. On Linux without a display, this also makes VTK use EGL.

    The trial runs in a process of its own, since a missing graphics library crashes the process that needs it.
    """
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    command = [sys.executable, "-P", "-c", PROBE]
    try:
        trial = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=os.environ, timeout=_PROBE_SECONDS
        )
    except subprocess.TimeoutExpired:
        return False
    return trial.returncode == 0


def require_rendering() -> None:
    """Raise an InputError, which says what to install, unless fields can be rendered here."""
    if not can_render():
        raise InputError(f"fields cannot be rendered here, though graphs can be drawn. {CURE}")
