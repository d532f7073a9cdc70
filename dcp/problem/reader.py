"""Reading a problem file."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dcp.errors import InputError, located
from dcp.problem.catalog import find
from dcp.problem.model import Document, Problem, changed
from dcp.problem.schema import Settings
from dcp.problem.text import read_text
from dcp.problem.validation import normalized
from dcp.problem.values import resolve

MAX_FILE_BYTES = 1_000_000

_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, as in 0.5."),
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
        table = document.get("method")
        own_method = str(table["name"]).lower() if isinstance(table, dict) and "name" in table else None
        document = changed(document, settings or {}, options, own_method or _owner_of_options(options))
    problem = Problem._from_document(document, path.stem, path.absolute().parent, comm, str(source))
    if options.get("mesh") is not None:
        problem._trusted = Path(options["mesh"]).absolute()
    return problem


def _owner_of_options(options: Mapping[str, Any]) -> str | None:
    """A file that names no method has the default one's options."""
    from dcp.forms import methods

    return next(iter(methods())) if options.get("method") else None


def parse_toml(text: str) -> Document:
    """Parse TOML, forgiving a pasted minus sign or no-break space."""
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(re.sub(r"[−–](?=\d)", "-", text).replace("\xa0", " "))
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        message = f"this is not valid TOML: {error}."
    if found := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(found[1]) - 1].strip()
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
        message += f" The line is `{line:.80}`. {'' if 'overwrite' in message else hint}"
    raise InputError(message.strip())


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is TOML, or else a bare string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f'"{text}" is not a setting. Write section.key=value, or name=value for a parameter.')
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()


def parse_values(text: str) -> tuple[str, list[Any]]:
    """Split `key=a,b,c`."""
    key, _ = parse_setting(text)
    listed = text.partition("=")[2]
    if isinstance(values := parse_setting(f"{key}=[{listed}]")[1], list):
        return key, values
    return key, [parse_setting(f"{key}={value}")[1] for value in re.split(r",(?![^(]*\))", listed)]


def standalone_text(source: str) -> str:
    """Return a problem's text, naming its files so that a copy finds them from any folder."""
    path = find(source)

    def absolute(found: re.Match[str]) -> str:
        return f"{found[1]}{json.dumps(str(resolve(found[2], path.absolute().parent)), ensure_ascii=False)}"

    return re.sub(r'\b((?:file|tags) = )"([^"]+)"', absolute, read_text(path, MAX_FILE_BYTES))
