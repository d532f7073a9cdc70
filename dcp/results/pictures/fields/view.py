"""A PyVista scene as an interactive page that needs no other file.

PyVista's own export does the same, but starts a server for it, and that downloads a WebAssembly build of VTK.
"""

import importlib.util
import io
import json
import zipfile
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyvista

_OFFLINE = """<meta http-equiv="Content-Security-Policy" content="default-src 'unsafe-inline' data: blob:">"""


def available() -> bool:
    """Tell whether the extra `jupyter` is installed, which interactive views need."""
    return importlib.util.find_spec("trame_vtk") is not None


def page_of(plotter: "pyvista.Plotter") -> str:
    """Return the HTML of a plotter's scene."""
    from trame_vtk.modules.vtk import serializers
    from trame_vtk.tools.vtksz2html import write_html

    serializers.configure_serializer()
    serializers.initialize_serializers()
    plotter.renderer.ResetCameraClippingRange()
    context = serializers.SynchronizationContext()
    camera = plotter.camera
    scene = serializers.serialize(None, plotter.render_window, "1", context, 1)
    scene["extra"] = {"centerOfRotation": camera.GetFocalPoint(), "camera": serializers.reference_id(camera)}
    arrays = {
        entry["hash"]: {**entry, "content": context.get_cached_data_array(entry["hash"])}
        for entry in serializers.extract_array_hash(scene)
    }
    archive = io.BytesIO()
    page = io.StringIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as files:
        files.writestr("index.json", json.dumps({"hashes": arrays, "scene": scene}))
    write_html(archive.getvalue(), page)
    return page.getvalue().replace("<head>", f"<head>{_OFFLINE}", 1)
