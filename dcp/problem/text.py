"""Reading text files as people save them."""

import codecs
from pathlib import Path

from dcp.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def check_size(path: Path, limit: int) -> None:
    """Refuse a file that is missing, is no regular file, or is larger than `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'this is not a file' if path.exists() else 'no such file'}.")
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None
    if size > limit:
        raise InputError(f"{path}: its size, {size:,} bytes, is above the limit of {limit / 1e6:,.0f} MB.")


def read_text(path: Path, limit: int) -> str:
    """Return a file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    check_size(path, limit)
    try:
        text = _decode(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not text in a known encoding. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _decode(content: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    start = content[:200]
    if start.count(0) > len(start) / 4:
        return content.decode("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252")
    if "\0" in text:
        return text
    warn(f"{path.name} is not UTF-8 and was read as Windows-1252. If its accents come out wrong, save it as UTF-8.")
    return text
