"""Sensors in a picture, with their names and residuals."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcp.parallel import Array
from dcp.results.pictures.picture import POINTS_PER_INCH, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 12
"""Up to so many sensors all get a label."""
_LABELS_OF_MANY = 3
"""Of more sensors, so many get a label: those with the largest values."""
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
    """The number that each sensor's label gives."""
    shown: Array | None
    """The number that each sensor's colour gives, or in a graph its height. It is on the scale of the field."""
    pattern: str
    """The template with which `str.format` writes a value."""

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
    """Write each label beside its sensor, where it covers the least of the sensors and of the earlier labels.

    Args:
        positions: Those of all sensors, also of those without a label, in the axes' data coordinates.
        labels: The texts by their sensors' indices.
    """
    axes.autoscale_view()
    spots = axes.transData.transform(positions) * POINTS_PER_INCH / axes.figure.dpi
    # The boxes to keep clear of, by their centres and half sizes in points: the dots, and then each label too.
    centres = spots
    halves = np.full(spots.shape, 4.0)
    for i, label in labels.items():
        half = np.array([0.31 * max(map(len, label.splitlines())), 1.2]) * _FONT + 1
        offsets = _SIDES * (half + 5)
        overlaps = (half + halves - np.abs(spots[i] + offsets[:, None] - centres)).clip(min=0)
        covered_areas = overlaps.prod(axis=2).sum(axis=1)
        offset = offsets[covered_areas.argmin()]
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
