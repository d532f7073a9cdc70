"""`dcp reproduce`: published beside computed."""

import contextlib
import itertools
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dcp.cli.options import Output, grouped
from dcp.errors import DcpError, InputError
from dcp.runtime import load_dolfinx

type Entry = Mapping[str, Any]
"""One check, as the JSON document lists it."""

_WIDTH = 12
"""The characters in a column of numbers."""
_PAGE = 100
"""The characters in a line of running text."""
_LEAST_PLAIN = 0.1
"""A smaller number is written with an exponent, so that its five digits fit the column."""


@grouped
def reproduce(
    output: Output,
    paper: Annotated[
        str | None, Argument(metavar="[PAPER]", help="energy, sipg, ldg, hdg or rda. Default: all.", show_default=False)
    ] = None,
    full: Annotated[bool, Option("--full", help="Run the papers' largest meshes.")] = False,
) -> None:
    """Recompute the papers' tables and figures, and show published beside computed."""
    from dcp.cli.terminal import Terminal

    if output.no_output and output.output is not None:
        raise InputError("--output and --no-output contradict each other.")
    for option in ("frames", "series"):
        if getattr(output, option) is not None:
            raise InputError(f"--{option}: the papers' problems are steady, so they have no frames. Leave it out.")
    terminal = Terminal(output.json, output.quiet)
    load_dolfinx()
    from mpi4py import MPI

    from dcp.interruption import uninterrupted
    from dcp.results.storage.folder import destination, first_free
    from dcp.studies import reproduce as papers
    from dcp.studies.reproduce.saving import check_folder, save

    names = papers.chosen_papers(paper)
    comm = MPI.COMM_WORLD
    default = Path("results/reproduce")
    if paper is not None:
        default = Path(f"results/reproduce-{names[0]}")
    folder = output.output or default
    next_free = output.output is None

    def check() -> None:
        check_folder(output.output or first_free(default), output.force)

    with contextlib.ExitStack() as stack:
        if not output.no_output:
            stack.enter_context(destination(comm, folder, check, next_free))
        with terminal.busy("Solving"):
            document = papers.reproduce(paper, full=full, on_checks=lambda checks: terminal.say(describe(checks)))
        stack.enter_context(uninterrupted(comm))
        terminal.document(document)
        try:
            if not output.no_output:
                with terminal.busy("Drawing the figures"):
                    saved = save(comm, document, folder, output.force, next_free)
                terminal.say(f"Results are in {saved}\n")
        finally:
            terminal.say(verdicts(document["checks"]))
    if document["failures"]:
        raise DcpError(f"{document['failures']} of the checks differed for no known reason.")


def describe(checks: Sequence[Entry]) -> str:
    """Return a table for each item of a paper."""
    items: dict[str, list[Entry]] = {}
    for check in checks:
        items.setdefault(f"{check['paper']}: {check['item']}", []).append(check)
    return "\n".join(line for title, rows in items.items() for line in _table(title, rows))


def _table(title: str, checks: Sequence[Entry]) -> Iterator[str]:
    """Yield the lines of one item's table.

    A published column of numbers runs down beside the computed one. Notes follow the table, each once.
    """
    width = max(len(title), *(len(check["quantity"]) + 2 for check in checks))
    notes = list(dict.fromkeys(check["note"] for check in checks if check["note"]))
    yield f"{title:<{width}}  {'published':>{_WIDTH}}  {'computed':>{_WIDTH}}  verdict"
    for check in checks:
        verdict = check["verdict"]
        if check["note"]:
            verdict += f" [{notes.index(check['note']) + 1}]"
        columns = [check["quantity"]], _cells(check["published"]), _cells(check["computed"]), [verdict]
        for quantity, theirs, ours, last in itertools.zip_longest(*columns, fillvalue=""):
            yield f"  {quantity:<{width - 2}}  {theirs:>{_WIDTH}}  {ours:>{_WIDTH}}  {last}".rstrip()
    for number, note in enumerate(notes, 1):
        yield textwrap.fill(f"[{number}] {note}", _PAGE, initial_indent="  ", subsequent_indent="      ")
    yield ""


def _cells(value: str | float | list[float]) -> list[str]:
    """Return a published or computed value as the cells of a column."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, list):
        return [_number(number) for number in value]
    return [_number(value)]


def _number(number: float) -> str:
    """Return a number with five significant digits."""
    if 0 < abs(number) < _LEAST_PLAIN:
        return f"{number:.4e}"
    return f"{number:.5g}"


def verdicts(checks: Sequence[Entry]) -> str:
    """Return one verdict for each paper, with the counts that it rests on."""
    by_paper: dict[str, list[Entry]] = {}
    for check in checks:
        by_paper.setdefault(check["paper"], []).append(check)
    return "\n".join(_verdict(paper, its_checks) for paper, its_checks in by_paper.items())


def _verdict(paper: str, checks: Sequence[Entry]) -> str:
    """Return the verdict on one paper, wrapped to the page."""
    from dcp.studies.reproduce.records import DIFFERS, IN_RATE, MATCHES, UNEXPLAINED

    counts = Counter(check["verdict"] for check in checks)
    unexplained = sum(UNEXPLAINED in check["note"] for check in checks)
    if unexplained:
        verdict = "NOT reproduced"
    elif counts[DIFFERS]:
        verdict = "reproduced in part"
    else:
        verdict = "reproduced"
    found = {
        "matched": counts[MATCHES],
        "matched in rate": counts[IN_RATE],
        "differed as noted above": counts[DIFFERS] - unexplained,
        "differed for no known reason": unexplained,
    }
    details = ", ".join(f"{count} {words}" for words, count in found.items() if count)
    noun = "checks" if len(checks) > 1 else "check"
    text = f"{paper}: {verdict}. Of {len(checks)} {noun}, {details}."
    return textwrap.fill(text, _PAGE, subsequent_indent="  ")
