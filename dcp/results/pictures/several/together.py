"""One picture of several results, or of the levels that a sweep has kept."""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from dcp.errors import InputError, errors_located_at
from dcp.parallel import collectively
from dcp.results.contents import Summary
from dcp.results.fields import Fields
from dcp.results.pictures import choice
from dcp.results.pictures.drawing import name_to_draw, picture_of
from dcp.results.pictures.graphs import graph_parts as parts
from dcp.results.pictures.graphs.catalogue import constants_height, draw_constants
from dcp.results.pictures.graphs.histories import stacked_height
from dcp.results.pictures.graphs.runs import Run, labels_of, settings_text
from dcp.results.pictures.picture import Picture, as_text, new_figure
from dcp.results.pictures.several import side_by_side
from dcp.results.pictures.several.overlay import overlay
from dcp.results.pictures.style import Style, allow_only, checked_style, styled_graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

_MOST_KEPT = 12
"""Of a longer sweep, so many levels are drawn, at even intervals."""
_PAGE_OPTIONS = ("size", "dpi")
"""The options that apply to the whole picture, and not to each of its panels."""
_LEGEND_HEIGHT = 0.4
"""The inches that the legend below the rows takes."""


class Source(NamedTuple):
    """What a picture needs of one result."""

    summary: Summary
    fields: Fields
    folder: Path | None = None
    """The folder that the result was loaded from."""
    label: str | None = None
    """The user's label. Without one, the result is labelled with what tells it from the others."""


class _Row(NamedTuple):
    """One row of a picture."""

    height: float
    """In inches."""
    draw: Callable[["FigureBase"], object]
    """Fills the part of the figure that the row is given."""
    needs_legend: bool = True


def picture_of_results(
    own: Source, sources: Sequence[Source], name: str | None, time: float | None, style: Style
) -> Picture | None:
    """Draw several results in one picture. This is collective, and rank 0 gets the picture.

    Args:
        own: The result that was asked for the picture. It decides what `name` stands for.
        sources: All results to draw, in the order of the legend.
        name: The picture's name, or None for the default.
        time: The time at which fields are drawn, or None for the end.
        style: The user's options, not yet checked.
    """
    labels = _labels(sources)
    name = name_to_draw(own.summary, name, time)
    drawing = _Drawing(sources, labels, time, checked_style(style), ordered=False)
    return _draw(drawing, own.summary, name, style)


def picture_of_kept_controls(
    summary: Summary, kept: Sequence[Source], time: float | None, style: Style
) -> Picture | None:
    """Draw the controls of a sweep's levels in one picture. This is collective, and rank 0 gets the picture.

    Args:
        summary: The figures of the whole sweep.
        kept: The result of each level. It is empty if the sweep has not kept its fields, and that is refused.
        time: The time at which fields are drawn, or None for the end.
        style: The user's options, not yet checked.
    """
    name = name_to_draw(summary, "controls", time)
    if not kept:
        raise InputError(
            '"controls" draws those of several results: of a sweep with --keep-fields, or of this one and others '
            'with --with. For this result alone, ask for "control", "controls.NAME" or "constants".'
        )
    chosen = np.unique(np.linspace(0, len(kept) - 1, _MOST_KEPT).round().astype(int))
    sources = [kept[i] for i in chosen]
    labels = [settings_text(source.summary["levels"][0]) for source in sources]
    one_swept_key = len(summary["levels"][0]["settings"]) == 1
    drawing = _Drawing(sources, labels, time, checked_style(style), ordered=one_swept_key)
    return _draw(drawing, summary, name, style)


def _draw(drawing: "_Drawing", summary: Summary, name: str, style: Style) -> Picture | None:
    """Draw the named picture of several results. This is collective, and rank 0 gets the picture.

    Args:
        summary: The figures of the result that decides what `name` stands for.
        style: The user's options, not yet checked.
    """
    graph = choice.graph_of_runs(name, summary)
    if graph is not None:
        return drawing.on_root(lambda: styled_graph(graph(drawing.runs), style))
    if name == "controls":
        return drawing.stacked(choice.control_pictures(summary))
    return drawing.stacked([name])


def _labels(sources: Sequence[Source]) -> list[str]:
    """Return each result's label: the user's, or else one that says how it differs from the other results."""
    labels = labels_of([source.summary for source in sources], [source.folder for source in sources])
    for i, source in enumerate(sources):
        if source.label is not None:
            labels[i] = as_text(source.label)
    if len(set(labels)) < len(labels):
        raise InputError(f'others: "{labels[0]}" is this result\'s label too. Put this result into the dictionary.')
    return labels


class _Drawing:
    """One picture of several results. Every rank gives its share of each result's fields, and rank 0 draws.

    Args:
        labels: What the legend calls each result.
        time: The time at which fields are drawn, or None for the end.
        style: Options that have been checked.
        ordered: Whether the results follow one swept value, so that their colours should form a scale.
    """

    def __init__(
        self, sources: Sequence[Source], labels: Sequence[str], time: float | None, style: Style, ordered: bool
    ) -> None:
        self.sources = sources
        self.time = time
        self.style = style
        self.comm = max((source.fields.comm for source in sources), key=lambda comm: comm.size)
        self.colours = parts.colours(len(sources), ordered)
        # Where a problem's [labels] do not name a quantity, it takes the name from the first problem that does.
        shared_names: dict[str, str] = {}
        for source in reversed(sources):
            shared_names |= source.summary.get("labels", {})
        self.runs = [
            Run(label, {**source.summary, "labels": shared_names | source.summary.get("labels", {})})
            for label, source in zip(labels, sources, strict=True)
        ]

    def on_root[T](self, draw: Callable[[], T]) -> T | None:
        """Call `draw` on rank 0 only. Its errors are raised on all ranks."""
        with collectively(self.comm):
            drawn = draw() if self.comm.rank == 0 else None
        return drawn

    def stacked(self, names: Sequence[str]) -> Picture | None:
        """Draw several pictures of all results, one above the other. This is collective, and rank 0 gets the picture.

        Args:
            names: The name of each row's picture, such as "constants" or "controls.NAME".
        """
        if len(names) > 1:  # a label or a range would not suit them all
            allowed = [key for key in Style.__annotations__ if key not in ("label", "range")]
            allow_only(self.style, allowed, "several controls")
        rows = [self._row(name) for name in names]
        return self.on_root(lambda: self._assemble([row for row in rows if row is not None]))

    def _assemble(self, rows: Sequence[_Row]) -> Picture:
        heights = [row.height for row in rows]
        has_legend = any(row.needs_legend for row in rows)
        legend_height = _LEGEND_HEIGHT if has_legend else 0.0
        picture = Picture(new_figure(side_by_side.WIDTH, sum(heights) + legend_height))
        places: list[FigureBase] = [picture.figure]
        if len(rows) > 1:
            places = list(picture.figure.subfigures(len(rows), squeeze=False, height_ratios=heights).flat)
        for row, place in zip(rows, places, strict=True):
            row.draw(place)
        if has_legend:
            lines = [parts.legend_line(color=colour, linewidth=2) for colour in self.colours]
            parts.shared_legend(picture, {run.label: line for run, line in zip(self.runs, lines, strict=True)})
        if all(row.needs_legend for row in rows):
            return styled_graph(picture, self.style)
        return styled_graph(picture, _with_keys(self.style, _PAGE_OPTIONS))  # the fields have taken the other options

    def _single_pictures(self, name: str, style: Style) -> list[Picture]:
        """Return each result's own picture on rank 0. The other ranks get a list of None, and must not use it."""
        pictures = []
        for source, run in zip(self.sources, self.runs, strict=True):
            time = None if choice.is_graph(name, run.summary) else self.time
            with _errors_naming(run):
                pictures.append(picture_of(run.summary, source.fields, name, time, style))
        return cast("list[Picture]", pictures)

    def _row(self, name: str) -> _Row | None:
        """Return the row that shows the named picture of all results, for rank 0 to draw. This is collective."""
        if name == "constants":
            return _Row(constants_height(self.runs), self._draw_constants)
        self._check_comparable(name)
        if choice.needs_rendering(name, self.runs[0].summary):
            return self._row_of_panels(name)
        pictures = self._single_pictures(name, Style())
        return self.on_root(lambda: self._row_of_lines(name, [picture.figure.axes for picture in pictures]))

    def _draw_constants(self, place: "FigureBase") -> None:
        draw_constants(place.subplots(), self.runs, self.colours)

    def _check_comparable(self, name: str) -> None:
        """Refuse a picture that one of the results lacks, or that is not of one sort in all of them."""
        for source, run in zip(self.sources, self.runs, strict=True):
            if not choice.is_graph(name, run.summary):
                with _errors_naming(run):
                    choice.field_named(name, run.summary, source.fields.grid_names())
        dimensions = {run.summary["dimension"] for run in self.runs}
        if len(dimensions) > 1 and not choice.is_graph(name, self.runs[0].summary):
            raise InputError(f'"{name}" cannot be drawn together, as the results\' meshes differ in dimension.')
        if len({choice.needs_rendering(name, run.summary) for run in self.runs}) > 1:
            raise InputError(f'"{name}" cannot be drawn together: it is a field in one result, and a graph in another.')

    def _row_of_lines(self, name: str, axes_by_result: Sequence[Sequence["Axes"]]) -> _Row:
        """Return a row in which the lines of the results' own graphs share their axes.

        Args:
            name: The picture's name, for a refusal.
            axes_by_result: For each result, the panels of its own graph.
        """
        titles = [axes.get_ylabel() for axes in axes_by_result[0]]
        for run, own_axes in zip(self.runs, axes_by_result, strict=True):
            own_titles = [axes.get_ylabel() for axes in own_axes]
            if own_titles != titles:
                raise InputError(
                    f'"{name}" cannot be drawn together: it shows {", ".join(titles)} for the first result, '
                    f'but {", ".join(own_titles)} for "{run.plain_label}".'
                )

        def draw(place: "FigureBase") -> None:
            panels = place.subplots(len(titles), sharex=True, squeeze=False)[:, 0]
            for axes, *originals in zip(panels, *axes_by_result, strict=True):
                overlay(axes, originals, self.colours)

        return _Row(stacked_height(len(titles)), draw)

    def _row_of_panels(self, name: str) -> _Row | None:
        """Return a row with a panel for each result's field. If their colour scales differ, they are drawn twice."""
        style = _with_keys(self.style, self.style.keys() - _PAGE_OPTIONS)
        pictures = self._single_pictures(name, style)
        spans = self.on_root(lambda: set(filter(None, map(side_by_side.colour_span, pictures))))
        all_spans = self.comm.bcast(spans)
        if len(all_spans) > 1:
            lowest = min(low for low, _ in all_spans)
            highest = max(high for _, high in all_spans)
            pictures = self._single_pictures(name, style | {"range": (lowest, highest)})
        draw = partial(side_by_side.side_by_side, pictures=pictures, titles=[run.label for run in self.runs])
        return self.on_root(lambda: _Row(side_by_side.height_of(pictures), draw, needs_legend=False))


def _errors_naming(run: Run) -> AbstractContextManager[None]:
    """Return a block whose errors say which result they are about."""
    if run.label:
        return errors_located_at(f'"{run.plain_label}"')
    return nullcontext()


def _with_keys(style: Style, keys: Collection[str]) -> Style:
    return cast("Style", {key: value for key, value in style.items() if key in keys})
