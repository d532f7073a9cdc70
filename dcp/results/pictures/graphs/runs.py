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
        """Return a run for each name that the levels have."""
        groups: dict[str, list[Level]] = {}
        for level in self.levels:
            groups.setdefault(name_of(level), []).append(level)
        return [
            Run(", ".join(filter(None, (self.label, name))), {**self.summary, "levels": levels})
            for name, levels in groups.items()
        ]


def require(runs: Sequence[Run], holds: Callable[[Run], object], message: str) -> None:
    """Refuse a graph that one of the runs cannot have. Among several, that one is named."""
    for run in runs:
        if not holds(run):
            raise InputError(f'"{run.plain_label}": ' * bool(run.label) + message)


def by_method(runs: Sequence[Run]) -> list[Run]:
    """Return the runs, with a comparison split into its methods."""
    return [
        part
        for run in runs
        for part in (
            run.split(lambda level: as_text(level["method"])) if run.summary["command"] == "compare" else [run]
        )
    ]


def settings_text(level: Level, but: str | None = None) -> str:
    """Return the values that a sweep gave a level."""
    return ", ".join(
        f"{as_text(key)} = {number_text(value) if isinstance(value, float) else as_text(value)}"
        for key, value in level.get("settings", {}).items()
        if key != but
    )


def _refinement(summary: Summary) -> str:
    cells = itertools.pairwise(level["cells"] for level in summary["levels"])
    if summary["command"] == "adapt" and any(fine != coarse * 2 ** summary["dimension"] for coarse, fine in cells):
        return "adaptive"
    return "uniform" * (summary["command"] in ("study", "adapt", "compare"))


def _traits(summary: Summary, folder: Path | None) -> tuple[list[str], list[str]]:
    """Return the words for a result that are always used if they differ, and those that are used only in need."""
    level, command = summary["levels"][-1], summary["command"]
    alpha, single = next(iter(controls_of(level).values())).get("alpha"), command in ("solve", "simulate")
    swept = [key.removeprefix("method.") for key in level.get("settings", ())] * single
    first = [
        as_text(summary["name"]),
        as_text(level["method"]) * (command != "compare" and "method" not in swept),
        f"degree {level['degree']}" * ("degree" not in swept),
        _refinement(summary),
        settings_text(level) * single,
        "given controls" * (command == "simulate"),
    ]
    further = [
        f"alpha = {number_text(alpha, 3)}" if alpha and command != "sweep" else "",
        f"goal: {level.get('goal', 'residual')}" * ("estimator" in level),
        f"{level['cells']:,} cells" * single,
        f"{level['time']['steps']:,} steps" if single and "time" in level else "",
        as_text(folder.absolute().name) if folder else "",
    ]
    return first, further


def labels_of(summaries: Sequence[Summary], folders: Sequence[Path | None]) -> list[str]:
    """Return a label for each result, made of what differs between them. Failing that, they are numbered."""
    first, further = zip(*map(_traits, summaries, folders), strict=True)
    words: list[Sequence[str]] = [column for column in zip(*first, strict=True) if len(set(column)) > 1]

    def joined(columns: Sequence[Sequence[str]]) -> list[str]:
        return [", ".join(column[i] for column in columns if column[i]) for i in range(len(summaries))]

    for column in [*zip(*further, strict=True), [f"result {i + 1}" for i in range(len(summaries))]]:
        if len(set(joined([*words, column]))) > len(set(joined(words))):
            words.append(column)
    return [
        label or ("" if summary["command"] == "compare" else as_text(summary["levels"][-1]["method"]))
        for label, summary in zip(joined(words), summaries, strict=True)
    ]
