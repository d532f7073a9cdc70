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


@functools.cache
def can_render() -> bool:
    """Try it in a process of its own, since a missing graphics library crashes the one that needs it."""
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    try:
        command = [sys.executable, "-P", "-c", PROBE]
        return not subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=os.environ, timeout=120
        ).returncode
    except subprocess.TimeoutExpired:
        return False


def require_rendering() -> None:
    if not can_render():
        raise InputError(f"fields cannot be rendered here, though graphs can be drawn. {CURE}")
