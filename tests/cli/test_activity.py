"""The bar on a terminal, and the lines in a log."""

import io
import sys

import pytest

from dcp.cli import activity
from dcp.cli.terminal import Terminal
from dcp.progress import announce


class Screen(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def streams(monkeypatch):
    """Return what puts streams in the place of standard output and error. A log gets each line that is due."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(activity, "_LOG_INTERVAL", 0)

    def replace(out, err):
        monkeypatch.setattr(sys, "stdout", out)
        monkeypatch.setattr(sys, "stderr", err)
        return out, err

    return replace


def work(terminal):
    with terminal.busy("Solving"):
        announce("Sweep 7, backward", 10, 40)
        terminal.say("a row")
        announce("Sweep 7, backward", 40, 40)


def test_a_terminal_gets_a_bar_that_leaves_the_output_alone(streams):
    out, err = streams(io.StringIO(), Screen())
    work(Terminal(json=False))
    assert out.getvalue() == "a row\n"
    assert f"[{7 * '#'}{23 * '-'}] 10/40  Sweep 7, backward" in err.getvalue()
    assert "40/40" not in err.getvalue() and "of 40" not in err.getvalue()
    assert sys.stderr is err


def test_a_log_gets_plain_lines(streams):
    out, err = streams(io.StringIO(), io.StringIO())
    work(Terminal(json=False))
    assert (out.getvalue(), err.getvalue()) == ("a row\n", "Sweep 7, backward: 10 of 40\nSweep 7, backward: 40 of 40\n")


def test_a_log_gets_no_line_before_one_is_due(streams, monkeypatch):
    monkeypatch.setattr(activity, "_LOG_INTERVAL", float("inf"))
    _, err = streams(io.StringIO(), io.StringIO())
    work(Terminal(json=False))
    assert err.getvalue() == ""


@pytest.mark.parametrize("stream", [Screen, io.StringIO])
def test_quiet_shows_nothing(streams, stream):
    out, err = streams(stream(), stream())
    work(Terminal(json=False, quiet=True))
    assert out.getvalue() == err.getvalue() == ""
