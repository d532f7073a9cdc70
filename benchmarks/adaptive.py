"""A whole adaptive run to 200,000 cells, against one cold solve on its last mesh.

The run includes every estimate, refinement and checkpoint. The cold solve starts from the mesh's arrays, and has no
estimate. Neither measures errors.
"""

import json
import sys
import tempfile
import time
import warnings
from typing import Any
from unittest import mock

import dcp
from dcp.studies.live_fields import LiveFields, live_fields_of
from dcp.studies.running import running

# isort: split
from dcp.mesh.build import regions_of
from dcp.mesh.domain import Domain


def measure(name: str, theta: float, cells: int = 200_000) -> dict[str, Any]:
    problem = dcp.load_problem(
        name, {"method.quadrature": None, "method.error_quadrature": None, "control.degree": None}
    )
    dcp.adapt(problem, max_steps=1)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = dcp.adapt(problem, theta=theta, max_cells=cells, checkpoint=folder)
        whole = time.perf_counter() - start
    last = live_fields_of(result).solution.formulation.domain
    arrays = last.to_arrays()
    with running(problem, "solve") as cold:
        level, _ = cold.solve(
            problem, lambda: Domain.from_arrays(last.comm, arrays, regions_of(problem), repartition=True)
        )
    figures = {"levels": len(result.levels), "cells": level["cells"], "whole": whole, "cold": level["seconds"]["total"]}
    return {"name": name, "theta": theta, **figures}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dcp.DcpWarning)
    with mock.patch.object(LiveFields, "measure_errors", lambda _: {}):
        print(json.dumps([measure(**case) for case in json.loads(sys.argv[1])]))
