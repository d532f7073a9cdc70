"""The bounds of the controls that are drawn as curves, over time."""

import numpy as np

from dcp.parallel import Array, largest
from dcp.results.contents import Summary, grids_by_name
from dcp.results.fields import Fields
from dcp.results.storage.frames import saved_frames


def curve_bounds(summary: Summary, fields: Fields, control: str) -> dict[str, Array]:
    """Return the bounds of a control that is drawn as a curve. This is collective.

    They are read from the frames of its grid. A result that was saved with fewer frames has them in its summary.

    Returns:
        Those of "lower" and "upper" that the control has, each with a value for every time of the history.
    """
    saved = saved_frames(summary)
    if saved is not None and "curve_bounds" in saved:
        return {side: np.array(values, dtype=float) for side, values in saved["curve_bounds"][control].items()}
    assert fields.times is not None
    grid = grids_by_name(summary["levels"][-1])[f"controls.{control}"]
    sides = [side for side in ("lower", "upper") if side in fields.grid(grid).point_data]
    if not sides:
        return {}
    rows = []
    for frame in range(len(fields.times)):
        arrays = fields.grid(grid, frame).point_data
        rows.append([largest(fields.comm, arrays[side]) for side in sides])
    return dict(zip(sides, np.array(rows).T, strict=True))
