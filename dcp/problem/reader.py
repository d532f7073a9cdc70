"""Reading a problem file."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dcp.errors import InputError, located
from dcp.method_names import BUILT_IN
from dcp.problem.catalog import find
from dcp.problem.method_choice import named_in, without_own_options
from dcp.problem.model import Problem, from_document
from dcp.problem.overrides import changed
from dcp.problem.settings import Settings
from dcp.problem.text import read_text
from dcp.problem.validation import MAX_NESTING, Document, normalized, plain
from dcp.problem.values import resolve

MAX_FILE_BYTES = 1_000_000

_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}""")
"""The TOML parser's time and memory grow with the square of the number of parts in a dotted key."""
_TOO_DEEP = f"its lists or tables are nested beyond the limit of {MAX_NESTING}."
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?(\.\d+|\d+\.)(e[-+]?\d+)?\s*(#|$)", "Write a digit on each side of the point, as in 0.5."),
    (r"[“”„‘’]", 'Use straight quotes: ".'),
    (r"\\", "Write a path with / in place of \\."),
    (r"^[^=\[]*$", "A line is a [table] or key = value; start a comment with #."),
    (r"=\s*[^\s\"'{]", "Put words and expressions in quotes."),
)


def load_problem(
    source: str | Path, settings: Mapping[str, Any] | None = None, /, *, comm: Any = None, **options: Any
) -> Problem:
    """Read a problem from a file, or a built-in one by name.

    Args:
        source: A path, or a name from `dcp list`.
        settings: Values that replace the file's, by dotted key, as in `{"cost.alpha": 1e-3}`.
        comm: The communicator to solve on; the default is `MPI.COMM_WORLD`.
        options: `method`, `degree`, `n`, `mesh`, or the file's parameters.
    """
    path = find(source)
    text = read_text(path, MAX_FILE_BYTES)
    with located(str(source)):
        document = normalized(parse_toml(text), Settings)
        own_method = named_in(document) or BUILT_IN[0]  # a file that names no method has the default one's options
        document = changed(without_own_options(document, options.get("method")), settings or {}, options, own_method)
    name = path.resolve().parent.name if Path(source).is_dir() and path.parent == Path(source) else path.stem
    trusted = None if options.get("mesh") is None else Path(options["mesh"]).absolute()
    return from_document(document, name, path.absolute(), str(source), comm, trusted)


def parse_toml(text: str) -> Document:
    """Parse TOML, forgiving a pasted minus sign or no-break space."""
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            document = tomllib.loads(re.sub(r"[−–](?=\d|inf)", "-", text).replace("\xa0", " "))
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        message = f"this is not valid TOML: {error!s:.200}."
    else:
        return plain(document)
    if found := re.search(r"\(at line (\d+), column \d+\)\.$", message):
        line = text.split("\n")[int(found[1]) - 1].strip()[:200]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
        message += f" The line is `{line:.80}`. {'' if re.search('overwrite|twice', message) else hint}"
    raise InputError(message.strip())


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is TOML, or else a bare string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f'"{text}" is not a setting. Write section.key=value, or name=value for a parameter.')
    try:
        return key.strip(), parse_toml(f"value = {value}")["value"]
    except InputError:
        return key.strip(), value.strip()


def parse_values(text: str) -> tuple[str, list[Any]]:
    """Split `key=a,b,c`."""
    key, _ = parse_setting(text)
    listed = text.partition("=")[2]
    if isinstance(values := parse_setting(f"{key}=[{listed}]")[1], list):
        return key, values
    pieces: list[str] = []
    for piece in listed.split(","):
        if pieces and sum(map(pieces[-1].count, "([{")) > sum(map(pieces[-1].count, ")]}")):
            pieces[-1] += f",{piece}"
        else:
            pieces.append(piece)
    return key, [parse_setting(f"{key}={piece}")[1] for piece in pieces]


def standalone_text(source: str) -> str:
    """Return a problem's text, naming its files so that a copy finds them from any folder."""
    path = find(source)

    def absolute(found: re.Match[str]) -> str:
        file = resolve(found[3].replace("\\\\", "/"), path.absolute().parent)
        return f"{found[1]}{json.dumps(str(file), ensure_ascii=False)}"

    return re.sub(r"""\b((?:file|tags) *= *)(["'])(.+?)\2""", absolute, read_text(path, MAX_FILE_BYTES))
