"""The limits on this process's memory: the machine's, its control groups' and `ulimit`'s."""

import functools
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PROCESS = Path("/proc/self")
"""The folder in which Linux describes this process."""
_GROUP_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


class Limit(NamedTuple):
    """One limit on the memory, with its `name` and its `cure` for a message."""

    size: int
    """In bytes."""
    pool: str
    """A label that is equal for all the processes of one machine that share the limit."""
    name: str
    cure: str


def memory_limits() -> list[Limit]:
    """Return every limit on the memory that this process can fill with data."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [Limit(physical, "machine", "the machine", "use more machines"), *_group_limits()]
    libraries = _status("VmSize") - _status("VmData")
    for kind, flag, taken in ((resource.RLIMIT_AS, "-v", libraries), (resource.RLIMIT_DATA, "-d", 0)):
        size, _ = resource.getrlimit(kind)
        if size != resource.RLIM_INFINITY:
            pool = f"{flag} of {os.getpid()}"
            limits.append(Limit(max(size - taken, 1), pool, f"`ulimit {flag}`", f"raise `ulimit {flag}`"))
    return limits


def resident_bytes() -> int:
    """Return the memory that this process fills now, without the libraries, which processes share."""
    return _status("RssAnon")


def free_address_space() -> int | None:
    """Return how many more bytes `ulimit -v` lets this process map; None if there is no such limit."""
    size, _ = resource.getrlimit(resource.RLIMIT_AS)
    if size == resource.RLIM_INFINITY:
        return None
    return size - _status("VmSize")


def _group_limits() -> Iterator[Limit]:
    """Yield the limits of this process's control group and of its ancestors. Slurm sets them on a job or a step."""
    for file in _group_files(_read(PROCESS / "cgroup"), _read(PROCESS / "mountinfo")):
        text = _read(file).strip()
        if text.isdigit():
            pool = f"cgroup {file.stat().st_ino}"  # containers may see one group by different paths
            if "SLURM_JOB_ID" in os.environ:
                yield Limit(int(text), pool, "the Slurm job's cgroup", "ask Slurm for more with --mem")
            else:
                yield Limit(int(text), pool, f"the cgroup's {file}", "raise that limit")


@functools.lru_cache(maxsize=1)
def _group_files(membership: str, mount_table: str) -> list[Path]:
    """Return the files that may hold the memory limits of this process's control group and of its ancestors.

    The groups may be of version 1 or 2, and mounted anywhere.

    Args:
        membership: The text of the process's file "cgroup".
        mount_table: The text of its file "mountinfo".
    """
    groups = {}
    for controllers, group in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", membership):
        if not controllers:
            groups["cgroup2"] = Path(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = Path(group)
    mounts = re.findall(r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) ", mount_table)
    files = []
    for root, mount, version in mounts:  # a container's mount shows only the groups below `root`
        if version not in groups:
            continue
        below = Path()
        if groups[version].is_relative_to(root):
            below = groups[version].relative_to(root)
        files += [Path(mount, folder, _GROUP_FILES[version]) for folder in (below, *below.parents)]
    return files


def _status(field: str) -> int:
    """Return one of the process's sizes in bytes; 0 where the system does not tell."""
    found = re.search(rf"(?m)^{field}:\s*(\d+) kB", _read(PROCESS / "status"))
    return 1024 * int(found[1]) if found else 0


def _read(path: Path) -> str:
    """Return a file's text, or nothing if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
