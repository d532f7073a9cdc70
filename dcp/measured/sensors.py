"""Reading sensors from a CSV file: their places, readings and names."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp.errors import located
from dcp.measured.csv_header import is_number
from dcp.measured.csv_table import Table
from dcp.measured.measurements import MAX_CSV_BYTES, flattened
from dcp.parallel import Array
from dcp.problem.text import read_text


class Sensors(NamedTuple):
    """One entry for each row of the file, in its order. Places may repeat, or lie on a line."""

    places: Array
    readings: Array | None
    names: list[str] | None


def read_sensors(path: Path, column: str | None, dimension: int) -> Sensors:
    """Return the sensors in a CSV file. This does not communicate.

    The readings are in `column`, or else in the only further column with numbers, if there is one. The names are in a
    column with a title such as name, sensor or id, or else in the first that has a different text in every row.
    """
    with located(str(path)):
        table = Table(read_text(path, MAX_CSV_BYTES), dimension)
        chosen = None if column is None else table.named(column)
        texts = table.texts({*table.axes, *table.others})[1]
        cells = {i: [cell.strip() for cell in texts[i].split("\n")] for i in table.others if i != chosen}
        numeric = [i for i, values in cells.items() if any(map(is_number, values))]
        if chosen is None and (spare := [i for i in numeric if i not in table.labels]):
            chosen = table.only(spare)
        distinct = [i for i, values in cells.items() if i not in numeric and len({*values, ""}) > len(values)]
        labels = sorted((i for i in table.labels if i in cells), key=lambda i: i in numeric)
        axes = table.axes[:dimension] + [i for i in table.axes[dimension:] if i != chosen]
        columns = table.numbers(axes if chosen is None else {*axes, chosen})[1]
        return Sensors(
            flattened(np.column_stack([columns[i] for i in axes]), dimension),
            None if chosen is None else columns[chosen],
            next((cells[i] for i in labels + distinct), None),
        )
