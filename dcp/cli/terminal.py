"""What the commands print."""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from dcp.cli.activity import Activity, shown
from dcp.levels import Level
from dcp.results.contents import is_against_finest
from dcp.results.storage.json_text import to_json
from dcp.results.text.description import answers, description
from dcp.results.text.description_layout import entries_as_text
from dcp.results.text.tables import GrowingTable, left_out_of_rows, table_of_differences
from dcp.runtime import launcher_rank


class Terminal:
    """Prints text, or one JSON document. In that case all else goes to standard error, even from PETSc."""

    def __init__(self, json: bool, quiet: bool = False) -> None:
        self.json, self.silent = json, json or quiet
        self._table: GrowingTable | None = None
        self._activity: Activity | None = None
        if json:
            sys.stdout.flush()
            self._out = os.dup(1)
            os.dup2(2, 1)

    def say(self, text: str = "") -> None:
        if not self.silent:
            try:
                with self._activity.hidden() if self._activity else contextlib.nullcontext():
                    print(text, flush=True)
            except BrokenPipeError:  # as after `| head`: the result is still worth saving
                self.silent = True
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def document(self, content: Any) -> None:
        if self.json and not launcher_rank():
            with contextlib.suppress(BrokenPipeError), os.fdopen(self._out, "w") as out:
                out.write(to_json(content))

    @contextlib.contextmanager
    def busy(self, activity: str) -> Iterator[None]:
        """Show what is being done, and how far each pass over the time steps has come."""
        if self.silent or launcher_rank():
            yield
            return
        with shown(activity) as self._activity:
            try:
                yield
            finally:
                self._activity = None

    def row(self, command: str, level: Level) -> None:
        """Print a level that has just finished, as a row of the command's table."""
        self._table = self._table or GrowingTable(command)
        self.say("\n".join(self._table.add(level)))
        if self._activity is not None:
            self._activity.text = f"Solving the next level, after {level['cells']:,} cells"


def describe(summary: Mapping[str, Any]) -> str:
    """Return what is printed at the end of a command: all of a single solve, or the answers on the finest mesh."""
    if summary["command"] in ("solve", "simulate"):
        return entries_as_text(description(summary))
    parts = [left_out_of_rows(summary)]
    if is_against_finest(summary):
        parts.append(f"Against the finest level:\n{table_of_differences(summary)}")
    if summary["command"] in ("study", "adapt"):
        parts.append(f"On the last level:\n{entries_as_text(answers(summary))}")
    return "\n".join(filter(None, parts))


def describe_check(report: Mapping[str, Any]) -> str:
    """Return the text of `dcp check`: the regions, the boundary's conditions, and each test's verdict."""
    lines = [
        f"  {report['method']}, degree {report['degree']}, on {report['cells']:,} cells ({report['cell_type']})",
        "",
    ]
    names = [
        region["name"] or ("(whole domain)" if region["kind"] == "cells" else "(whole boundary)")
        for region in report["regions"]
    ]
    width = max(map(len, names))
    for name, region in zip(names, report["regions"], strict=True):
        lines.append(f"  {name:<{width}}  {region['count']:>10,} {region['kind']:<6}  size {region['size']:.6g}")
    lines.append("")
    width = max(len(part["name"]) for part in report["boundary"])
    for part in report["boundary"]:
        condition = "y = 0 by default" if part["default"] else part["condition"]
        sides = ", ".join(side for side in part["sides"] if side != part["name"])
        condition += f" on {sides}" * bool(sides)
        lines.append(f"  {part['name']:<{width}}  {part['count']:>10,} facets  {condition}")
    lines.append("")
    for entry in report["checks"]:
        order = f"Taylor order {entry['order']:.2f}, " if "order" in entry else ""
        verdict = "ok  " if entry["passed"] else "FAIL"
        lines.append(f"  {verdict}  {entry['name']}: {order}relative residual {entry['residual']:.1e}")
    return "\n".join(lines)
