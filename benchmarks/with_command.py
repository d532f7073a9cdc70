"""The whole command `dcp solve`, as a process: its start, the solve, and saving the result.

A workload has the "name" of a built-in problem or of a file in problems/, and may have "options" for `--set`.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from workloads import figures_of, peak_gigabytes

PROBLEMS = Path(__file__).with_name("problems")


def solve(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Run the command once. Return its figures, with its seconds and the size of the folder that it wrote."""
    file = PROBLEMS / f"{name}.toml"
    command = [Path(sys.executable).with_name("dcp"), "solve", file if file.exists() else name]
    for key, value in options.items():
        command += ["--set", f"{key}={value}"]
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / "result"
        start = time.perf_counter()
        subprocess.run([*command, "--output", folder], stdout=subprocess.DEVNULL, check=True)
        seconds = time.perf_counter() - start
        sizes = [path.stat().st_size for path in folder.rglob("*") if path.is_file()]
        summary = json.loads((folder / "result.json").read_text())
    return figures_of(summary["levels"]) | {
        "seconds": seconds,
        "gigabytes": peak_gigabytes(resource.RUSAGE_CHILDREN),
        "files": len(sizes),
        "megabytes": sum(sizes) / 1e6,
    }


if __name__ == "__main__":
    (fields,) = json.loads(sys.argv[1])
    runs = [solve(fields["name"], fields.get("options", {})) for _ in range(fields.get("repeats", 1))]
    print(json.dumps([min(runs, key=lambda run: run["seconds"])]))
