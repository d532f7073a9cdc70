"""How many sensors an observation may have. Every rank holds all of them, and a result lists each one."""

from dcp.errors import InputError

MAX_SENSORS = 2_000_000
MAX_LOGGED_SENSORS = 100_000
"""The most sensors with readings over time. Each has a curve with times of its own, so they are handled one by one."""
MAX_SENSOR_VALUES = 10_000_000
"""The limit on the number of sensors times that of the nodes in time. A result of this size has about 1 GB of text."""

_CURE = "Keep fewer, average neighbours, or give dense measurements as a field: the target of a region."


def check_sensors(count: int, nodes_in_time: int = 1) -> None:
    """Refuse more sensors than an observation may have, in a problem with so many nodes in time."""
    if count > MAX_SENSORS:
        raise InputError(f"{count:,} sensors are above the limit of {MAX_SENSORS:,}. {_CURE}")
    if count * nodes_in_time > MAX_SENSOR_VALUES:
        raise InputError(
            f"{count:,} sensors at {nodes_in_time:,} nodes in time give {count * nodes_in_time:,} values, above the "
            f"limit of {MAX_SENSOR_VALUES:,}. Use fewer sensors, or fewer time steps."
        )


def check_logged_sensors(count: int) -> None:
    """Refuse more sensors with readings over time than a file may have."""
    if count > MAX_LOGGED_SENSORS:
        raise InputError(
            f"{count:,} sensors with readings over time are above the limit of {MAX_LOGGED_SENSORS:,}. "
            "Keep fewer, or average neighbours."
        )
