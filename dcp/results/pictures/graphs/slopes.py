"""The slopes of curves in logarithmic axes, and reference lines that show a slope without hiding a curve."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from dcp.parallel import Array

type Curve = tuple[Array, Array]
"""Its x and y, which are positive."""

_GAP = 0.12
"""The inches from a curve to its reference line."""
_ROOM = 0.55
"""The inches from a curve to the far side of its reference line's name."""


def fitted_slope(x: Array, y: Array) -> float | None:
    """Return the slope in logarithmic axes of the later half, or of as many more points as it takes to double x.

    If all of them do not, they show no slope.
    """
    for start in range((len(x) - 1) // 2, -1, -1):
        if x[start:].max() >= 1.9 * x[start:].min():
            return float(np.polyfit(np.log(x[start:]), np.log(y[start:]), 1)[0])
    return None


def reference_slopes(axes: Any, curves: Sequence[Curve], slopes: Sequence[float], symbol: str) -> None:
    """Draw each slope beside a curve that is like it, and name it as a power of `symbol`.

    One that is near an earlier slope is left out, unless it has a curve and room of its own.

    Args:
        axes: Matplotlib's axes, which are or will be logarithmic.
        curves: Those that are drawn in the axes.
        slopes: The exponents to show, from the most important on.
        symbol: What stands for x, such as "h".
    """
    fitted = []  # the slope of each curve that shows one, and the logarithms of its points
    for curve in curves:
        observed = fitted_slope(*curve)
        if observed is not None:
            fitted.append((observed, np.log(curve)))
    if not fitted:
        return
    taken = [np.log([x, y]) for x, y in curves if len(x)]
    drawn: list[float] = []
    for slope in slopes:
        inch = np.ptp(np.concatenate([y for _, y in taken])) * axes.figure.dpi / axes.bbox.height
        nearest = min(abs(observed - slope) for observed, _ in fitted) + 0.1 * abs(slope)
        alike = [points for observed, points in fitted if abs(observed - slope) <= nearest]
        later_halves = [points[:, (points.shape[1] - 1) // 2 :] for points in alike]
        places = [_beside(points, slope, side) for side in (-1, 1) for points in later_halves]
        free = [place for place in places if not _crosses(taken, slope, inch, *place)]
        if not free and any(abs(slope - other) < 0.3 * abs(other) for other in drawn):
            continue
        x, touching, side = free[0] if free else places[0]
        if not free:
            touching = np.nanmin([_heights(each, slope, x) for each in taken])
        y = slope * x + touching + side * _GAP * inch
        axes.plot(np.exp(x), np.exp(y), color="0.3", linewidth=0.8, label=f"slope {slope:.3g}".replace("-", "−"))
        _name(axes, symbol, slope, np.exp([x.mean(), y.mean()]), side)
        taken += [np.array([x, y]), np.array([x, y + side * (_ROOM - _GAP) * inch / 2])]
        drawn.append(slope)


def _beside(points: Array, slope: float, side: int) -> tuple[Array, float, int]:
    """Return the ends in x and the intercept of the line that touches the points from below (-1) or above (1)."""
    x, y = points
    return np.array([x.min(), x.max()]), side * np.max(side * (y - slope * x)), side


def _heights(points: Array, slope: float, ends: Array) -> Array:
    """Return the intercepts of lines of this slope through a curve, between two values of x; NaN beyond the curve."""
    x = np.linspace(ends[0], ends[1], 25)
    known_x, known_y = points[:, np.argsort(points[0])]
    return np.interp(x, known_x, known_y, left=np.nan, right=np.nan) - slope * x


def _crosses(taken: Sequence[Array], slope: float, inch: float, ends: Array, touching: float, side: int) -> bool:
    """Tell whether one of the `taken` lines runs through the room that a reference line and its name need."""
    beyond = side * (np.array([_heights(each, slope, ends) for each in taken]) - touching) / inch
    return bool(np.any((beyond > _GAP / 2) & (beyond < _ROOM)))


def _name(axes: Any, symbol: str, slope: float, point: Array, side: int) -> None:
    """Write a reference line's power of `symbol` at a point of it, below (-1) or above (1)."""
    power = Fraction(slope).limit_denominator(12)
    text = f"${symbol}$" if power == 1 else f"${symbol}^{{{power}}}$"
    to_the_right = side * slope < 0
    offset = (1 if to_the_right else -1, 2 * side)
    horizontal = "left" if to_the_right else "right"
    vertical = "top" if side < 0 else "bottom"
    axes.annotate(text, point, offset, textcoords="offset points", ha=horizontal, va=vertical, size=9, color="0.2")
