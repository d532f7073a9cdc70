"""The CSV file of an observation at points in time, with a row for each time and sensor."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dcp.levels import ObservationFigures
from dcp.markup import as_csv
from dcp.results.contents import sensor_names


def sensors_as_csv(times: Sequence[float], sensors: ObservationFigures, history: Mapping[str, list[Any]]) -> str:
    """Return an observation's readings and targets over time as CSV.

    Each sensor's place and name are formatted once, since there may be millions of rows.

    Args:
        times: The times of the history.
        sensors: The observation's figures, with its points.
        history: The observation's `values` and `targets`, each with a list for every time.
    """
    axes = "xyz"[: len(sensors["points"][0])]
    places = [
        as_csv([*point, name], []).removesuffix("\n")  # type: ignore[list-item]
        for point, name in zip(sensors["points"], sensor_names(sensors), strict=True)
    ]
    blocks = [as_csv(["t", *axes, "name", "reading", "target"], [])]
    for time, values, targets in zip(times, history["values"], history["targets"], strict=True):
        start = str(time)
        rows = zip(places, _number_cells(values), _number_cells(targets), strict=True)
        blocks.append("".join([f"{start},{place},{value},{target}\n" for place, value, target in rows]))
    return "".join(blocks)


def _number_cells(values: Sequence[float | None]) -> list[str]:
    """Return numbers with all their digits. What is not finite is left empty, as it is null in result.json."""
    return ["" if value is None or not math.isfinite(value) else str(value) for value in values]
