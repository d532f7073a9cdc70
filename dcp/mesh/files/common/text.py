"""Text in mesh files: its encodings, XML, the names of groups, and files that include others."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers.expat import errors

from dcp.mesh.files.faults import Fault, check_file, check_size, damaged

_XML_ENDS_EARLY = [errors.codes[errors.XML_ERROR_NO_ELEMENTS], errors.codes[errors.XML_ERROR_UNCLOSED_TOKEN]]


def without_byte_order_mark(data: bytes) -> bytes:
    """Return a file's bytes without the mark that Windows puts first, and UTF-16 as UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def read_text(path: Path) -> str:
    """Return a text file with plain line breaks, one of them at its end."""
    text = _decoded(without_byte_order_mark(path.read_bytes()))
    text = text.replace("\r\n", "\n")
    text = text.replace("\r", "\n")
    return text + "\n"


def read_xml(path: Path) -> ElementTree.Element:
    """Return the root of an XML file. Entities can expand without bound, so they are refused."""
    data = path.read_bytes()
    if b"<!ENTITY" in data:
        raise Fault("it declares XML entities, which dcp does not expand. Write their values in their place.")
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        if getattr(error, "code", None) in _XML_ENDS_EARLY:
            raise damaged(f"it is not valid XML ({error})") from None
        raise Fault(f"it is not valid XML ({error}). Correct that place.") from None


def group_name(name: bytes) -> str:
    """Return a group's name without the padding of a field of fixed width."""
    return unicodedata.normalize("NFC", _decoded(name.strip(b" \t\0")))


def with_includes(path: Path, statement: re.Pattern[str]) -> tuple[str, list[Path]]:
    """Return a file's text with each `statement` replaced by the file that it names, and all the files read.

    An included file is looked for beside the main file, and then beside the including one.

    Args:
        statement: Its group `file` is the included file's name. A group `kept` stays in front of the included text.
    """
    files = [path]
    size = 0

    def expanded(chain: list[Path]) -> str:
        """Return the whole text of the last of some files, of which each includes the next."""

        def included(match: re.Match[str]) -> str:
            nonlocal size
            name = match["file"].replace("\n", "").strip("\"' \t").replace("\\", os.sep)
            file = _included_file(name, chain)
            size += file.stat().st_size
            check_size(size, "the text that it includes")
            files.append(file)
            kept = match.groupdict(default="").get("kept", "")
            return kept + "\n" + expanded([*chain, file])

        return statement.sub(included, read_text(chain[-1]))

    return expanded([path]), files


def _included_file(name: str, chain: list[Path]) -> Path:
    """Find an included file, and refuse one that cannot be read or that includes itself.

    Args:
        chain: The files that lead to it, from the main file to the one that names it.
    """
    main = chain[0]
    including = chain[-1]
    file = main.parent / name
    if not file.exists():
        file = including.parent / name
    if not file.exists():
        raise Fault(f"the file {name} that it includes is missing. Put it beside {main.name}.")
    if any(map(file.samefile, chain)):
        raise Fault(f"the file {name} includes itself. Remove that line from {including.name}.")
    if file.stat().st_size or not file.is_file():  # an empty file adds nothing
        check_file(file, f"the included file {name}")
    return file


def _decoded(data: bytes) -> str:
    """Return the text in UTF-8, or else in the encoding of Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
