"""Sensors in a picture, with their names and residuals."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcp.parallel import Array
from dcp.results.pictures.picture import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 12
_LABELS_OF_MANY = 3
_MOST_DRAWN = 5000
"""More dots than this only cover each other, and a million take minutes to draw."""
_FONT = 7
_SIDES = np.array([[0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]])
"""Where a label may stand, seen from its sensor. The first that is free is taken."""


class SensorMarks(NamedTuple):
    """The sensors that one picture shows."""

    points: Array
    names: list[str]
    values: Array
    """What their labels say."""
    shown: Array | None
    """What their colour says, or in a graph their height. It is on the scale of the picture's field."""
    pattern: str
    """How a value is written."""

    def thinned(self) -> "SensorMarks":
        """Return as many sensors as can be drawn: those with labels, and a sample of the others that never varies."""
        if len(self.values) <= _MOST_DRAWN:
            return self
        sample = np.random.default_rng(0).choice(len(self.values), _MOST_DRAWN - _LABELS_OF_MANY, replace=False)
        kept = np.union1d(sample, list(self.labels()))
        shown = None if self.shown is None else self.shown[kept]
        return SensorMarks(self.points[kept], [self.names[i] for i in kept], self.values[kept], shown, self.pattern)

    def labels(self) -> dict[int, str]:
        """Return a name and a value by the sensor's index. Of many sensors, only those with the largest get one."""
        count = len(self.values) if len(self.values) <= _MOST_LABELS else _LABELS_OF_MANY
        largest = sorted(np.argsort(-np.abs(self.values))[:count])
        return {int(i): f"{self.names[i]}\n{self.pattern.format(self.values[i])}" for i in largest}


def write_labels(axes: "Axes", positions: Array, labels: dict[int, str]) -> None:
    """Write each label beside its sensor, where it covers the least. `positions` are those of all sensors."""
    axes.autoscale_view()
    spots = axes.transData.transform(positions) * 72 / axes.figure.dpi
    centres = spots
    halves = np.full(spots.shape, 4.0)
    for i, label in labels.items():
        half = np.array([0.31 * max(map(len, label.splitlines())), 1.2]) * _FONT + 1
        offsets = _SIDES * (half + 5)
        overlaps = (half + halves - np.abs(spots[i] + offsets[:, None] - centres)).clip(min=0)
        offset = offsets[overlaps.prod(axis=2).sum(axis=1).argmin()]
        centres = np.vstack([centres, spots[i] + offset])
        halves = np.vstack([halves, half])
        axes.annotate(
            as_text(label),
            positions[i],
            xytext=offset,
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_FONT,
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            zorder=6,
        )
