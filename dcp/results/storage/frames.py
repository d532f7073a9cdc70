"""Which frames of a result in time are saved, and in which kind of files."""

from numbers import Integral
from typing import NotRequired, TypedDict

import numpy as np

from dcp.errors import InputError, suggestion
from dcp.parallel import Array, Comm
from dcp.results.contents import Summary
from dcp.results.storage.vtkhdf import check_h5py

SERIES = ("pvd", "vtkhdf")


class SavedFrames(TypedDict):
    """The entry `frames` of result.json, which only format 3 has."""

    series: str
    numbers: list[int]
    """The place of each saved frame in the history's times."""
    arrays: NotRequired[dict[str, dict[str, list[str]]]]
    """With vtkhdf: the names of each grid's `point_data` and `cell_data`."""
    varying: NotRequired[list[str]]
    """With vtkhdf: the grids that have frames."""
    curve_bounds: NotRequired[dict[str, dict[str, list[float | None]]]]
    """If frames were dropped: each curve's `lower` and `upper` bound at all of the history's times."""


def saved_frames(summary: Summary) -> SavedFrames | None:
    """Return how a stored result's frames were saved; None if they all are in the default files."""
    return summary.get("frames")


def check_frame_options(comm: Comm, frames: object, series: object, in_time: bool, prefix: str = "") -> None:
    """Refuse options with which a result could not be saved. Every rank must call this.

    Args:
        frames: The number of frames to save, or None.
        series: The name of the files' format, or None.
        in_time: Whether the problem has [time].
        prefix: What stands before an option's name in a message: "--" on the command line.
    """
    for name, value in (("frames", frames), ("series", series)):
        if value is not None and not in_time:
            raise InputError(
                f"{prefix}{name}: this problem is steady, as it has no [time], so it has no frames. "
                f"Leave {prefix}{name} out."
            )
    if frames is not None and (isinstance(frames, bool) or not isinstance(frames, Integral) or int(frames) < 1):
        raise InputError(f"{prefix}frames: must be a whole number from 1 up, not {frames!r:.60}.")
    if series is not None and series not in SERIES:
        raise InputError(
            f'{prefix}series: there is no format "{series!s:.60}".{suggestion(str(series), SERIES)} '
            f"The formats are: {', '.join(SERIES)}."
        )
    if series == "vtkhdf":
        check_h5py(comm, f"{prefix}series")


def chosen_frames(times: Array, count: int | None) -> list[int]:
    """Return the indices of the frames nearest to even intervals from the first time to the last.

    Args:
        times: The time of each frame.
        count: How many frames to choose. One is the last frame. With None, or more than there are, all are chosen.
    """
    if count is None or count >= len(times):
        return list(range(len(times)))
    if count == 1:
        return [len(times) - 1]
    chosen: list[int] = []
    for wanted in np.linspace(times[0], times[-1], count):
        # Where the frames are uneven, one may be nearest to two times. Each is taken once, and enough are left over.
        earliest = chosen[-1] + 1 if chosen else 0
        latest = len(times) - (count - len(chosen))
        distances = np.abs(times[earliest : latest + 1] - wanted)
        chosen.append(earliest + int(distances.argmin()))
    return chosen
