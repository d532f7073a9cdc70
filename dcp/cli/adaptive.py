"""`dcp adapt`: its checkpoint lies beside its result folder, as NAME.checkpoint."""

import contextlib
import itertools
from functools import partial
from pathlib import Path

import dcp
from dcp.cli.job import Job
from dcp.errors import DcpError, InputError
from dcp.parallel import on_root
from dcp.problem.model import files_of
from dcp.results.storage.checkpoint import levels_in, replacing_checkpoints
from dcp.results.storage.folder import check_destination, destination, numbered_paths, read_summary
from dcp.results.storage.inputs import check_inputs_survive
from dcp.results.storage.locks import FolderInUse


def run_adaptive(job: Job, resume: bool) -> None:
    """Choose the result folder and its checkpoint, and run or resume the loop.

    Args:
        resume: Go on from the checkpoint of --output, or else from that of the last run under the default name.
    """
    if resume and job.output.no_output:
        raise InputError("--resume and --no-output contradict each other: checkpoints are output.")
    work = partial(dcp.adapt, job.problem, resume=resume, on_level=job.on_level)
    if job.output.no_output:
        job.complete(work, None, force=False)
        return
    with contextlib.ExitStack() as stack:
        folder = _reserve_folder(job, resume, stack)
        checkpoint = _checkpoint_of(folder)
        if job.output.force:
            stack.enter_context(replacing_checkpoints())
        try:
            job.complete(partial(work, checkpoint=checkpoint), folder, force=job.output.force or resume)
        except (KeyboardInterrupt, DcpError):
            if job.comm.rank == 0:
                with contextlib.suppress(OSError):  # it stays if it holds a level
                    checkpoint.rmdir()
            raise


def _checkpoint_of(folder: Path) -> Path:
    """Return the checkpoint's folder that belongs to a result folder."""
    resolved = folder.resolve()
    return resolved.with_name(f"{resolved.name}.checkpoint")


def _reserve_folder(job: Job, resume: bool, stack: contextlib.ExitStack) -> Path:
    """Choose the result folder, reserve it, and return it.

    Args:
        resume: Without --output, prefer the folder of the last run that has a checkpoint.
        stack: Holds the reservation until it ends.
    """
    folder = job.output.output
    if folder is None and resume:
        folder = on_root(job.comm, lambda: _last_begun(job.default_folder))
    if folder is None:
        return _reserve_unused(job, resume, stack)
    stack.enter_context(destination(job.comm, folder, partial(_prepare, job, folder, resume)))
    return folder


def _reserve_unused(job: Job, resume: bool, stack: contextlib.ExitStack) -> Path:
    """Reserve the first of results/NAME, NAME-2 and so on that no run has used or is using, and return it."""

    def prepare(folder: Path) -> None:
        if _is_used(folder):
            raise FolderInUse(f"{folder} is taken.")
        _prepare(job, folder, resume)

    folders = numbered_paths(job.default_folder)
    while True:
        folder = on_root(job.comm, lambda: next(itertools.filterfalse(_is_used, folders)))
        with contextlib.suppress(FolderInUse):
            stack.enter_context(destination(job.comm, folder, partial(prepare, folder)))
            return folder


def _is_used(folder: Path) -> bool:
    """Tell whether a run has left a result or a checkpoint under this name."""
    return folder.exists() or _checkpoint_of(folder).exists()


def _last_begun(default: Path) -> Path | None:
    """Return the last of results/NAME, NAME-2 and so on that has a checkpoint folder."""
    begun = [
        folder for folder in itertools.takewhile(_is_used, numbered_paths(default)) if _checkpoint_of(folder).exists()
    ]
    return begun[-1] if begun else None


def _prepare(job: Job, folder: Path, resume: bool) -> None:
    """Refuse a result folder or a checkpoint that must not be replaced, and make the checkpoint's folder.

    Args:
        folder: The result folder.
        resume: Whether the run goes on from the checkpoint. It may then replace that run's own result.
    """
    force = job.output.force
    checkpoint = _checkpoint_of(folder)
    stored = bool(levels_in(checkpoint))
    may_replace = force or (resume and stored and _is_adaptive(folder))
    check_destination(folder, may_replace)
    for replaced in (folder, *levels_in(checkpoint)):
        check_inputs_survive(replaced, files_of(job.problem))
    if stored and not resume and not force:
        raise InputError(f"{checkpoint} holds an earlier run. Go on with --resume, or start again with --force.")
    try:
        checkpoint.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"cannot write {checkpoint}: a file of this name is in the way.") from None


def _is_adaptive(folder: Path) -> bool:
    """Tell whether a folder holds the result of `adapt`. Resuming must not replace any other."""
    with contextlib.suppress(InputError):
        return read_summary(folder).get("command") == "adapt"
    return False
