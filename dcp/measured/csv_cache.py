"""Remembering what was read from the last few CSV files.

A study reads its data on every level, and triangulating many points or sorting a long log takes long.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from dcp.problem.text import read_text

MAX_CSV_BYTES = 250_000_000
_REMEMBERED = 6
"""The number of answers that are kept of each parser, so that many small curves do not push out a triangulation."""
_recent: defaultdict[Hashable, dict[Hashable, Any]] = defaultdict(dict)
"""For each parser, its answers by the file's content and the arguments, the oldest first."""


def parsed[T, *Args](path: Path, parse: Callable[[str, *Args], T], *arguments: *Args) -> T:
    """Return `parse(text, *arguments)` for a CSV file's text, without calling it if the answer is remembered.

    So the caller must not change the answer, and `parse` must not warn: its warning would come only once.
    """
    text = read_text(path, MAX_CSV_BYTES)
    answers, key = _recent[parse], (hashlib.sha256(text.encode()).digest(), arguments)
    if key not in answers:
        answers[key] = parse(text, *arguments)
        if len(answers) > _REMEMBERED:
            del answers[next(iter(answers))]
    return answers[key]
