"""One picture of several results, or of the levels that a sweep has kept."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from dcp.errors import InputError, located
from dcp.parallel import collectively
from dcp.results.pictures import choice, side_by_side
from dcp.results.pictures import graph_parts as parts
from dcp.results.pictures.drawing import name_to_draw, picture_of
from dcp.results.pictures.graphs import constants_height, draw_constants
from dcp.results.pictures.overlay import overlay
from dcp.results.pictures.picture import Picture, as_text, new_figure
from dcp.results.pictures.runs import Run, labels_of, settings_text
from dcp.results.pictures.style import Style, allow_only, checked, styled_graph
from dcp.results.result import Result
from dcp.results.stored import load_result

type Other = Result | str | Path
type Others = Other | Iterable[Other] | Mapping[str, Other]

_MOST_KEPT = 12
"""Of a longer sweep, so many levels are drawn, at even intervals."""
_OF_THE_PAGE = ("size", "dpi")


class _Part(NamedTuple):
    """One row of a picture."""

    height: float
    draw: Callable[[Any], object]
    """It takes a part of Matplotlib's figure."""
    needs_legend: bool = True


def picture_of_results(
    result: Result, others: Others | None, name: str | None, time: float | None, style: Style
) -> Picture | None:
    """Return a picture on rank 0, of the result alone or with the others."""
    results, labels = _labelled(result, others)
    if len(results) == 1 and name != "controls":
        return picture_of(result.summary, result._fields, name, time, style)
    name = name_to_draw(result.summary, name, time)
    if kept := len(results) == 1:
        if not result.kept:
            raise InputError(
                '"controls" draws those of several results: of a sweep with --keep-fields, or of this one and others '
                'with --with. For this result alone, ask for "control", "controls.NAME" or "constants".'
            )
        chosen = np.unique(np.linspace(0, len(result.kept) - 1, _MOST_KEPT).round().astype(int))
        results = [result.kept[i] for i in chosen]
        labels = [settings_text(each.levels[0]) for each in results]
    drawing = _Drawing(results, labels, time, checked(style), ordered=kept and len(result.levels[0]["settings"]) == 1)
    if graph := choice.graph_of_runs(name, result.summary):
        return drawing.on_root(lambda: styled_graph(graph(drawing.runs), style))
    return drawing.stacked(choice.control_pictures(result.summary) if name == "controls" else [name])


def _labelled(result: Result, others: Others | None) -> tuple[list[Result], list[str]]:
    """Return all results and their labels."""
    names: list[str | None] = []
    if isinstance(others, Mapping):
        names, others = [as_text(label) for label in others], list(others.values())
    given = (
        [] if others is None else others if isinstance(others, Iterable) and not isinstance(others, str) else [others]
    )
    results = list(map(_loaded, given))
    names = names or [None] * len(results)
    if not any(each is result or _same_folder(each, result) for each in results) or None in names:
        results, names = [result, *results], [None, *names]
    if len(results) == 1:
        return results, [""]
    made = labels_of([each.summary for each in results], [each._folder for each in results])
    labels = [own if name is None else name for name, own in zip(names, made, strict=True)]
    if len(set(labels)) < len(labels):
        raise InputError(f'others: "{labels[0]}" is this result\'s label too. Put this result into the dictionary.')
    return results, labels


def _loaded(other: object) -> Result:
    if isinstance(other, str | os.PathLike):
        return load_result(os.fspath(other))
    if not isinstance(other, Result):
        raise InputError(f"others: expected results or their folders, not {type(other).__name__}.")
    return other


def _same_folder(one: Result, other: Result) -> bool:
    return one._folder is not None and other._folder is not None and one._folder.resolve() == other._folder.resolve()


class _Drawing:
    """Every rank gives its share of each result's fields, and the first result's rank 0 draws."""

    def __init__(
        self, results: Sequence[Result], labels: Sequence[str], time: float | None, style: Style, ordered: bool
    ) -> None:
        self.results, self.time, self.style = results, time, style
        self.comm = max((each._fields.comm for each in results), key=lambda comm: comm.size)
        known = {key: text for each in results[::-1] for key, text in each.summary.get("labels", {}).items()}
        self.runs = [
            Run(label, each.summary | {"labels": known | each.summary.get("labels", {})})
            for label, each in zip(labels, results, strict=True)
        ]
        self.colours = parts.colours(len(results), ordered)

    def on_root[T](self, draw: Callable[[], T]) -> T | None:
        with collectively(self.comm):
            drawn = draw() if self.comm.rank == 0 else None
        return drawn

    def stacked(self, names: Sequence[str]) -> Picture | None:
        """Return these pictures one above the other."""
        if len(names) > 1:  # a label or a range would not suit them all
            allow_only(
                self.style, [key for key in Style.__annotations__ if key not in ("label", "range")], "several controls"
            )
        rows = [self._part(name) for name in names]
        return self.on_root(lambda: self._assembled([row for row in rows if row is not None]))

    def _assembled(self, rows: Sequence[_Part]) -> Picture:
        heights = [row.height for row in rows]
        picture = Picture(new_figure(side_by_side.WIDTH, sum(heights) + 0.4 * any(row.needs_legend for row in rows)))
        places = picture.figure.subfigures(len(rows), height_ratios=heights) if len(rows) > 1 else [picture.figure]
        for row, place in zip(rows, places, strict=True):
            row.draw(place)
        if any(row.needs_legend for row in rows):
            lines = [parts.sample(color=colour, linewidth=2) for colour in self.colours]
            parts.shared_legend(picture, {run.label: line for run, line in zip(self.runs, lines, strict=True)})
        only_graphs = all(row.needs_legend for row in rows)  # else the fields have taken the other options
        return styled_graph(picture, self.style if only_graphs else _with_keys(self.style, _OF_THE_PAGE))

    def _each(self, name: str, style: Style) -> list[Any]:
        """Return each result's own picture, on rank 0."""
        pictures = []
        for result, run in zip(self.results, self.runs, strict=True):
            time = None if choice.is_graph(name, run.summary) else self.time
            with _naming(run):
                pictures.append(picture_of(run.summary, result._fields, name, time, style))
        return pictures

    def _part(self, name: str) -> _Part | None:
        if name == "constants":
            return _Part(
                constants_height(self.runs), lambda place: draw_constants(place.subplots(), self.runs, self.colours)
            )
        for result, run in zip(self.results, self.runs, strict=True):
            if not choice.is_graph(name, run.summary):
                with _naming(run):
                    choice.field_named(name, run.summary, result._fields.grid_names())
        if len({run.summary["dimension"] for run in self.runs}) > 1 and not choice.is_graph(name, self.runs[0].summary):
            raise InputError(f'"{name}" cannot be drawn together, as the results\' meshes differ in dimension.')
        rendered = {choice.needs_rendering(name, run.summary) for run in self.runs}
        if len(rendered) > 1:
            raise InputError(f'"{name}" cannot be drawn together: it is a field in one result, and a graph in another.')
        if rendered.pop():
            return self._panels(name)
        pictures = self._each(name, Style())
        return self.on_root(lambda: self._lines(name, [picture.figure.axes for picture in pictures]))

    def _lines(self, name: str, sources: Sequence[Sequence[Any]]) -> _Part:
        titles = [[axes.get_ylabel() for axes in own] for own in sources]
        for run, own in zip(self.runs, titles, strict=True):
            if own != titles[0]:
                raise InputError(
                    f'"{name}" cannot be drawn together: it shows {", ".join(titles[0])} for the first result, '
                    f'but {", ".join(own)} for "{run.plain_label}".'
                )

        def draw(place: Any) -> None:
            rows = place.subplots(len(titles[0]), sharex=True, squeeze=False)[:, 0]
            for axes, *own in zip(rows, *sources, strict=True):
                overlay(axes, own, self.colours)

        return _Part(max(3.4, 0.6 + 1.7 * len(titles[0])), draw)

    def _panels(self, name: str) -> _Part | None:
        """The pictures are drawn again if their own colours differ."""
        style = _with_keys(self.style, self.style.keys() - _OF_THE_PAGE)
        pictures = self._each(name, style)
        spans = self.comm.bcast(self.on_root(lambda: set(filter(None, map(side_by_side.colour_span, pictures)))))
        if len(spans) > 1:
            pictures = self._each(name, style | {"range": (min(spans)[0], max(high for _, high in spans))})
        draw = partial(side_by_side.side_by_side, pictures=pictures, titles=[run.label for run in self.runs])
        return self.on_root(lambda: _Part(side_by_side.height_of(pictures), draw, needs_legend=False))


def _naming(run: Run) -> AbstractContextManager[None]:
    """Return a block whose errors say which result they are about."""
    return located(f'"{run.plain_label}"') if run.label else nullcontext()


def _with_keys(style: Style, keys: Collection[str]) -> Style:
    return cast("Style", {key: value for key, value in style.items() if key in keys})
