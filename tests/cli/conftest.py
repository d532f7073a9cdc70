"""The plate's folder, and two ways to run a command without starting a process."""

import os
import signal
import subprocess
import sys
import warnings

import pytest
from typer.main import get_command

from dcp.cli.app import app
from dcp.cli.main import main
from plate import write_plate
from support import NO_PROGRESS


@pytest.fixture
def beside_plate(tmp_path, monkeypatch):
    """Work in a folder that holds only plate.toml."""
    monkeypatch.chdir(tmp_path)
    write_plate(tmp_path)


@pytest.fixture
def command():
    """Return what runs a command quietly and returns the status that it exits with, if any. Its errors are raised."""

    def command(line):
        return get_command(app).main([*line.split(), "--quiet"], standalone_mode=False)

    return command


@pytest.fixture
def run_main(monkeypatch, capfd):
    """Return what runs dcp's entry point as `run_dcp` would, but in this process, and then undoes what that has set."""

    def run_main(*arguments, env=NO_PROGRESS):
        capfd.readouterr()
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        out = os.dup(1)  # --json redirects it
        try:
            with monkeypatch.context() as patch, warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
                patch.setattr(sys, "argv", ["dcp", *arguments])
                patch.setattr(sys, "unraisablehook", sys.unraisablehook)
                for name, value in env.items():
                    patch.setenv(name, value)
                main()
        finally:
            os.dup2(out, 1)
            os.close(out)
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return subprocess.CompletedProcess(arguments, stop.value.code, *capfd.readouterr())

    return run_main
