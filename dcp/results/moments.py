"""A result's fields at any time: exact at the frames, and linear between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcp.errors import InputError, warn
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.datasets import merged_grid
from dcp.results.fields import Fields

_FLAGS = ("active_set", "contact", "support")
"""The arrays of whole numbers, which take the nearest frame."""
_ROUND_OFF = 1e-12
"""A time this near to a frame's, as a share of the end time, is that frame's."""


class Moment(NamedTuple):
    """A place among the frames. The default is the last frame, which is the only one of a steady result."""

    frame: int = -1
    share: float = 0.0
    """How far the moment lies towards the next frame, from 0 to 1."""

    def interpolate[T: (float, Array)](self, before: T, after: T) -> T:
        """Interpolate between two frames' values, in a form that leaves a value at a bound exactly there."""
        return before + self.share * (after - before)

    def value_in(self, values: Sequence[float] | Array) -> float:
        """Return the value at this moment, from a value for each frame."""
        if not self.share:
            return values[self.frame]
        return self.interpolate(values[self.frame], values[self.frame + 1])

    def interpolate_arrays(self, before: dict[str, Array], after: dict[str, Array]) -> dict[str, Array]:
        """Interpolate between two frames' arrays, by name. An array of flags is that of the nearer frame."""
        nearest = after if self.share > 0.5 else before
        arrays = {}
        for name in before:
            if name in _FLAGS:
                arrays[name] = nearest[name]
            else:
                arrays[name] = self.interpolate(before[name], after[name])
        return arrays


END = Moment()


def moment_at(times: Array | None, time: Any) -> Moment:
    """Return where a time lies among the frames' `times`. One outside them is refused.

    Args:
        times: None for a steady result.
        time: What the user gave. None stands for the end.
    """
    if time is None:
        return END
    if times is None:
        raise InputError("time: this result is steady, as its problem has no [time]. Leave the time out.")
    end = times[-1]
    slack = _ROUND_OFF * end
    try:
        t = float(time)
    except (TypeError, ValueError):
        raise InputError(f"time: expected a number from 0 to {end:.15g}, not {time!r:.60}.") from None
    if not -slack <= t <= end + slack:
        raise InputError(f"time: {t:.15g} is outside this result, which runs from 0 to {end:.15g}.")
    if t < times[0] - slack:
        raise InputError(
            f"time: this result was saved with one frame, so it has no fields at {t:.15g}, but only at its end, "
            f"{end:.15g}. Solve it again with more --frames."
        )
    frame = int(np.searchsorted(times, t + slack, side="right")) - 1
    if t - times[frame] <= slack or frame == len(times) - 1:
        return Moment(frame)
    share = (t - times[frame]) / (times[frame + 1] - times[frame])
    return Moment(frame, float(share))


def grid_at(fields: Fields, name: str, moment: Moment) -> Grid:
    """Return this rank's share of the named grid at a moment. This is collective."""
    if not fields.varies(name):
        return fields.grid(name)
    before = fields.grid(name, moment.frame)
    if not moment.share:
        return before
    _warn_of_dropped_frames(fields, moment)
    after = fields.grid(name, moment.frame + 1)
    return replace(
        before,
        point_data=moment.interpolate_arrays(before.point_data, after.point_data),
        cell_data=moment.interpolate_arrays(before.cell_data, after.cell_data),
    )


def whole_grid(fields: Fields, name: str, moment: Moment = END) -> Grid | None:
    """Collect the named grid at a moment on rank 0. The other ranks must call this too, and get None."""
    pieces = fields.comm.gather(grid_at(fields, name, moment))
    return merged_grid(pieces) if pieces else None


def control_table_at(fields: Fields, name: str, moment: Moment) -> dict[str, Array]:
    """Return this rank's rows of a control's table at a moment, as columns by their titles. This is collective.

    Args:
        name: The name of the control's grid: "control" for the first, and else "controls.NAME".
    """
    before = fields.control_tables(moment.frame)[name]
    if not moment.share:
        return before
    _warn_of_dropped_frames(fields, moment)
    return moment.interpolate_arrays(before, fields.control_tables(moment.frame + 1)[name])


def _warn_of_dropped_frames(fields: Fields, moment: Moment) -> None:
    """Warn if a moment lies between two saved frames that were no neighbours in the solve."""
    numbers = getattr(fields, "frame_numbers", None)  # only stored fields can lack frames
    if numbers is not None and numbers[moment.frame + 1] > numbers[moment.frame] + 1:
        warn(
            f"the result was saved with only {len(numbers)} of its {numbers[-1] + 1} frames. Between them its fields "
            "and controls are interpolated, and differ from those that were computed. "
            "Solve it again without --frames to keep them all."
        )
