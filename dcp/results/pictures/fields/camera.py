"""A parallel view of space: where points fall on the page, which lines are hidden, and the axes of a 3D picture."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import minimum_filter

from dcp.parallel import Array
from dcp.results.pictures.ticks import as_decimals, fitting_ticks

if TYPE_CHECKING:
    import pyvista

FROM_ABOVE = (-90.0, 90.0)
"""The azimuth and the elevation of a picture in 2D."""
OBLIQUE = (-56.0, 27.0)
"""The usual azimuth and elevation of a picture in 3D."""
_FONT = 8
_TICK = 3.5
"""The length of a tick, in points."""
_DEPTH_SLACK = 1e-3
"""A line that lies behind a surface by less than this share of the box's size is still drawn."""
_LEVEL = 1e-6
"""A direction on the page is horizontal if its vertical part is below this."""


class Camera:
    """A parallel view of a box. The attributes `low` and `high` are the corners of the page that it fills.

    Args:
        angles: The azimuth and the elevation, in degrees.
        low: The box's least x, y and z.
        high: The box's greatest x, y and z.
    """

    def __init__(self, angles: tuple[float, float], low: Array, high: Array) -> None:
        around, up = np.radians(angles)
        towards = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
        right = np.array([-np.sin(around), np.cos(around), 0])
        self.frame = np.array([right, np.cross(towards, right), towards]).round(15)
        """The directions to the right, upwards, and towards the viewer."""
        self.box = np.array([low, high])
        self.size = float(np.linalg.norm(high - low))
        self._corners = np.array(list(itertools.product(*self.box.T)))
        seen = self.project(self._corners)[:, :2]
        margin = 0.01 * np.ptp(seen, axis=0).max()
        self.low = seen.min(axis=0) - margin
        self.high = seen.max(axis=0) + margin

    def project(self, points: Array) -> Array:
        """Return each point's two coordinates on the page, and its height above the page."""
        return points @ self.frame.T

    def aim(self, plotter: "pyvista.Plotter") -> None:
        """Give a PyVista plotter this view."""
        middle = self.box.mean(axis=0)
        plotter.enable_parallel_projection()
        plotter.camera_position = [middle + 2 * self.size * self.frame[2], middle, self.frame[1]]
        plotter.camera.parallel_scale = (self.high - self.low)[1] / 2
        plotter.camera.clipping_range = (self.size, 3 * self.size)

    def heights(self, plotter: "pyvista.Plotter") -> Array:
        """Return the height above the page of what each pixel shows. The first row is the lowest."""
        depths = plotter.get_image_depth(fill_value=-np.inf, reset_camera_clipping_range=False)[::-1]
        return depths.astype(float) + self.project(self.box.mean(axis=0))[2] + 2 * self.size

    def visible_parts(self, segments: Array, heights: Array) -> Array:
        """Return the parts of segments that nothing hides.

        They are tested at every other pixel, against the lowest of the pixels around, so that no surface hides a line
        that lies in it.

        Args:
            segments: Their ends in space, in the shape (segment, end, coordinate).
            heights: What `heights` returns for the rendered scene.
        """
        pixels = np.array(heights.shape[::-1])
        seen = self.project(segments)
        seen[..., :2] = (seen[..., :2] - self.low) / (self.high - self.low) * pixels
        lengths = np.linalg.norm(seen[:, 1, :2] - seen[:, 0, :2], axis=1)

        # Cut each segment into pieces. `owner` is a piece's segment, and `step` its place within that.
        counts = 1 + (lengths / 2).astype(int)
        owner = np.repeat(np.arange(len(seen)), counts)
        step = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        middles = _points_along(seen[owner], (step + 0.5) / counts[owner])
        columns, rows = middles[:, :2].astype(int).clip(0, pixels - 1).T
        shown = middles[:, 2] >= minimum_filter(heights, 3)[rows, columns] - _DEPTH_SLACK * self.size

        # Join each run of pieces that are shown into one segment.
        first = shown & ((step == 0) | ~np.roll(shown, 1))
        last = shown & ((step == counts[owner] - 1) | ~np.roll(shown, -1))
        whole = segments[owner[first]]
        count = counts[owner[first]]
        return np.stack(
            [_points_along(whole, step[first] / count), _points_along(whole, (step[last] + 1) / count)], axis=1
        )

    def draw_axes(self, axes: Axes, titles: Sequence[str], scale: float) -> None:
        """Draw an axis with ticks along one outer edge of the box, for each coordinate.

        Args:
            axes: Matplotlib's axes, whose data are the coordinates on the page.
            titles: One for each coordinate.
            scale: The points that a unit of length takes.
        """
        for coordinate, title in enumerate(titles):
            self._draw_axis(axes, coordinate, title, scale)

    def _draw_axis(self, axes: Axes, coordinate: int, title: str, scale: float) -> None:
        """Draw the axis of one coordinate, unless it points at the viewer."""
        low, high = self.box[:, coordinate]
        direction = self.frame[:2, coordinate]
        room = direction * (high - low) * scale
        if np.linalg.norm(room) < _FONT:
            return
        outwards = _outward_normal(room)
        corners = self.project(self._corners[self._corners[:, coordinate] == low])[:, :2]
        start = corners[(corners @ outwards).argmax()]
        ends = start + np.outer([0, high - low], direction)
        line: dict[str, Any] = {"color": "black", "linewidth": 0.8, "clip_on": False}
        axes.plot(*ends.T, **line)

        values = fitting_ticks(low, high, room, _FONT)
        ticks = start + np.outer(values - low, direction)
        labels = as_decimals(values)
        half_size = np.array([0.32 * max(map(len, labels)), 0.5]) * _FONT
        aside = (_TICK + 1) * outwards + half_size * np.clip(5 * outwards, -1, 1)  # clear of the next axis at a corner
        text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "annotation_clip": False}
        for tick, label in zip(ticks, labels, strict=True):
            tip = tick + _TICK / scale * outwards
            axes.plot(*np.array([tick, tip]).T, **line)
            axes.annotate(label, tick, aside, size=_FONT, **text)

        reach = aside @ outwards + half_size @ np.abs(outwards) + 9
        angle = _title_angle(title, outwards)
        axes.annotate(title, ends.mean(axis=0), reach * outwards, rotation=angle, rotation_mode="anchor", **text)


def _outward_normal(axis: Array) -> Array:
    """Return the unit normal of an axis on the page that points down, or for an upright axis to the left."""
    normal = np.array([axis[1], -axis[0]]) / np.linalg.norm(axis)
    deciding = normal[0] if abs(normal[1]) < _LEVEL else normal[1]
    return normal * -np.sign(deciding)


def _title_angle(title: str, outwards: Array) -> float:
    """Return the degrees by which a title is turned, to run along the axis with this outward normal."""
    if len(title) <= len("$x$"):  # a single letter stays upright
        return 0
    if outwards[1] < -_LEVEL:
        return np.degrees(np.arctan2(outwards[0], -outwards[1]))
    return 90


def _points_along(segments: Array, shares: Array) -> Array:
    """Return the point of each segment that lies its share of the way from the first end to the second."""
    return segments[:, 0] + shares[:, None] * (segments[:, 1] - segments[:, 0])
