"""What an experiment yields: checks, and the data of figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

MATCHES = "matches"
IN_RATE = "matches in rate"
DIFFERS = "does not match"
UNEXPLAINED = "This is expected to reproduce."
"""The note of a mismatch that has no known cause."""

type Values = Sequence[float]
type Records = Iterator[Check | Figure]


class Judgement(NamedTuple):
    """A published figure beside the computed one, with the verdict."""

    published: float | Values | str
    """A number, a table's column, a range, or a claim in words."""
    computed: float | Values
    verdict: str
    note: str = ""
    explained: bool = False
    """Whether a mismatch has a known cause in the paper."""

    def unless(self, reason: str) -> "Judgement":
        """Return this judgement with the known cause of its mismatch, if it is one. The verdict stays."""
        if self.verdict != DIFFERS:
            return self
        return self._replace(explained=True).noting(reason)

    def noting(self, remark: str) -> "Judgement":
        """Return this judgement with a remark added to its note."""
        return self._replace(note=f"{self.note} {remark}".strip())


@dataclass(frozen=True)
class Check:
    """One line of the output: a quantity of the paper, and its judgement."""

    item: str
    """Where the paper has it."""
    quantity: str
    judgement: Judgement

    @property
    def failed(self) -> bool:
        """Whether the quantity should reproduce, and does not."""
        return self.judgement.verdict == DIFFERS and not self.judgement.explained

    def entry(self) -> dict[str, Any]:
        """Return the check as the JSON document lists it."""
        judgement = self.judgement
        if self.failed:
            judgement = judgement.noting(UNEXPLAINED)
        fields = {key: getattr(judgement, key) for key in ("published", "computed", "verdict", "note")}
        return {"item": self.item, "quantity": self.quantity, **fields}


class Series(NamedTuple):
    """One curve of a figure."""

    label: str
    x: Values
    y: Values


@dataclass(frozen=True)
class Figure:
    """The data of one graph. Its x axis is logarithmic."""

    item: str
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    slopes: Values = ()
    """The slopes of the reference lines: y is proportional to x to this power."""
    log_y: bool = True

    def entry(self) -> dict[str, Any]:
        """Return the figure as the JSON document lists it."""
        series = [{"label": label, "x": list(x), "y": list(y)} for label, x, y in self.series]
        return vars(self) | {"series": series, "slopes": list(self.slopes)}
