"""The results that one graph shows, and the labels that tell them apart."""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from dcp.errors import InputError
from dcp.levels import Level
from dcp.results.contents import Summary, controls_of
from dcp.results.pictures.graphs.graph_parts import number_text
from dcp.results.pictures.picture import as_text


class Run(NamedTuple):
    """A result, or those of its levels that belong on one line. A result that is drawn alone has no label."""

    label: str
    summary: Summary

    @property
    def levels(self) -> list[Level]:
        return self.summary["levels"]

    @property
    def plain_label(self) -> str:
        """The label for a message, in which a power of ten is no mathematics."""
        power = r"\$\\mathdefault\{(?:(.*?)\{\\times\})?10\^\{(.*?)\}\}\$"
        return re.sub(power, lambda found: f"{found[1] or 1}e{found[2]}", self.label)

    def split(self, name_of: Callable[[Level], str]) -> list["Run"]:
        """Group the levels by the name that `name_of` gives each, and return a run for each name."""
        groups: dict[str, list[Level]] = {}
        for level in self.levels:
            groups.setdefault(name_of(level), []).append(level)
        runs = []
        for name, levels in groups.items():
            label = ", ".join(filter(None, (self.label, name)))
            runs.append(Run(label, {**self.summary, "levels": levels}))
        return runs


def require(runs: Sequence[Run], holds: Callable[[Run], object], message: str) -> None:
    """Refuse a graph that one of the runs cannot have. Among several, that one is named.

    Args:
        runs: The runs that the graph is to show.
        holds: Tells whether a run has what the graph needs.
        message: What the refusal says.
    """
    for run in runs:
        if not holds(run):
            if run.label:
                message = f'"{run.plain_label}": {message}'
            raise InputError(message)


def by_method(runs: Sequence[Run]) -> list[Run]:
    """Return the runs, with a comparison split into its methods."""
    methods = []
    for run in runs:
        if run.summary["command"] == "compare":
            methods += run.split(lambda level: as_text(level["method"]))
        else:
            methods.append(run)
    return methods


def settings_text(level: Level, but: str | None = None) -> str:
    """Return the values that a sweep gave a level, as "key = value, ..." for Matplotlib.

    Args:
        but: A swept key to leave out.
    """
    texts = []
    for key, value in level.get("settings", {}).items():
        if key != but:
            text = number_text(value) if isinstance(value, float) else as_text(value)
            texts.append(f"{as_text(key)} = {text}")
    return ", ".join(texts)


def _refinement(summary: Summary) -> str:
    """Return "adaptive" or "uniform" for a series of meshes, and else ""."""
    cells = itertools.pairwise(level["cells"] for level in summary["levels"])
    if summary["command"] == "adapt" and any(fine != coarse * 2 ** summary["dimension"] for coarse, fine in cells):
        return "adaptive"
    if summary["command"] in ("study", "adapt", "compare"):
        return "uniform"
    return ""


def _is_single_solve(summary: Summary) -> bool:
    return summary["command"] in ("solve", "simulate")


def _main_traits(summary: Summary) -> list[str]:
    """Return the words for a result that go into its label whenever they differ from another result's.

    All results' lists have the same length, and a trait that does not apply is "".
    """
    level = summary["levels"][-1]
    command = summary["command"]
    method = degree = settings = given = ""
    swept = []
    if _is_single_solve(summary):  # it may be a sweep's kept level
        swept = [key.removeprefix("method.") for key in level.get("settings", ())]
        settings = settings_text(level)
    if command != "compare" and "method" not in swept:
        method = as_text(level["method"])
    if "degree" not in swept:
        degree = f"degree {level['degree']}"
    if command == "simulate" and controls_of(level):
        given = "given controls"
    return [as_text(summary["name"]), method, degree, _refinement(summary), settings, given]


def _further_traits(summary: Summary, folder: Path | None) -> list[str]:
    """Return the words for a result that go into its label only if it cannot be told from another without them.

    All results' lists have the same length, and a trait that does not apply is "".

    Args:
        folder: Where the result was loaded from, or None.
    """
    level = summary["levels"][-1]
    alpha = goal = cells = steps = place = ""
    first_alpha = next((control.get("alpha") for control in controls_of(level).values()), None)
    if first_alpha and summary["command"] != "sweep":
        alpha = f"alpha = {number_text(first_alpha, 3)}"
    if "estimator" in level:
        goal = f"goal: {level.get('goal', 'residual')}"
    if _is_single_solve(summary):
        cells = f"{level['cells']:,} cells"
        if "time" in level:
            steps = f"{level['time']['steps']:,} steps"
    if folder is not None:
        place = as_text(folder.absolute().name)
    return [alpha, goal, cells, steps, place]


def labels_of(summaries: Sequence[Summary], folders: Sequence[Path | None]) -> list[str]:
    """Return a label for each result, made of what differs between them. Failing that, they are numbered.

    Args:
        folders: Where each result was loaded from, or None.
    """

    def joined(traits: Sequence[Sequence[str]]) -> list[str]:
        return [", ".join(trait[i] for trait in traits if trait[i]) for i in range(len(summaries))]

    # From here on, a trait is a sequence with one word for each result.
    main = zip(*map(_main_traits, summaries), strict=True)
    further = zip(*map(_further_traits, summaries, folders), strict=True)
    numbers = [f"result {i + 1}" for i in range(len(summaries))]
    used: list[Sequence[str]] = [trait for trait in main if len(set(trait)) > 1]
    for trait in [*further, numbers]:
        tells_more_apart = len(set(joined([*used, trait]))) > len(set(joined(used)))
        if tells_more_apart:
            used.append(trait)
    labels = joined(used)
    for i, summary in enumerate(summaries):
        if not labels[i] and summary["command"] != "compare":
            labels[i] = as_text(summary["levels"][-1]["method"])
    return labels
