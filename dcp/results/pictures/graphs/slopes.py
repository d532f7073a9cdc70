"""The slopes of curves in logarithmic axes, and reference lines that show a slope without hiding a curve."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes

from dcp.parallel import Array

type Curve = tuple[Array, Array]
"""A curve's x and y, which are positive."""

_GAP = 0.12
"""The inches from a curve to its reference line."""
_ROOM = 0.55
"""The inches from a curve to the far side of its reference line's name."""
_NEARLY_DOUBLE = 1.9
"""The factor that x must span for a slope to be fitted."""
_EQUALLY_ALIKE = 0.1
"""A curve may carry a reference line if its slope is within this share of being the nearest to that line's."""
_NEAR_SLOPE = 0.3
"""A slope within this share of one that is drawn gets a line only where there is free room."""


def fitted_slope(x: Array, y: Array) -> float | None:
    """Return a curve's slope in logarithmic axes, or None if x does not double along the whole curve.

    The slope is fitted to the later half of the points, or to as many more as it takes to double x.
    """
    for start in range((len(x) - 1) // 2, -1, -1):
        if x[start:].max() >= _NEARLY_DOUBLE * x[start:].min():
            return float(np.polyfit(np.log(x[start:]), np.log(y[start:]), 1)[0])
    return None


def reference_slopes(axes: Axes, curves: Sequence[Curve], slopes: Sequence[float], symbol: str) -> None:
    """Draw each slope beside a curve that is like it, and name it as a power of `symbol`.

    One that is near an earlier slope is left out, unless it has a curve and room of its own.

    Args:
        axes: They are logarithmic, or will be made so.
        curves: The curves that are drawn in the axes.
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
        nearest = min(abs(observed - slope) for observed, _ in fitted) + _EQUALLY_ALIKE * abs(slope)
        alike = [points for observed, points in fitted if abs(observed - slope) <= nearest]
        later_halves = [points[:, (points.shape[1] - 1) // 2 :] for points in alike]
        places = [_touching_line(points, slope, side) for side in (-1, 1) for points in later_halves]
        free = [place for place in places if not _crosses(taken, slope, inch, *place)]
        if not free and any(abs(slope - other) < _NEAR_SLOPE * abs(other) for other in drawn):
            continue
        if free:
            x, touching, side = free[0]
        else:  # below all curves
            x, _, side = places[0]
            touching = np.nanmin([_intercepts(each, slope, x) for each in taken])
        y = slope * x + touching + side * _GAP * inch
        axes.plot(np.exp(x), np.exp(y), color="0.3", linewidth=0.8, label=f"slope {slope:.3g}".replace("-", "−"))
        _write_power(axes, symbol, slope, (np.exp(x.mean()), np.exp(y.mean())), side)
        taken += [np.array([x, y]), np.array([x, y + side * (_ROOM - _GAP) * inch / 2])]
        drawn.append(slope)


def _touching_line(points: Array, slope: float, side: int) -> tuple[Array, float, int]:
    """Return the ends in x, the intercept and the side of the line of a given slope that touches a curve.

    Args:
        points: The logarithms of the curve's x and y, as two rows.
        side: -1 for the line below the curve, and 1 for that above it.
    """
    x, y = points
    return np.array([x.min(), x.max()]), side * np.max(side * (y - slope * x)), side


def _intercepts(points: Array, slope: float, ends: Array) -> Array:
    """Return the intercepts of the lines of one slope through evenly spaced points of a curve.

    Args:
        points: The logarithms of the curve's x and y, as two rows.
        ends: The range of log x to sample. Where it passes the curve, the intercepts are NaN.
    """
    x = np.linspace(ends[0], ends[1], 25)
    known_x, known_y = points[:, np.argsort(points[0])]
    return np.interp(x, known_x, known_y, left=np.nan, right=np.nan) - slope * x


def _crosses(taken: Sequence[Array], slope: float, inch: float, ends: Array, touching: float, side: int) -> bool:
    """Tell whether a line that is drawn runs through the room that a reference line and its name need.

    Args:
        taken: The lines that are drawn, each as the logarithms of its x and y.
        inch: The difference in log y that an inch of the page spans.
        ends: The reference line's ends in log x.
        touching: The intercept at which the reference line would touch its curve.
        side: -1 if the reference line lies below its curve, and 1 if above.
    """
    beyond = side * (np.array([_intercepts(each, slope, ends) for each in taken]) - touching) / inch
    return bool(np.any((beyond > _GAP / 2) & (beyond < _ROOM)))


def _write_power(axes: Axes, symbol: str, slope: float, point: tuple[float, float], side: int) -> None:
    """Write a reference line's power of `symbol` at a point of it, below (-1) or above (1)."""
    power = Fraction(slope).limit_denominator(12)
    text = f"${symbol}$" if power == 1 else f"${symbol}^{{{power}}}$"
    to_the_right = side * slope < 0
    offset = (1 if to_the_right else -1, 2 * side)
    horizontal = "left" if to_the_right else "right"
    vertical = "top" if side < 0 else "bottom"
    axes.annotate(text, point, offset, textcoords="offset points", ha=horizontal, va=vertical, size=9, color="0.2")
