"""Reading a problem file."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcp.errors import InputError, errors_located_at
from dcp.method_names import BUILT_IN
from dcp.problem.catalog import find
from dcp.problem.method_choice import method_name_in, without_own_options
from dcp.problem.model import Problem, from_document
from dcp.problem.overrides import with_changes
from dcp.problem.settings import Settings
from dcp.problem.text import read_text, resolve
from dcp.problem.validation import MAX_NESTING, Document, normalized, plain_copy

if TYPE_CHECKING:
    from dcp.parallel import Comm

MAX_FILE_BYTES = 1_000_000

_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}""")
"""A dotted key of over 100 parts. The TOML parser's time and memory grow with the square of their number."""
_PASTED_MINUS = re.compile(r"[−–](?=\d|inf)")
_FILE_KEY = re.compile(r"""\b(?P<key>(?:file|tags) *= *)(?P<quote>["'])(?P<name>.+?)(?P=quote)""")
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
"""Patterns of common mistakes in a line that is no valid TOML, each with its cure. The first that matches is given."""


def load_problem(
    source: str | Path, settings: Mapping[str, Any] | None = None, /, *, comm: "Comm | None" = None, **options: Any
) -> Problem:
    """Read a problem from a TOML file, or a built-in problem by its name.

    The tables are checked here. The mesh and data files that they name, relative to the problem file's folder, are
    read only when the problem is solved.

    Example:
        problem = dcp.load_problem("sipg-square", {"cost.alpha": 1e-3}, n=32, eps=0.1)

    Args:
        source: A problem file, a folder that holds a problem.toml, or a name from `dcp list`. A file of the user's
            comes before a built-in problem of that name.
        settings: Values that replace the file's, by dotted key, as in `{"cost.alpha": 1e-3}`. A key without a dot is
            a parameter, and None removes a key.
        comm: The communicator to solve on; the default is `MPI.COMM_WORLD`.
        options: Short forms of common settings: `method`, `degree`, `n` (the key mesh.n), `mesh` (a mesh file,
            relative to the working directory), or any of the file's parameters.

    Returns:
        The problem, named after its file, or after its folder if `source` is one.

    Raises:
        InputError: If the file cannot be found or read, or if a key is unknown, missing or has a bad value.
    """
    path = find(source)
    text = read_text(path, MAX_FILE_BYTES)
    with errors_located_at(str(source)):
        document = normalized(parse_toml(text), Settings)
        own_method = method_name_in(document) or BUILT_IN[0]  # a file that names none has the default one's options
        document = without_own_options(document, options.get("method"))
        document = with_changes(document, settings or {}, options, own_method)
    name = path.stem
    if Path(source).is_dir() and path.parent == Path(source):
        name = path.resolve().parent.name
    trusted_file = None
    if options.get("mesh") is not None:
        trusted_file = Path(options["mesh"]).absolute()
    return from_document(document, name, path.absolute(), str(source), comm, trusted_file)


def parse_toml(text: str) -> Document:
    """Return the tables of a TOML text, forgiving a pasted minus sign or no-break space."""
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = _load_forgivingly(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(_explain_bad_toml(error, text)) from None
    return plain_copy(document)


def _load_forgivingly(text: str) -> Document:
    """Parse TOML as it stands, and only if that fails with plain minus signs and spaces in place of pasted ones."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        respelled = _PASTED_MINUS.sub("-", text).replace("\xa0", " ")
        return tomllib.loads(respelled)


def _explain_bad_toml(error: ValueError, text: str) -> str:
    """Return the TOML parser's complaint about `text`, with the faulty line and a likely cure."""
    message = f"this is not valid TOML: {error!s:.200}."
    position = re.search(r"\(at line (\d+), column \d+\)\.$", message)
    if position is None:
        return message
    line = text.split("\n")[int(position[1]) - 1].strip()[:200]
    is_repeated_key = re.search("overwrite|twice", message)  # then the line itself is well written
    message += f" The line is `{line:.80}`."
    if not is_repeated_key:
        for pattern, hint in _HINTS:
            if re.search(pattern, line):
                return f"{message} {hint}"
    return message


def parse_setting(text: str) -> tuple[str, Any]:
    """Return the key and the value of `key=value`. A value that is not valid TOML is taken as a text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f'"{text}" is not a setting. Write section.key=value, or name=value for a parameter.')
    try:
        return key.strip(), parse_toml(f"value = {value}")["value"]
    except InputError:
        return key.strip(), value.strip()


def parse_values(text: str) -> tuple[str, list[Any]]:
    """Return the key and the values of `key=a,b,c`. Each value is read as by `parse_setting`."""
    key, _ = parse_setting(text)
    listed = text.partition("=")[2]
    _, values = parse_setting(f"{key}=[{listed}]")
    if isinstance(values, list):
        return key, values
    pieces: list[str] = []
    for piece in listed.split(","):
        if pieces and _has_open_bracket(pieces[-1]):  # as in max(x,y)
            pieces[-1] += f",{piece}"
        else:
            pieces.append(piece)
    return key, [parse_setting(f"{key}={piece}")[1] for piece in pieces]


def _has_open_bracket(text: str) -> bool:
    opened = sum(map(text.count, "([{"))
    closed = sum(map(text.count, ")]}"))
    return opened > closed


def standalone_text(source: str) -> str:
    """Return the text of a problem file with absolute file names, so that a copy works in any folder.

    Args:
        source: A path, or the name of a built-in problem.
    """
    path = find(source)

    def with_absolute_name(setting: re.Match[str]) -> str:
        file = resolve(setting["name"].replace("\\\\", "/"), path.absolute().parent)
        return setting["key"] + json.dumps(str(file), ensure_ascii=False)

    return _FILE_KEY.sub(with_absolute_name, read_text(path, MAX_FILE_BYTES))
