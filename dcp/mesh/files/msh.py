"""Gmsh's .msh files: their sections, format and group names."""

import codecs
import re
import unicodedata
import warnings
from dataclasses import replace
from pathlib import Path

from dcp.errors import DcpWarning
from dcp.mesh.files.contents import Contents
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.msh2 import read_version_2
from dcp.mesh.files.msh4 import read_version_4

_READERS = {b"2.2": read_version_2, b"4.1": read_version_4}
_CONVERT = "Save it as version 4.1 or 2.2: gmsh old.msh -save -format msh41 -o new.msh"
_SECTION = re.compile(rb"^[ \t]*\$(\w{1,64})[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(rb'\s*([0-3])\s+-?(\d{1,10})\s+"(.*)"\s*')


def read_msh(path: Path) -> Contents:
    sections = _sections(_without_byte_order_mark(path.read_bytes()))
    version, layout = _format(sections["$MeshFormat"])
    if "$ParametricNodes" in sections:
        raise Fault("the nodes are parametric. Save the mesh with Mesh.SaveParametric = 0, or as version 4.1.")
    for name in ("$Nodes", "$Elements"):
        if name not in sections:
            raise Fault(f"the file has no {name} section: it is cut short, or holds no mesh. Mesh and save it again.")
    contents = _READERS[version](sections, layout)
    names = _names(sections.get("$PhysicalNames", b"0"))
    if names and version == b"2.2" and not any((block.numbers >= 0).any() for block in contents.blocks):
        message = "the groups are empty, as version 2.2 loses them with Mesh.SaveAll = 1. Save as 4.1 to keep them."
        warnings.warn(f"{path}: {message}", DcpWarning, stacklevel=2)
    return replace(contents, names=names)


def _without_byte_order_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _sections(data: bytes) -> dict[str, bytes]:
    """Return what stands between each $Name and its $EndName."""
    if data.lstrip().startswith(b"$NOD"):
        raise Fault(f"this is version 1 of Gmsh's format, which dcp does not read. {_CONVERT}")
    if b"$MeshFormat" not in data:
        raise Fault("this is not a Gmsh mesh: it has no $MeshFormat section. Export it from Gmsh, or as XDMF or VTU.")
    sections: dict[str, bytes] = {}
    position = 0
    while opening := _SECTION.search(data, position):
        name, closing = f"${opening[1].decode()}", b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise damaged(f"{name} has no {closing.decode()}")
        if name in sections and name in ("$Nodes", "$Elements"):
            raise Fault(f"the file has more than one {name} section. {_CONVERT}")
        sections.setdefault(name, data[opening.end() : end])
        position = end + len(closing)
    if "$MeshFormat" not in sections:
        raise damaged("$MeshFormat is incomplete")
    return sections


def _format(body: bytes) -> tuple[bytes, str | None]:
    """Return the version, and the layout of binary data that `Numbers` takes."""
    header = re.match(rb"\s*(\d{1,3}(?:\.\d{1,3})?)[ \t]+([01])[ \t]+([48])[ \t\r]*\n(.{0,4})", body, re.DOTALL)
    if header is None:
        raise damaged("$MeshFormat does not give a version, a file type and a data size")
    version, binary, size, one = header.groups()
    if version not in _READERS:
        raise Fault(f"this is version {version.decode()} of Gmsh's format, which dcp does not read. {_CONVERT}")
    if binary == b"0":
        return version, None
    byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(one)
    if byte_order is None:
        raise damaged("the mark of its byte order is missing")
    return version, f"{byte_order}i{size.decode()}"


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in body.strip().splitlines()[1:]:
        if match := _NAME.fullmatch(line):
            names[int(match[1]), int(match[2])] = _decode(match[3])
        elif line.strip():
            raise damaged("a line of $PhysicalNames is not a dimension, a number and a name in quotes")
    return {key: name for key, name in names.items() if name}


def _decode(name: bytes) -> str:
    try:
        return unicodedata.normalize("NFC", name.decode())
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
