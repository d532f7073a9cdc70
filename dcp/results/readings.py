"""The readings of a result's observations that have a sigma, steady or in time."""

from typing import NamedTuple

import numpy as np

from dcp.levels import Level
from dcp.parallel import Array
from dcp.results.contents import sensor_names


class FittedReadings(NamedTuple):
    """One observation's readings, with an entry for each in every array."""

    names: list[str]
    """The sensors' names. A mean is one sensor, with the observation's name."""
    sensors: Array
    times: Array | None
    values: Array
    sigmas: Array
    fit: Array
    """The state's value there."""

    @property
    def deviations(self) -> Array:
        """The fit less the reading, in sigmas."""
        return (self.fit - self.values) / self.sigmas


def readings_of(level: Level, observation: str) -> FittedReadings:
    """Return the readings of one of the `observations_with_sigma`."""
    figures = level["observations"][observation]
    is_mean = "value" in figures
    names = [observation] if is_mean else sensor_names(figures)
    if "history" in level:
        log = level["history"]["readings"][observation]
        columns = np.array([log["t"], log["value"], log["sigma"], log["fit"]], dtype=float)
        return FittedReadings(names, np.array(log["sensor"]), *columns)
    values = [figures["target"]] if is_mean else figures["targets"]
    fit = [figures["value"]] if is_mean else figures["values"]
    return FittedReadings(names, np.arange(len(names)), None, *np.array([values, figures["sigmas"], fit], dtype=float))
