"""A small problem in time, whose two probes take their targets from a logger's file."""

import datetime

import dcp


def rod(target):
    return dcp.Problem(
        mesh={"shape": "interval", "n": 6},
        time={"end": 20, "steps": 2},
        controls={"heater": {"kind": "distributed", "space": "constant"}},
        observations={"probes": {"points": [[0.25], [0.75]], "target": target}},
        cost={"alpha": 1e-2},
        method={"name": "cg"},
    )


def cost_from_log(path):
    """Return the cost with the targets of a log, whose clock passes midnight ten seconds after t = 0."""
    return dcp.solve(rod({"file": path, "start": datetime.datetime(2025, 3, 14, 23, 59, 50)})).cost


def cost_from_formula():
    """Return the cost with the targets that the tests' logs hold."""
    return dcp.solve(rod("where(x < 0.5, 21.5 + t/10, 29.5 - t/10)")).cost
