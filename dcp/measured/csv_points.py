"""Reading one column of values at points from a CSV file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcp.measured.csv_table import Table
from dcp.parallel import Array

_CONTROL_COLUMNS = ["control", "active_set"]


@dataclass(frozen=True)
class Samples:
    points: Array
    """With the mesh's coordinates, and then any further ones that the file has."""
    values: Array
    lines: Sequence[int]
    is_control: bool
    """The file is a result's control.csv."""
    unit: str
    """Of the coordinates, if the file states one."""


def parse_samples(text: str, name: str | None, dimension: int) -> Samples:
    """Return the points and the column `name`, or else the only column that is neither a coordinate nor a label."""
    table = Table(text, dimension)
    is_control = [table.titles[i] for i in table.others] == _CONTROL_COLUMNS
    spare = [i for i in table.others if i not in table.labels] or table.others or table.axes[dimension:]
    chosen = table.only(spare[:1] if is_control else spare) if name is None else table.named(name)
    axes = table.axes[:dimension] + [i for i in table.axes[dimension:] if i != chosen]
    lines, columns = table.numbers({*axes, chosen})
    return Samples(np.column_stack([columns[i] for i in axes]), columns[chosen], lines, is_control, table.unit)
