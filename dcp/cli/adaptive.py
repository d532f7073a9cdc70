"""`dcp adapt`: its checkpoint lies beside its result folder, as NAME.checkpoint."""

import contextlib
import itertools
from functools import partial
from pathlib import Path

import dcp
from dcp.cli.job import Job
from dcp.errors import DcpError, InputError
from dcp.parallel import on_root
from dcp.results.checkpoint import clear, levels_in
from dcp.results.folder import check_destination, numbered, read_summary


def run_adaptive(job: Job, resume: bool) -> None:
    """Choose the result folder and its checkpoint, and run or resume the loop."""
    if resume and job.output.no_output:
        raise InputError("--resume and --no-output contradict each other: checkpoints are output.")
    folder = None if job.output.no_output else on_root(job.comm, lambda: _destination(job, resume))
    checkpoint = folder and _checkpoint_of(folder)
    work = partial(dcp.adapt, job.problem, checkpoint=checkpoint, resume=resume, on_level=job.on_level)
    try:
        job.complete(work, folder, job.output.force or resume)
    except (KeyboardInterrupt, DcpError):
        if checkpoint is not None and job.comm.rank == 0:
            with contextlib.suppress(OSError):  # it holds a level
                checkpoint.rmdir()
        raise


def _checkpoint_of(folder: Path) -> Path:
    return folder.resolve().with_name(f"{folder.resolve().name}.checkpoint")


def _destination(job: Job, resume: bool) -> Path:
    """Return the result folder, and make its checkpoint folder, so that no other job takes the name."""
    folder, force = job.output.output, job.output.force
    if folder is None:
        taken = list(
            itertools.takewhile(
                lambda path: path.exists() or _checkpoint_of(path).exists(), numbered(job.default_folder)
            )
        )
        begun = [path for path in taken if _checkpoint_of(path).exists()] if resume else []
        folder = begun[-1] if begun else next(itertools.islice(numbered(job.default_folder), len(taken), None))
    checkpoint = _checkpoint_of(folder)
    stored = bool(levels_in(checkpoint))
    check_destination(folder, force or (resume and stored and _is_adaptive(folder)))
    if stored and not resume:
        if not force:
            raise InputError(f"{checkpoint} holds an earlier run. Go on with --resume, or start again with --force.")
        clear(checkpoint)
    try:
        checkpoint.mkdir(parents=True, exist_ok=job.output.output is not None or resume)
    except FileExistsError:
        if job.output.output is not None:
            raise InputError(f"cannot write {checkpoint}: a file of this name is in the way.") from None
        return _destination(job, resume)
    return folder


def _is_adaptive(folder: Path) -> bool:
    """Tell whether a folder holds the result of `adapt`. Resuming must not replace any other."""
    with contextlib.suppress(InputError):
        return read_summary(folder).get("command") == "adapt"
    return False
