"""The papers' figures, drawn from their records. A series is labelled "QUANTITY" or "QUANTITY, VARIANT"."""

from collections.abc import Mapping
from typing import Any

from dcp.markup import error_in_math
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.graphs.slopes import Curve, fitted_slope, reference_slopes
from dcp.results.pictures.picture import Picture

_PUBLISHED: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 8, "markerfacecolor": "none"}
"""Open rings, through which the computed line shows."""
_FIELDS = {"y": "C0", "z": "C1", "u": "C2"}
_NEAR_SLOPE = 0.3
"""A panel shows a reference slope only if a curve's fitted slope is within this of it."""


def _looks(quantities: list[str]) -> dict[str, dict[str, Any]]:
    """Return each quantity's style. The norms of one field share its colour, and differ in their dashes."""
    if not all(quantity.split()[0] in _FIELDS for quantity in quantities):
        return {quantity: {"color": f"C{i}"} for i, quantity in enumerate(quantities)}
    looks: dict[str, dict[str, Any]] = {}
    for quantity in quantities:
        looks[quantity] = {"color": _FIELDS[quantity[0]]}
        if quantity.endswith(("H1", "DG", "at 1")):
            looks[quantity] |= {"linestyle": "--", "marker": "s"}
    return looks


def _in_math(quantity: str) -> str:
    if quantity.endswith(" DG"):
        return rf"$\|{quantity[0]} - {quantity[0]}_h\|_\mathrm{{DG}}$"
    return error_in_math(quantity) or quantity


def paper_figure(data: Mapping[str, Any]) -> Picture:
    """Draw one of the `figures` of reproduce.json. With published numbers, each quantity has a panel of its own."""
    series = {
        tuple(each["label"].partition(", ")[::2]): parts.positive_points(each["x"], each["y"])
        for each in data["series"]
    }
    quantities, variants = (list(dict.fromkeys(words)) for words in zip(*series, strict=True))
    groups = [quantities]
    if "published" in variants:
        groups = [[quantity] for quantity in quantities]
    computed = [variant for variant in variants if variant != "published"]
    styles = {variant: {"linestyle": parts.DASHES[i], "marker": parts.MARKERS[i]} for i, variant in enumerate(computed)}
    styles |= {"published": _PUBLISHED}
    looks = _looks(quantities)
    against_h = data["x_label"] == "h"
    x_symbol = "h" if against_h else "N"
    x_label = "$h$" if against_h else f"{data['x_label']} $N$"
    logarithmic_axes = "xy" if data["log_y"] else "x"
    picture, every = parts.panels(len(groups))
    for axes, group in zip(every, groups, strict=True):
        own = {key: curve for key, curve in series.items() if key[0] in group}
        for (quantity, variant), curve in own.items():
            style: dict[str, Any] = parts.LINE | {"markersize": 3} | styles[variant]
            if len(variants) == 1:
                style |= looks[quantity]
            else:
                style["color"] = looks[quantity]["color"]
            axes.plot(*curve, label=f"{quantity}, {variant}".strip(", "), **style)
        curves = [curve for (_, variant), curve in own.items() if variant != "published"]
        slopes = data["slopes"] if len(groups) == 1 else _nearest(data["slopes"], curves)
        reference_slopes(axes, curves, slopes, x_symbol)
        parts.make_logarithmic(axes, logarithmic_axes)
        y_label = _in_math(group[0]) if len(group) == 1 else data["y_label"]
        axes.set(xlabel=x_label, ylabel=y_label)
    entries = {variant or "computed": parts.legend_line(**styles[variant]) for variant in variants if len(variants) > 1}
    title = f"{data['item']}: {data['title']}"
    if len(groups) > 1:
        parts.shared_legend(picture, entries)
        picture.figure.suptitle(title, fontsize=10)
        return picture
    marker = {"marker": "o"} if len(variants) == 1 else {"linewidth": 3}
    named = {_in_math(each): parts.legend_line(**(marker | looks[each])) for each in quantities if len(quantities) > 1}
    width = 6.8 if named else 5.6
    picture.figure.set_figwidth(width)
    parts.legend(every[0], named | entries)
    every[0].set_title(title, fontsize=10)
    return picture


def _nearest(slopes: list[float], curves: list[Curve]) -> list[float]:
    """Return those of a figure's reference slopes that a curve in one panel comes near."""
    fits = [fitted_slope(*curve) for curve in curves]
    fitted = [slope for slope in fits if slope is not None]
    nearest = {min(slopes, key=lambda slope: abs(slope - own)): own for own in fitted if slopes}
    return [slope for slope, own in nearest.items() if abs(slope - own) < _NEAR_SLOPE]
