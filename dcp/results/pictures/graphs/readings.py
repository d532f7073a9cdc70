"""The panels that show readings with a sigma: as markers beside the fit, and as residuals in sigmas."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dcp.parallel import Array
from dcp.results.contents import Summary
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.picture import Picture, as_text, new_figure
from dcp.results.readings import FittedReadings, readings_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SENSORS = 10
"""A panel over time shows so many sensors."""
_MOST_NAMES = 30
"""A steady graph names up to so many sensors along its axis."""
_MANY_READINGS = 400
"""More readings than this get smaller markers."""
_RESIDUAL_TITLE = r"residual / $\sigma$"


def _worst_sensors(readings: FittedReadings) -> Array:
    """Return the numbers of the sensors to draw. Of many, those with the largest χ²."""
    chi_squared = np.bincount(readings.sensors, np.nan_to_num(readings.deviations) ** 2, len(readings.names))
    return np.sort(np.argsort(-chi_squared, kind="stable")[:_MOST_SENSORS])


def _marker_style(readings: FittedReadings, colour: str) -> dict[str, Any]:
    style = {"color": colour, "linestyle": "none", "marker": "o", "markersize": 3.5, "markerfacecolor": "none"}
    if len(readings.values) > _MANY_READINGS:
        return style | {"marker": ".", "markersize": 1.5, "alpha": 0.5, "rasterized": True}
    return style | {"markeredgewidth": 0.7}


def _shade_two_sigmas(axes: "Axes") -> None:
    axes.axhspan(-2, 2, color="0.5", alpha=0.1, linewidth=0)
    axes.axhline(0, color="0.55", linewidth=0.9)
    axes.set_ylabel(_RESIDUAL_TITLE)


def draw_fit_over_time(summary: Summary, observation: str, axes: "Axes") -> None:
    """Draw the state at an observation's sensors as lines, and their readings as markers."""
    level = summary["levels"][-1]
    readings = readings_of(level, observation)
    assert readings.times is not None
    history = level["history"]["observations"][observation]
    fits = np.array(history.get("values", history.get("value")), dtype=float).reshape(-1, len(readings.names))
    sensors = _worst_sensors(readings)
    entries = {}
    for i, sensor in enumerate(sensors):
        own = readings.sensors == sensor
        style = _marker_style(readings, f"C{i}")
        axes.plot(readings.times[own], readings.values[own], label="readings", gid=parts.GIVEN, **style)
        label = as_text(readings.names[sensor])
        (entries[label],) = axes.plot(level["history"]["t"], fits[:, sensor], f"C{i}", linewidth=1.3, label=label)
    entries["readings"] = parts.legend_line(linestyle="none", marker="o", markerfacecolor="none")
    heading = as_text(observation)
    if len(readings.names) > len(sensors):
        heading += f": the {len(sensors)} of {len(readings.names):,} sensors with the largest residuals"
    axes.set_title(heading, fontsize=10)
    axes.set_ylabel(parts.axis_text(summary, "state", "state"))
    parts.legend(axes, entries)


def draw_residuals_over_time(summary: Summary, observation: str, axes: "Axes") -> None:
    """Draw the fit less each reading, in sigmas."""
    readings = readings_of(summary["levels"][-1], observation)
    assert readings.times is not None
    _shade_two_sigmas(axes)
    for i, sensor in enumerate(_worst_sensors(readings)):
        own = readings.sensors == sensor
        label = as_text(readings.names[sensor])
        axes.plot(readings.times[own], readings.deviations[own], label=label, **_marker_style(readings, f"C{i}"))


def steady_fit(summary: Summary, observation: str) -> Picture:
    """Draw a steady observation's readings with two sigmas beside the fit, and the residuals below, by sensor."""
    readings = readings_of(summary["levels"][-1], observation)
    picture = Picture(new_figure(6.8, 4.0))
    upper, lower = picture.figure.subplots(2, sharex=True)
    places = readings.sensors + 1
    style = _marker_style(readings, "0.25")
    bars = upper.errorbar(places, readings.values, 2 * readings.sigmas, elinewidth=0.8, **style)
    (fit,) = upper.plot(places, readings.fit, linestyle="none", marker="_", markersize=9, color="C3", label="fit")
    upper.set_title(as_text(observation), fontsize=10)
    upper.set_ylabel(parts.axis_text(summary, "state", "state"))
    parts.legend(upper, {r"readings $\pm 2\sigma$": bars, "fit": fit})
    _shade_two_sigmas(lower)
    lower.plot(places, readings.deviations, label="residual", **_marker_style(readings, "C0"))
    lower.set_xlabel("sensor")
    if len(places) <= _MOST_NAMES:
        names = [as_text(name) for name in readings.names]
        lower.set_xticks(places, names, fontsize=8, rotation=90 if max(map(len, names)) > 3 else 0)
    for axes in (upper, lower):
        axes.grid(color="0.92", linewidth=0.6)
    return picture
