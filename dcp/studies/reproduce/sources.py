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
    """Load a built-in problem, even where the working directory has a file of that name."""
    return load_problem(built_in_files()[name]).replace(settings, **options)


def published(paper: str, item: str) -> dict[str, list[Any]]:
    """Return a table's columns by name."""
    path = Path(dcp.problems.__file__).parent / "published" / f"{paper}.toml"
    return tomllib.loads(path.read_text("utf-8"))[item]


def figures_of(levels: Iterable[Level], key: str) -> list[Any]:
    return [figure(level, key) for level in levels]


def errors_of(levels: Iterable[Level], *names: str) -> list[float]:
    """Return the sum of these errors on each level."""
    return [sum(level["errors"][name] for name in names) for level in levels]
