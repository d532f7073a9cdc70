"""What each rank of `support.on_ranks` runs: it calls the functions that it is sent, until the socket closes."""

import gc
import json
import os
import runpy
import socket
import sys
import traceback
import warnings
from pathlib import Path
from types import FunctionType

from dcp.runtime import load_dolfinx

TESTS = str(Path(__file__).parent)


def is_patched():
    """Tell whether a test has left one of its own functions in a module of dcp or of `os`."""
    modules = [module for name, module in list(sys.modules.items()) if name.split(".")[0] in ("dcp", "os")]
    functions = [value for module in modules for value in vars(module).values() if type(value) is FunctionType]
    return any(function.__code__.co_filename.startswith(TESTS) for function in functions)


def reply_to(request, comm):
    folder, path, name, arguments = json.loads(request)
    os.chdir(folder)
    with warnings.catch_warnings():
        value = runpy.run_path(path)[name](*arguments)
    reply = {"patched": is_patched()}
    if comm.rank == 0:
        reply["value"] = value
    return json.dumps(reply)


def serve(address):
    load_dolfinx()
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    gc.freeze()
    gc.set_threshold(20_000)  # UFL makes millions of small objects
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        for request in connection.makefile():  # a rank that waits here takes no CPU time, as it would within MPI
            try:
                reply = reply_to(request, comm)
            except BaseException:
                traceback.print_exc()
                sys.stderr.flush()
                os._exit(1)  # mpirun then ends the others, for which an orderly exit would wait
            gc.collect()
            comm.barrier()
            connection.sendall(reply.encode() + b"\n")


if __name__ == "__main__":
    serve(sys.argv[1])
