"""The pictures of a result with load cases. What the cases share is drawn once, and all else for each."""

from collections.abc import Sequence

from dcp.results.contents import Summary, constants_of, controls_of, drawn_as_curves, grids_by_name
from dcp.results.pictures import choice
from dcp.results.pictures.drawing import name_to_draw, picture_of
from dcp.results.pictures.picture import Picture
from dcp.results.pictures.several.together import Source, picture_of_results
from dcp.results.pictures.style import Style


def picture_of_cases(
    summary: Summary, cases: Sequence[Source], name: str | None, time: float | None, style: Style
) -> Picture | None:
    """Draw a picture that is no graph over the levels. This is collective, and rank 0 gets the picture.

    Args:
        summary: The figures of the whole result.
        cases: Each with its name as its label.
    """
    name = name_to_draw(summary, name, time)
    first = cases[0]
    if name != "controls" and (len(cases) == 1 or _is_shared(summary, first.summary, name)):
        return picture_of(first.summary, first.fields, name, time, style)
    return picture_of_results(first, cases, name, time, style)


def _is_shared(summary: Summary, of_case: Summary, name: str) -> bool:
    """Tell whether a picture is the same in all cases."""
    shared = controls_of(summary["levels"][-1])
    level = of_case["levels"][-1]
    if name == "constants":
        return all(control in shared for control in constants_of(level))
    if name == "curves":
        return all(control in shared for control in drawn_as_curves(level))
    subject = choice.subject_of(name, of_case)
    return subject.grid == "mesh" or subject.grid in {grids_by_name(level)[f"controls.{each}"] for each in shared}
