"""The counts of the weak-scaling table, checked on communication whose amount is known."""

import json
import sys

import pytest

from support import BIN, TESTS, run

BENCHMARKS = TESTS.parent / "benchmarks"
KNOWN = """
import json
import numpy as np
from mpi4py import MPI
from weak_scaling import counters

comm = MPI.COMM_WORLD
other = 1 - comm.rank
before = counters()
comm.Allreduce(np.ones(10), np.empty(10))
MPI.COMM_SELF.Allreduce(np.ones(10), np.empty(10))
comm.Allgather(np.ones(100), np.empty(200))
comm.Alltoallv([np.ones(2000), [1000, 1000]], [np.empty(2000), [1000, 1000]])
requests = [comm.Send_init(np.ones(1), other), comm.Recv_init(np.empty(1), other)]
for _ in range(3):
    MPI.Prequest.Startall(requests)
    MPI.Request.Waitall(requests)
if comm.rank == 0:
    print(json.dumps({name: count - before[name] for name, count in counters().items()}))
"""


@pytest.mark.skipif(not (BIN / "mpicc").exists(), reason="there is no mpicc beside Python")
def test_known_communication_is_counted(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    from weak_scaling import build_counter

    command = ["env", f"LD_PRELOAD={build_counter(tmp_path)}", sys.executable, "-m", "mpi4py", "-c", KNOWN]
    finished = run(command, 2, env={"PYTHONPATH": str(BENCHMARKS)})
    assert finished.returncode == 0, finished.stderr[-3000:]
    expected = {"collectives": 3, "messages": 1 + 3, "bytes": 8 * (10 + 100 + 1000 + 3)}
    assert json.loads(finished.stdout.splitlines()[-1]) == expected
