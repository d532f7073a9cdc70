"""Reading text files as people save them."""

import codecs
import re
from pathlib import Path

from dcp.errors import InputError, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
"""Each with its encoding. UTF-32 comes first, since its little-endian mark starts with that of UTF-16."""
_SAMPLE_BYTES = 200
"""So many bytes at the start of a file without a mark show whether it is UTF-16."""
_DOS_END_OF_FILE = "\x1a"


def resolve(name: str | Path, folder: Path) -> Path:
    """Return the file that a problem in `folder` names, with either kind of slash."""
    if not str(name).strip() or re.search(r"[\x00-\x1f]", str(name)):
        raise InputError(f"{str(name)!r:.80} is not a file's name. Write a path with / in place of \\.")
    return folder / str(name).replace("\\", "/")


def check_size(path: Path, limit: int) -> None:
    """Refuse a file that is missing, is no regular file, or is larger than `limit` bytes."""
    try:
        if not path.is_file():
            fault = "this is not a file" if path.exists() else "no such file"
            raise InputError(f"{path}: {fault}.")
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None
    if size > limit:
        raise InputError(f"{path}: its size, {size:,} bytes, is above the limit of {limit / 1e6:,.0f} MB.")


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of a file of at most `limit` bytes."""
    check_size(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, from UTF-8, UTF-16, UTF-32 or Windows-1252.

    All line ends become line feeds.
    """
    return _read(path, limit, encoding=None, errors="strict", cure="save it as UTF-8")


def read_data_text(path: Path, limit: int, encoding: str | None) -> str:
    """Return the text of a file of data, in the user's `encoding` or else as `read_text` does.

    Bytes that Windows-1252 lacks are replaced, because a logger's numbers can be read even if its titles cannot.

    Args:
        limit: The most bytes that the file may have.
        encoding: The encoding that the user named, if any.
    """
    cure = 'save it as UTF-8, or add a key such as encoding = "shift_jis"'
    return _read(path, limit, encoding, errors="replace", cure=cure)


def _read(path: Path, limit: int, encoding: str | None, errors: str, cure: str) -> str:
    """Return a file's text with plain line ends.

    Args:
        path: The file.
        limit: The most bytes that it may have.
        encoding: The encoding that the user named. Without one, Unicode is tried, and then Windows-1252.
        errors: What `bytes.decode` does with a byte that Windows-1252 lacks.
        cure: The end of the warning that Windows-1252 was used.
    """
    content = read_bytes(path, limit)
    try:
        text = content.decode(encoding or _unicode_encoding(content))
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{path}: this is not text in the encoding {encoding}. Name the right one.") from None
        text = _as_windows_text(content, errors)
        if "\0" not in text:
            warn(f"{path.name} is not UTF-8 and was read as Windows-1252. If its accents come out wrong, {cure}.")
    if "\0" in text:
        raise InputError(f"{path}: this is not text in a known encoding. Save it as UTF-8.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix(_DOS_END_OF_FILE)


def _unicode_encoding(content: bytes) -> str:
    """Return the encoding of bytes that are Unicode: by their byte order mark, or else by their null bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:_SAMPLE_BYTES]
    if start.count(0) > len(start) / 4:  # in UTF-16, one of the two bytes of an ASCII character is null
        nulls_come_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if nulls_come_second else "utf-16-be"
    return "utf-8"


def _as_windows_text(content: bytes, errors: str) -> str:
    """Return bytes as Windows-1252, or a null character if they are damaged Unicode or no text.

    Args:
        errors: What `bytes.decode` does with a byte that Windows-1252 lacks.
    """
    if _unicode_encoding(content) != "utf-8":
        return "\0"
    try:
        return content.decode("cp1252", errors)
    except UnicodeDecodeError:
        return "\0"
