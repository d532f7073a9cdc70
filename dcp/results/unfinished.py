"""The folder NAME.unfinished, in which a running series keeps its finished levels in case it is killed.

Its result.json has the figures of all finished levels. Fields cost more to write, so they are saved only as often as
that takes a small share of the time: `level-N` is the whole result as it was after level N. Each is written beside the
last and then renamed, so that a kill at any moment leaves whole files. No other folder is touched.
"""

import contextlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

from dcp.errors import InputError, warn_in_passing
from dcp.interruption import uninterrupted
from dcp.parallel import Comm, on_root
from dcp.results.result import Result
from dcp.results.storage.files import replace_file
from dcp.results.storage.folder import numbered_paths
from dcp.results.storage.json_text import to_one_line
from dcp.results.storage.locks import FolderInUse, reserved_by_this_process

SHARE_OF_TIME = 0.05
"""Fields are saved while that has taken less than this share of the run's time. The same holds for figures."""
SHORT_RUN = 5.0
"""Seconds before the first fields are saved. Less work than this is quicker done again."""
FREE_LEVELS = 100
"""The figures of so many levels are written whatever that costs. The file grows with each."""
_LONGEST_STEM = 200
"""Bytes of the result's name, so that the endings fit into a file's name too."""

_current: ContextVar["UnfinishedFolder | None"] = ContextVar("unfinished", default=None)


class UnfinishedFolder:
    """Keeps the levels of one series. Every rank must make each call.

    Args:
        result_folder: Where the finished result will go.
        save: Writes a result into a new folder.
        all_fields: Keep each level's fields that have been saved, and not only the newest.
    """

    def __init__(
        self, comm: Comm, result_folder: Path, save: Callable[[Result, Path], object], all_fields: bool = False
    ) -> None:
        self.comm = comm
        self.path: Path | None = None
        """The folder's path, which is None until a level is in it."""
        self._result_folder = result_folder
        self._save = save
        self._all_fields = all_fields
        self._reservation = ExitStack()
        self._begun = time.monotonic()
        self._seconds = {"figures": 0.0, "fields": 0.0}
        self._fields_folder: Path | None = None
        self._failed: set[str] = set()

    def keep_figures(self, count: int, result: Callable[[], Result]) -> None:
        """Write the figures of the finished levels to result.json, unless that has become too slow.

        Args:
            count: The number of finished levels.
            result: Makes the result that has these levels. It is called only if they are written.
        """
        if "figures" in self._failed:
            return
        if count > FREE_LEVELS and not self._can_afford("figures"):
            return
        with self._writing("figures"):
            summary = result().summary
            self.path = on_root(self.comm, lambda: self._write_summary(to_one_line(summary)))

    def keep_fields(self, count: int, result: Callable[[], Result]) -> None:
        """Save the finished levels as a whole result, with the last one's fields, if the time allows.

        Args:
            count: The number of finished levels, which names the folder.
            result: Makes the result that has these levels. It is called only if they are saved.
        """
        if self.path is None or "fields" in self._failed or not self._can_afford("fields", after=SHORT_RUN):
            return
        with self._writing("fields"):
            folder = self.path / f"level-{count}"
            self._save(result(), folder)
            if self._fields_folder is not None and not self._all_fields and self.comm.rank == 0:
                _remove_result(self._fields_folder)
            self._fields_folder = folder

    def remove(self) -> None:
        """Remove the folder, now that the result is saved."""
        if self.path is not None and self.comm.rank == 0:
            _remove_result(self.path)
        self.path = None

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Have the series that runs within the block keep its levels here."""
        token = _current.set(self)
        try:
            with self._reservation:
                yield
        finally:
            _current.reset(token)

    def _can_afford(self, what: str, after: float = 0.0) -> bool:
        """Tell whether there is time to write, by rank 0's clock. Collective.

        Args:
            what: "figures" or "fields".
            after: The seconds that the series must have run.
        """
        elapsed = time.monotonic() - self._begun
        affordable = elapsed >= after and self._seconds[what] <= SHARE_OF_TIME * elapsed
        return bool(self.comm.bcast(affordable))

    @contextmanager
    def _writing(self, what: str) -> Iterator[None]:
        """Count the block's time, and turn its failure to write into a warning.

        The series then goes on, as the disk may have room again at its end.

        Args:
            what: "figures" or "fields". After a failure, these are not written again.
        """
        begun = time.monotonic()
        try:
            with uninterrupted(self.comm):
                yield
        except (InputError, OSError) as error:
            self._failed.add(what)
            warn_in_passing(f"the finished levels' {what} are not kept on disk while the series runs: {error}")
        self._seconds[what] += time.monotonic() - begun

    def _write_summary(self, text: str) -> Path:
        """Replace result.json, and return its folder, which the first call makes."""
        folder = self._make_folder() if self.path is None else self.path
        try:
            replace_file(folder / "result.json", text.encode())
        except BaseException:
            with contextlib.suppress(OSError):  # it holds earlier levels
                folder.rmdir()
            raise
        return folder

    def _make_folder(self) -> Path:
        """Make and reserve the first of NAME.unfinished, NAME.unfinished-2 and so on that is free."""
        real = Path(os.path.realpath(self._result_folder))
        stem = os.fsencode(real.name)[:_LONGEST_STEM].decode(errors="ignore")
        candidates = numbered_paths(real.with_name(f"{stem}.unfinished"))
        while True:
            folder = next(candidates)
            with contextlib.suppress(FolderInUse, FileExistsError), ExitStack() as attempt:
                attempt.enter_context(reserved_by_this_process(folder))
                folder.mkdir()
                self._reservation.push(attempt.pop_all())
                return folder


def unfinished_folder() -> UnfinishedFolder | None:
    """Return the folder in which the running series is to keep its levels, if there is one."""
    return _current.get()


def _remove_result(folder: Path) -> None:
    """Remove a folder, and first its result.json, so that a half-removed one is not taken for a result."""
    with contextlib.suppress(OSError):
        (folder / "result.json").unlink()
    shutil.rmtree(folder, ignore_errors=True)
