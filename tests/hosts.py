"""Two hosts on one machine, each with its own network, name and shared memory. Only a cable joins them.

A host is a set of Linux namespaces that one idle process holds. It vanishes with that process, which ends when its
standard input closes, so nothing is left behind even if the tests are killed.
"""

import contextlib
import shutil
import subprocess
from typing import NamedTuple

import pytest
from mpi4py import MPI

from support import BIN, run

ADDRESSES = {"east": "10.0.0.1", "west": "10.0.0.2"}
NAMESPACES = ["--net", "--uts", "--ipc", "--mount"]
SET_UP = """
echo "$1" > /proc/sys/kernel/hostname
mount -t tmpfs tmpfs /dev/shm
mount -t sysfs sysfs /sys
mount --bind "$2" /etc/hosts
ip link set lo up
echo ready
exec cat
"""
WAIT_FOR_LINK = "until grep -qx up /sys/class/net/eth0/operstate; do sleep 0.02; done"


class Hosts(NamedTuple):
    """`shell` is a script that runs a command on a host, and takes the arguments of rsh."""

    shell: str
    processes: dict[str, int]

    def mpirun(self, command, ranks_each=1, timeout=120, **options):
        """Run a command with so many ranks on each host. The launcher runs on the first."""
        if MPI.get_vendor()[0] == "Open MPI":
            slots = ",".join(f"{name}:{ranks_each}" for name in ADDRESSES)
            placement = ["--mca", "plm_rsh_agent", self.shell, "--host", slots, "--bind-to", "none"]
        else:
            placement = ["-launcher", "rsh", "-launcher-exec", self.shell, "-hosts", ",".join(ADDRESSES)]
            placement += ["-ppn", ranks_each]
        launcher = ["timeout", "-k", 10, timeout, BIN / "mpirun", "-n", 2 * ranks_each, *placement]
        return run([*_enter(self.processes["east"]), *launcher, *command], **options)


def _enter(process):
    return ["nsenter", "--target", str(process), *NAMESPACES, "--wd=."]


def _must_work(command):
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    if finished.returncode:
        pytest.skip(f"two hosts cannot be joined here: {finished.stderr.strip()}")


def _start_host(name, names_file, stack):
    """Return the id of the process that holds a new host."""
    command = ["unshare", *NAMESPACES, "sh", "-ec", SET_UP, "sh", name, names_file]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    holder = stack.enter_context(subprocess.Popen(command, text=True, **pipes))
    if holder.stdout.readline() != "ready\n":
        pytest.skip(f"this user may not make network namespaces: {holder.stderr.read().strip()}")
    return holder.pid


@contextlib.contextmanager
def two_hosts(folder):
    """Give two hosts, whose few files are in `folder`. Skip the test where they cannot be made."""
    for program in ("ip", "unshare", "nsenter"):
        if shutil.which(program) is None:
            pytest.skip(f"making hosts needs the program {program}")
    names_file = folder / "hosts"
    lines = ["127.0.0.1 localhost", *(f"{address} {name}" for name, address in ADDRESSES.items())]
    names_file.write_text("\n".join(lines) + "\n")
    with contextlib.ExitStack() as stack:
        processes = {name: _start_host(name, names_file, stack) for name in ADDRESSES}
        cable = f"ip link add eth0 type veth peer name eth0 netns {processes['west']}"
        _must_work([*_enter(processes["east"]), *cable.split()])
        cases = []
        for name, process in processes.items():
            connect = f"ip address add {ADDRESSES[name]}/24 dev eth0; ip link set eth0 up"
            _must_work([*_enter(process), "sh", "-ec", connect])
            cases.append(f'{name}) shift; exec {" ".join(_enter(process))} sh -c "$*";;')
        for process in processes.values():
            _must_work([*_enter(process), "timeout", "20", "sh", "-c", WAIT_FOR_LINK])
        shell = folder / "shell"
        shell.write_text("\n".join(["#!/bin/sh", 'case "$1" in', *cases, "esac", "exit 1\n"]))
        shell.chmod(0o755)
        yield Hosts(str(shell), processes)
