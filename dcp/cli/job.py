"""What the solving commands have in common: check the destination first, run, print, save."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dcp.cli.options import Output
from dcp.cli.terminal import Terminal, describe
from dcp.errors import InputError, warn
from dcp.parallel import on_root
from dcp.problem.model import Problem
from dcp.results.folder import check_destination, numbered
from dcp.results.result import Result
from dcp.runtime import load_dolfinx


class Job:
    def __init__(self, command: str, problem: Problem, output: Output) -> None:
        if output.no_output and output.output is not None:
            raise InputError("--output and --no-output contradict each other.")
        self.command, self.problem, self.output = command, problem, output
        self.terminal = Terminal(output.json, output.quiet)
        self.on_level = partial(self.terminal.row, command)
        load_dolfinx()
        from dcp.mesh.build import communicator

        self.comm = communicator(problem)
        self.default_folder = Path("results") / problem.name

    def run(self, work: Callable[[], Result]) -> None:
        if not self.output.no_output:
            on_root(self.comm, self._check_destination)
        self.finish(self.work(work), self.output.output, self.output.force)

    def _check_destination(self) -> None:
        free = (path for path in numbered(self.default_folder) if not os.path.lexists(path))
        check_destination(self.output.output or next(free), self.output.force)

    def work(self, work: Callable[[], Result]) -> Result:
        self.terminal.say(self.problem.title)
        with self.terminal.busy("Compiling and solving"):
            return work()

    def finish(self, result: Result, folder: Any, force: bool) -> None:
        """Print before saving, so that a full disk does not lose the figures."""
        for message in result.warnings:  # those of other ranks; none is shown twice
            warn(message)
        if self.command == "solve":
            self.terminal.say(describe(result.summary))
        self.terminal.document(result.summary)
        if not self.output.no_output:
            self.terminal.say(f"Results are in {result.save(folder, force=force)}")
