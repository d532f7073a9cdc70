"""The process that kills its parent if that does not end after SIGTERM. `watchdog.py` runs this file as a script.

It imports nothing from dcp, so that it starts at once and stays small. Its standard input brings one byte for each
piece of news: the number of a signal that the parent has received, or one of the letters below.
"""

import os
import select
import signal
import sys
import time

PROGRESS = b"p"
SAVING = b"s"
SOLVING = b"w"
RELEASED = b"x"
"""The signal has been dealt with, and the program goes on."""
SAVING_FACTOR = 10
"""Saving gets so many grace times, as a rank may wait long for a busy file system or for another rank's writing."""


def wait_for_hang(grace: float, delay: float) -> float | None:
    """Return the seconds allowed, once they have passed after SIGTERM without news. Return None if the parent ends.

    Args:
        grace: The seconds allowed while solving.
        delay: Seconds to wait beyond that.
    """
    signalled = False
    allowed = grace
    last_news = time.monotonic()
    while True:
        timeout = None
        if signalled:
            timeout = max(0.0, last_news + allowed + delay - time.monotonic())
        readable, _, _ = select.select([0], [], [], timeout)
        if not readable:
            return allowed
        news = os.read(0, 1)
        if not news:
            return None
        if news[0] == signal.SIGTERM and not signalled:
            signalled = True
        elif news == RELEASED:
            signalled = False
        elif news == SAVING:
            allowed = grace * SAVING_FACTOR
        elif news == SOLVING:
            allowed = grace
        elif news != PROGRESS:  # further signals must not put the end off
            continue
        last_news = time.monotonic()


def main() -> None:
    """Take the parent's process id, the grace time and the delay from the command line."""
    os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # the parent's files must close when it closes them
    parent = int(sys.argv[1])
    waited = wait_for_hang(float(sys.argv[2]), float(sys.argv[3]))
    if waited is None or os.getppid() != parent:
        return
    try:
        message = f"dcp: no progress for {waited:g} s after SIGTERM, so the job is killed. DCP_GRACE sets that time.\n"
        os.write(2, message.encode())
        time.sleep(0.1)  # for a launcher to pass the message on
    finally:
        if os.getppid() == parent:
            os.kill(parent, signal.SIGKILL)


if __name__ == "__main__":
    main()
