"""The labels that name sensors in a picture."""

from typing import TYPE_CHECKING

import numpy as np

from dcp.levels import ObservationFigures
from dcp.parallel import Array
from dcp.results.contents import sensor_names
from dcp.results.pictures.picture import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 12
_LABELS_OF_MANY = 3


def sensor_labels(observation: ObservationFigures, values: Array) -> dict[int, str]:
    """Return a name and a value by the sensor's index. Of many sensors, only those with the largest values get one."""
    names, count = sensor_names(observation), len(values) if len(values) <= _MOST_LABELS else _LABELS_OF_MANY
    return {int(i): f"{names[i]}\n{values[i]:.4g}" for i in sorted(np.argsort(-np.abs(values))[:count])}


def write_labels(axes: "Axes", positions: Array, labels: dict[int, str]) -> None:
    """Write each label above its sensor. `positions` are those of all sensors, in the axes' coordinates."""
    for i, label in labels.items():
        axes.annotate(
            as_text(label),
            positions[i],
            xytext=(0, 7),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize=7,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
        )
