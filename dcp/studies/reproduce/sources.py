"""The papers' problems and their published numbers."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import dcp.problems
from dcp.levels import Level
from dcp.problem.catalog import built_in_files
from dcp.problem.model import Problem
from dcp.problem.reader import load_problem
from dcp.results.text.columns import figure


def example(name: str, settings: Mapping[str, Any] | None = None, **options: Any) -> Problem:
    """Load a built-in problem, even where the working directory has a file of that name.

    Args:
        settings: Changes by dotted key, as for `Problem.replace`.
        options: Changes by keyword, as for `Problem.replace`.
    """
    return load_problem(built_in_files()[name]).replace(settings, **options)


def published(paper: str, item: str) -> dict[str, list[Any]]:
    """Return the columns of a published table by their names.

    Args:
        paper: The paper's key, such as "sipg".
        item: Where the paper has the numbers, such as "Table 1".
    """
    path = Path(dcp.problems.__file__).parent / "published" / f"{paper}.toml"
    return tomllib.loads(path.read_text("utf-8"))[item]


def figures_of(levels: Iterable[Level], key: str) -> list[Any]:
    """Return one figure of each level, by its dotted key."""
    return [figure(level, key) for level in levels]


def errors_of(levels: Iterable[Level], *names: str) -> list[float]:
    """Return the sum of these errors on each level."""
    return [sum(level["errors"][name] for name in names) for level in levels]
