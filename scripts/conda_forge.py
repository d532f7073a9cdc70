"""Lock and install the official DOLFINx from conda-forge, on a machine without conda. environment.sh calls this.

    conda_forge.py lock LOCK MPI      write a lock, with the MPI "mpich" or "openmpi"
    conda_forge.py install LOCK DIR   install the lock's packages into the new folder DIR

The work is done by rattler, the library behind pixi. It turns the channel's name into an address, so no lock has one.
This runs before dcp's own Python exists, and must work from Python 3.10 on.
"""

import asyncio
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import rattler
from rattler.exceptions import InstallerError

CHANNEL = "conda-forge"
SPECS = [
    "python 3.12.*",
    "fenics-dolfinx 0.11.*",
    "petsc * real*",
    "libblas * *openblas",  # the solver would take BLIS, with which MUMPS's solves take several times as long
]
MACHINE = {"__unix": ("0", "0"), "__linux": ("4.18", "0"), "__glibc": ("2.34", "0"), "__archspec": ("1", "x86_64")}
"""The oldest machine that the lock serves. The one that writes it may have instructions that others lack."""
FROM_PYPI = {"cffi", "numpy", "packaging", "pycparser", "setuptools"}
"""Their makers publish these on PyPI, and requirements.lock has them."""
NOT_FOR_C = {"libboost-devel", "libboost-headers", "libsanitizer", "libstdcxx-devel_linux-64"}
"""These large packages serve only to build C++ programs, and forms are compiled as plain C."""
RESTRICTED = {"parmetis"}
"""Its licence forbids commercial use. no_parmetis.c takes its place."""
UNUSED_FILES = [
    "etc/conda/test-files",
    "lib/*.a",
    "lib/libarcher*",
    "lib/libompd.so",
    "lib/gcc/*/*/lib*san.a",
    "lib/gcc/*/*/plugin",
    "libexec/gcc/*/*/cc1obj*",
    "libexec/gcc/*/*/lto1",
    "share/info",
    "share/man",
    "x86_64-conda-linux-gnu/sysroot/usr/lib64/locale",
]
"""These manuals, static libraries, debuggers and further parts of the compiler take 700 MB."""
UNREACHABLE = 75
"""The exit status if a package cannot be fetched. It is sysexits.h's EX_TEMPFAIL."""


async def lock(path: Path, mpi: str) -> None:
    """Write the newest packages that fit together, one a line."""
    machine = [
        rattler.GenericVirtualPackage(rattler.PackageName(name), rattler.Version(version), rattler.BuildString(build))
        for name, (version, build) in MACHINE.items()
    ]
    records = await rattler.solve([CHANNEL], [*SPECS, mpi], platforms=["linux-64", "noarch"], virtual_packages=machine)
    lines = [f"# Written by `make lock`: {CHANNEL}'s packages, each as its file, its kind and its SHA-256.\n"]
    for record in sorted(records, key=lambda each: each.file_name):
        if record.name.normalized not in FROM_PYPI | NOT_FOR_C | RESTRICTED:
            kind = "python" if record.noarch.python else "plain"
            lines.append(f"{record.subdir}/{record.file_name} {kind} {record.sha256.hex()}\n")
    path.write_text("".join(lines))


def locked(line: str) -> rattler.RepoDataRecord:
    """Return the package that a line of a lock names."""
    path, kind, sha256 = line.split()
    subdir, file_name = path.split("/")
    name, version, build = re.sub(r"\.(conda|tar\.bz2)$", "", file_name).rsplit("-", 2)
    noarch = "python" if kind == "python" else None
    digest = bytes.fromhex(sha256)
    package = rattler.PackageRecord(name, version, rattler.BuildString(build), 0, subdir, noarch=noarch, sha256=digest)
    channel = str(rattler.Channel(CHANNEL).base_url).rstrip("/")
    return rattler.RepoDataRecord(package, file_name, f"{channel}/{path}", channel)


async def install(path: Path, folder: Path) -> None:
    """Install a lock's packages. Each is checked against its hash."""
    records = [locked(line) for line in path.read_text().splitlines() if not line.startswith("#")]
    try:
        await rattler.install(records, folder, show_progress=False)
    except InstallerError as error:
        print(error, file=sys.stderr)
        is_unreachable = "failed to fetch" in str(error) and "hash mismatch" not in str(error)
        sys.exit(UNREACHABLE if is_unreachable else 1)
    remove_unused_files(folder)
    escape_spaces_for_gcc(folder)
    replace_parmetis(folder)
    activate = Path(__file__).with_name("activate").read_text()
    (folder / "bin/activate").write_text(activate.replace("@FOLDER@", shlex.quote(str(folder))))


def remove_unused_files(folder: Path) -> None:
    for pattern in UNUSED_FILES:
        for path in folder.glob(pattern):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


def escape_spaces_for_gcc(folder: Path) -> None:
    """Mend gcc's spec files. They name the folder, and gcc would split that name at each space."""
    escaped = str(folder).replace(" ", r"\ ")
    for path in folder.glob("lib/gcc/*/*/*specs"):
        text = path.read_text()
        path.unlink()  # it may be a hard link into the cache of packages
        path.write_text(text.replace(str(folder), escaped))


def replace_parmetis(folder: Path) -> None:
    """Build the library that no_parmetis.c describes, with the compiler that has just been installed."""
    source = Path(__file__).with_name("no_parmetis.c")
    links = ["-Wl,--no-as-needed", f"-L{folder}/lib", "-lptscotchparmetisv3", "-lptscotcherr", "-Wl,-rpath,$ORIGIN"]
    compiler = [folder / "bin/gcc", "-shared", "-fPIC"]
    subprocess.run([*compiler, source, *links, "-o", folder / "lib/libparmetis.so"], check=True)


if __name__ == "__main__":
    task, lock_file, argument = sys.argv[1:]
    if task == "lock":
        asyncio.run(lock(Path(lock_file), argument))
    else:
        asyncio.run(install(Path(lock_file), Path(argument).absolute()))
