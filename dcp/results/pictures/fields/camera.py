"""A parallel view of space: where points fall on the page, which lines are hidden, and the axes of a 3D picture."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter

from dcp.parallel import Array
from dcp.results.pictures.ticks import as_decimals, fitting_ticks

FROM_ABOVE = (-90.0, 90.0)
"""The azimuth and the elevation of a picture in 2D."""
OBLIQUE = (-56.0, 27.0)
"""The usual azimuth and elevation of a picture in 3D."""
_FONT = 8
_TICK = 3.5
"""The length of a tick, in points."""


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
        seen = self.seen(np.array(list(itertools.product(*self.box.T))))[:, :2]
        margin = 0.01 * np.ptp(seen, axis=0).max()
        self.low = seen.min(axis=0) - margin
        self.high = seen.max(axis=0) + margin

    def seen(self, points: Array) -> Array:
        """Return the two coordinates on the page, and the height above it."""
        return points @ self.frame.T

    def aim(self, plotter: Any) -> None:
        """Give a PyVista plotter this view."""
        middle = self.box.mean(axis=0)
        plotter.enable_parallel_projection()
        plotter.camera_position = [middle + 2 * self.size * self.frame[2], middle, self.frame[1]]
        plotter.camera.parallel_scale = (self.high - self.low)[1] / 2
        plotter.camera.clipping_range = (self.size, 3 * self.size)

    def heights(self, plotter: Any) -> Array:
        """Return the height above the page of what each pixel shows. The first row is the lowest."""
        depths = plotter.get_image_depth(fill_value=-np.inf, reset_camera_clipping_range=False)[::-1]
        return depths.astype(float) + self.seen(self.box.mean(axis=0))[2] + 2 * self.size

    def visible(self, segments: Array, heights: Array) -> Array:
        """Return the parts of segments that nothing hides, given the `heights`.

        They are tested at every other pixel, against the lowest of the pixels around, so that no surface hides a line
        that lies in it.
        """
        pixels = np.array(heights.shape[::-1])
        seen = self.seen(segments)
        seen[..., :2] = (seen[..., :2] - self.low) / (self.high - self.low) * pixels
        counts = 1 + (np.linalg.norm(seen[:, 1, :2] - seen[:, 0, :2], axis=1) / 2).astype(int)
        owner = np.repeat(np.arange(len(seen)), counts)
        step = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        middles = _along(seen[owner], (step + 0.5) / counts[owner])
        columns, rows = middles[:, :2].astype(int).clip(0, pixels - 1).T
        shown = middles[:, 2] >= minimum_filter(heights, 3)[rows, columns] - 1e-3 * self.size
        first = shown & ((step == 0) | ~np.roll(shown, 1))
        last = shown & ((step == counts[owner] - 1) | ~np.roll(shown, -1))
        whole = segments[owner[first]]
        count = counts[owner[first]]
        return np.stack([_along(whole, step[first] / count), _along(whole, (step[last] + 1) / count)], axis=1)

    def draw_axes(self, axes: Any, titles: Sequence[str], scale: float) -> None:
        """Draw an axis along one outer edge of the box for each coordinate. A unit of length is `scale` points."""
        for i, title in enumerate(titles):
            low, high = self.box[:, i]
            room = self.frame[:2, i] * (high - low) * scale
            if np.linalg.norm(room) < _FONT:  # it points at the viewer
                continue
            outwards = np.array([room[1], -room[0]]) / np.linalg.norm(room)
            outwards *= -np.sign(outwards[0] if abs(outwards[1]) < 1e-6 else outwards[1])
            corners = self.seen(np.array([each for each in itertools.product(*self.box.T) if each[i] == low]))[:, :2]
            start = corners[(corners @ outwards).argmax()]
            values = fitting_ticks(low, high, room, _FONT)
            places = start + np.outer([0, high - low, *(values - low)], self.frame[:2, i])
            line = {"color": "black", "linewidth": 0.8, "clip_on": False}
            axes.plot(*places[:2].T, **line)
            texts = as_decimals(values)
            half = np.array([0.32 * max(map(len, texts)), 0.5]) * _FONT
            aside = (_TICK + 1) * outwards + half * np.clip(5 * outwards, -1, 1)  # clear of the next axis at a corner
            text = {"textcoords": "offset points", "ha": "center", "va": "center", "annotation_clip": False}
            for place, words in zip(places[2:], texts, strict=True):
                axes.plot(*np.array([place, place + _TICK / scale * outwards]).T, **line)
                axes.annotate(words, place, aside, size=_FONT, **text)
            angle = np.degrees(np.arctan2(outwards[0], -outwards[1])) if outwards[1] < -1e-6 else 90
            if len(title) <= 3:  # a single letter such as $x$ stays upright
                angle = 0
            turned = {"rotation": angle, "rotation_mode": "anchor"}
            reach = aside @ outwards + half @ np.abs(outwards) + 9
            axes.annotate(title, places[:2].mean(axis=0), reach * outwards, **turned, **text)


def _along(segments: Array, shares: Array) -> Array:
    """Return the point of each segment that lies its share of the way from the first end to the second."""
    return segments[:, 0] + shares[:, None] * (segments[:, 1] - segments[:, 0])
