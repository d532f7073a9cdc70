"""The result folder: where it goes, and what is in it."""

import itertools
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dcp.errors import InputError
from dcp.interruption import uninterrupted
from dcp.parallel import Comm, collectively, on_root
from dcp.results.contents import drawn_as_curves, tabled_grids
from dcp.results.fields import Fields
from dcp.results.storage.csv_files import histories_as_csv
from dcp.results.storage.curve_bounds import curve_bounds
from dcp.results.storage.drafts import clear_abandoned, put_in_place
from dcp.results.storage.field_files import PvdWriter, VtkhdfWriter, write_fields
from dcp.results.storage.files import check_shared, draft_beside, write_file
from dcp.results.storage.fit_csv import fit_as_csv
from dcp.results.storage.frames import SavedFrames, check_frame_options, chosen_frames, saved_frames
from dcp.results.storage.inputs import check_inputs_survive
from dcp.results.storage.json_text import to_json
from dcp.results.storage.locks import FolderInUse, reserved, reserved_by_this_process
from dcp.results.time_steps import on_even_scale

FORMAT = 1
FORMAT_IN_TIME = 2
"""The format of a time-dependent result, which a dcp that reads only format 1 would take for a steady one."""
FORMAT_WITH_FRAMES = 3
"""The format of a result with fewer frames or with VTKHDF files, which a dcp that reads format 2 would mistake."""
FORMAT_WITH_CASES = 4
"""The format of a result with load cases. Its fields are in the cases' folders, which have the earlier formats."""
_HOST_GRIDS = dict.fromkeys(["target", "misfit", "contact", "multiplier"], "state") | {"rank": "mesh"}
_HOST_GRIDS |= dict.fromkeys(
    ["active_set", "recovered_control", "lower", "upper", "support", "standard_error"], "control"
)
"""For each field without a grid of its own, the grid that has it as an array."""
_REQUIRED_KEYS = {"command", "name", "title", "dimension", "versions"}


type Contents = tuple[dict[str, Any], Fields]
"""A result's summary and its fields."""
type ReadClock = Callable[[], dict[str, float]]
"""Returns the seconds that the running command has taken so far, as the summary's "seconds" has them."""


def kept_folder(folder: Path, index: int) -> Path:
    """Return where a sweep's folder has the result of one level.

    Args:
        index: The level's index, from 0. The folders' names count from 1, as messages do.
    """
    return folder / "levels" / str(index + 1)


def case_folder(folder: Path, name: str) -> Path:
    """Return where a result's folder has one of its load cases."""
    return folder / "cases" / name


def grid_holding(field: str) -> str:
    """Return the name of the grid that has a field."""
    if field.startswith(("indicator", "error_")):
        return "mesh"
    return _HOST_GRIDS.get(field, field)


def read_summary(folder: Path) -> dict[str, Any]:
    """Return a folder's result.json, or refuse it if it is no result that this dcp can read."""
    path = folder / "result.json"
    try:
        summary = json.loads(path.read_text("utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        reason = "this holds no result.json" if folder.exists() else "no such folder"
        raise InputError(f"{folder}: {reason}.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path}: this is not a result of dcp.")
    if summary["format"] > FORMAT_WITH_CASES:
        raise InputError(f"{path}: its format, {summary['format']}, is newer than this dcp reads. Upgrade dcp.")
    if not summary.get("levels") or not summary.keys() >= _REQUIRED_KEYS:
        raise InputError(f"{path}: this is not a result of dcp.")
    return summary


def numbered_paths(folder: Path) -> Iterator[Path]:
    """Yield a folder's path NAME, and then NAME-2, NAME-3 and so on without end."""
    yield folder
    yield from (folder.with_name(f"{folder.name}-{i}") for i in itertools.count(2))


def check_destination(folder: Path, force: bool) -> None:
    """Refuse a place where saving would fail, or would destroy what is no result.

    Args:
        force: Allow a folder that holds a result. Any other folder must be empty, or not exist.
    """
    try:
        _check_destination(Path(os.path.realpath(folder)), force)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}.") from None


def _holds_result(folder: Path) -> bool:
    """Tell whether dcp wrote a folder. A result.json alone may be the output of --json, among a user's files."""
    try:
        summary = read_summary(folder)
    except InputError:
        return False
    if summary["format"] == FORMAT_WITH_CASES:
        return any(_holds_result(case_folder(folder, name)) for name in summary["levels"][-1].get("cases", ()))
    return (folder / "pieces").is_dir() or (folder / "state.vtkhdf").is_file()


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())


def _check_destination(folder: Path, force: bool) -> None:
    """Refuse a destination whose path has no links in it. An OSError is left to the caller."""
    if os.path.lexists(folder) and not _is_empty_folder(folder):
        if not _holds_result(folder):
            raise InputError(f"{folder} exists and holds no result, so it is not replaced. Choose another.")
        if not force:
            raise InputError(f"{folder} already holds a result. Choose another folder, or replace it with --force.")
    if folder in (Path.cwd(), *Path.cwd().parents) or os.path.ismount(folder):
        raise InputError(
            f"{folder} cannot be replaced, as it is a mount point or the working directory. Name a folder in it."
        )
    parent = next(each for each in folder.parents if os.path.lexists(each))
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {folder}: {parent} is not a writable folder.")
    if any(len(os.fsencode(name)) > os.pathconf(parent, "PC_NAME_MAX") for name in folder.parts):
        raise InputError(f"cannot write {folder}: its name is too long.")


@contextmanager
def destination(comm: Comm, folder: Path, check: Callable[[], None], next_free: bool = False) -> Iterator[None]:
    """Make sure that a folder can be written when the block ends, and keep other jobs from it until then.

    Args:
        check: Refuses a folder that must not be written. Rank 0 calls it, once no other job can change the folder.
        next_free: The result will take the next free name, so this one is not reserved.
    """

    def prepare() -> None:
        clear_abandoned(Path(os.path.realpath(folder)).parent)
        check()

    with ExitStack() as stack:
        if not next_free:
            try:
                stack.enter_context(reserved(comm, folder))
            except InputError as error:
                if not isinstance(error, FolderInUse):
                    on_root(comm, check)  # it may know better why the folder cannot be written
                raise
        on_root(comm, prepare)
        check_shared(comm, folder)
        yield


def first_free(folder: Path) -> Path:
    """Return the first of NAME, NAME-2 and so on that does not exist."""
    return next(path for path in numbered_paths(folder) if not os.path.lexists(path))


def save(
    summary: dict[str, Any],
    fields: Fields,
    folder: Path,
    force: bool,
    next_free: bool,
    inner: Mapping[Path, Contents],
    *,
    frames: int | None = None,
    series: str | None = None,
    read_clock: ReadClock | None = None,
) -> Path:
    """Write a result folder, and return its path. A first signal waits until that is done. Collective.

    Args:
        force: Replace a folder that holds a result, unless it holds an input of this one too.
        next_free: Take NAME-2 and so on if the folder exists.
        inner: The results of a sweep's levels and of the load cases, by their folders within this one.
        frames: How many frames of a result in time to save. The default is all.
        series: "pvd" or "vtkhdf". The default is that of a stored result, and else "pvd".
        read_clock: Is called when all but result.json is on the disk, and `summary` gets these "seconds".
    """
    comm = fields.comm
    all_contents = [(summary, fields), *inner.values()]
    before = next(filter(None, (saved_frames(each) for each, _ in all_contents)), None)
    if series is None and before is not None:
        series = before["series"]
    check_frame_options(comm, frames, series, in_time=any(each.times is not None for _, each in all_contents))
    series = series or "pvd"

    def check() -> None:
        if not next_free:
            check_destination(folder, force)
            check_inputs_survive(folder, fields.inputs)

    with uninterrupted(comm), destination(comm, folder, check, next_free):
        target = folder if next_free else folder.resolve()
        with draft_beside(comm, target) as draft:
            for path, contents in inner.items():
                _write_summary(comm, draft / path, _write_contents(draft / path, *contents, frames, series))
            stored = _write_contents(draft, summary, fields, frames, series)
            if read_clock is not None:
                summary["seconds"] = read_clock()
                stored["seconds"] = summary["seconds"]
            _write_summary(comm, draft, stored)
            return on_root(comm, lambda: publish(draft, folder, force, next_free))


def _write_summary(comm: Comm, draft: Path, summary: dict[str, Any]) -> None:
    """Write result.json, which comes last as it marks a folder as a result. Collective."""
    on_root(comm, lambda: write_file(draft / "result.json", [to_json(summary).encode()]))


def _write_contents(
    draft: Path, summary: dict[str, Any], fields: Fields, frames: int | None, series: str
) -> dict[str, Any]:
    """Write one result's files into a draft, except result.json, and return the document for that. Collective.

    Args:
        frames: How many frames of a result in time to save, or None for all.
        series: "pvd" or "vtkhdf".
    """
    if "cases" in summary["levels"][-1]:
        on_root(fields.comm, lambda: draft.mkdir(parents=True, exist_ok=True))
    else:
        summary = _write_fields(draft, summary, fields, frames, series)
    with collectively(fields.comm):
        if fields.comm.rank == 0:
            for name, text in itertools.chain(histories_as_csv(summary), fit_as_csv(summary["levels"][-1])):
                write_file(draft / name, [text.encode(errors="replace")])
            write_file(draft / "problem.toml", [fields.problem_text(draft).encode(errors="replace")])
    return summary


def _write_fields(
    draft: Path, summary: dict[str, Any], fields: Fields, frames: int | None, series: str
) -> dict[str, Any]:
    """Write the grids and the controls' tables, and return the summary that says how. Collective."""
    chosen: list[int] = []
    times: list[float] = []
    if fields.times is not None:
        chosen = chosen_frames(on_even_scale(summary["levels"][-1]["time"], fields.times), frames)
        times = fields.times[chosen].tolist()
    writer_class = VtkhdfWriter if series == "vtkhdf" else PvdWriter
    writer = writer_class(draft, fields, times)
    write_fields(writer, draft, fields, chosen, tabled_grids(summary["levels"][-1]))
    if fields.times is not None:
        return _with_saved_frames(summary, fields, chosen, writer)
    return summary


def _with_saved_frames(
    summary: dict[str, Any], fields: Fields, chosen: list[int], writer: PvdWriter | VtkhdfWriter
) -> dict[str, Any]:
    """Return the summary of a result in time with the format that was written, and its entry `frames`. Collective.

    Args:
        chosen: The places among `fields.times` of the frames that `writer` has written.
    """
    level = summary["levels"][-1]
    before = saved_frames(summary)
    numbers = chosen
    if before is not None:
        numbers = [before["numbers"][place] for place in chosen]
    saved = SavedFrames(series="pvd", numbers=numbers)
    if isinstance(writer, VtkhdfWriter):
        saved["series"] = "vtkhdf"
        saved["arrays"] = {name: writer.files[name].names._asdict() for name in sorted(writer.files)}
        saved["varying"] = sorted(writer.varying)
    dropped = len(numbers) < len(level["history"]["t"])
    if dropped:
        saved["curve_bounds"] = {}
        for name in drawn_as_curves(level):
            bounds = curve_bounds(summary, fields, name)
            saved["curve_bounds"][name] = {side: values.tolist() for side, values in bounds.items()}
    rest = {key: value for key, value in summary.items() if key != "frames"}
    if saved["series"] == "pvd" and not dropped:
        return rest | {"format": FORMAT_IN_TIME}
    levels = rest.pop("levels")  # they stay last
    return rest | {"format": FORMAT_WITH_FRAMES, "frames": saved, "levels": levels}


def publish(draft: Path, folder: Path, force: bool, next_free: bool = False) -> Path:
    """Rename a finished draft, and return its new path. One rank calls this.

    Args:
        force: Replace a folder that holds a result.
        next_free: Take the first of NAME, NAME-2 and so on that neither exists nor is reserved by another job.
    """
    if next_free:
        return next(candidate for candidate in numbered_paths(folder) if _publish_if_free(draft, candidate))
    check_destination(folder, force)
    put_in_place(draft, folder.resolve())
    return folder


def _publish_if_free(draft: Path, folder: Path) -> bool:
    """Rename a draft, unless the name exists or is reserved. Tell whether it was renamed."""
    if os.path.lexists(folder):
        return False
    try:
        with reserved_by_this_process(folder):
            if os.path.lexists(folder):
                return False
            draft.rename(folder)
    except FolderInUse:
        return False
    except OSError:
        if folder.exists():  # on a file system without locks, another job has just taken the name
            return False
        raise
    return True
