"""Checking a problem without solving it: its regions, the gradient, and its exact solution."""

import math
from typing import Any

import numpy as np
import ufl

from dcp.assembly.assembler import Assembler
from dcp.evaluate.exact_residuals import relative_residuals
from dcp.binding.layout import CONTROL
from dcp.discretize.formulation import Scheme
from dcp.errors import InputError, located, recorded_warnings
from dcp.mesh.domain import Domain
from dcp.parallel import largest, total
from dcp.problem.algebra import ZERO
from dcp.problem.model import Problem
from dcp.results.folder import FORMAT
from dcp.linalg.matrices import dot
from dcp.studies.reduced_cost import ReducedCost
from dcp.studies.series import configured

_RESIDUAL_LIMIT = 1e-7
_INTEGRAL_LIMIT = 1e-3
"""An exact control has kinks, which quadrature does not resolve."""


def check(problem: Problem, **options: Any) -> dict[str, Any]:
    """Return the document that `dcp check --json` prints. Its "passed" tells whether all checks hold."""
    problem = configured(problem, options)
    with recorded_warnings() as warnings, ReducedCost(problem) as cost, located(problem._label):
        scheme = cost._discretization.scheme
        checks = [taylor_test(cost)]
        for name, residual in relative_residuals(scheme).items() if scheme.data.exact else ():
            passed = residual <= (_INTEGRAL_LIMIT if name == "integral constraint" else _RESIDUAL_LIMIT)
            checks.append({"name": f"exact: {name}", "passed": passed, "residual": residual})
        regions, boundary = region_sizes(scheme.domain), boundary_parts(scheme)
    return {
        "format": FORMAT,
        "command": "check",
        "title": problem.title,
        "method": scheme.method.name,
        "degree": scheme.degree,
        "ranks": scheme.domain.comm.size,
        "cells": scheme.domain.global_cells,
        "cell_type": scheme.domain.cell_type.name,
        "regions": regions,
        "boundary": boundary,
        "checks": checks,
        "warnings": warnings,
        "passed": all(entry["passed"] for entry in checks),
    }


def taylor_test(cost: ReducedCost) -> dict[str, Any]:
    """The remainder of the first-order expansion must fall like h², and a central difference must match the slope."""
    system = cost._system
    comm, generator = system.comm, np.random.default_rng(system.comm.rank)
    u = system.constraints.clip(generator.uniform(0.5, 1.0, cost.size))
    value, gradient = cost.value(u), cost.gradient(u)
    direction = gradient / system.metric.weights
    direction = direction / (largest(comm, np.abs(direction)) or 1.0) + generator.uniform(-0.25, 0.25, cost.size)
    slope, curvature = dot(comm, gradient, direction), dot(comm, direction, cost.hessian_action(u, direction))
    reach = max(abs(slope) / curvature, math.sqrt(abs(value) / curvature))
    quadratic = system.state_term is None and system.control_term is None
    steps = (reach if quadratic else min(reach, 1.0)) * 0.25 ** np.arange(1, 6)
    ahead, behind = (np.array([cost.value(u + sign * h * direction) for h in steps]) for sign in (1, -1))
    remainders = np.abs(ahead - value - steps * slope)
    with np.errstate(all="ignore"):
        order = float(np.log(remainders[-2] / remainders[-1]) / np.log(4))
        mismatch = float(np.min(np.abs((ahead - behind) / (2 * steps) - slope)) / (abs(slope) + curvature * steps[0]))
    return {"name": "gradient", "passed": bool(order > 1.9 and mismatch < 1e-5), "order": order, "residual": mismatch}


def boundary_parts(scheme: Scheme) -> list[dict[str, Any]]:
    """Return each part of the boundary with its condition. Together they cover it once."""
    parts, settings = scheme.parts, scheme.settings

    def entry(name: str, number: int, condition: str, default: bool = False) -> dict[str, Any]:
        mask = parts.facet_masks[number]
        figures = {
            "count": int(total(parts.domain.comm, mask)),
            "size": scheme.assembler.scalar(1 * parts.ds(4, number)),
        }
        return {"name": name, "condition": condition, "default": default, "sides": parts.sides_in(mask), **figures}

    found = []
    for key, table, number in parts.conditions:
        name = key.removeprefix("boundary.")
        kind = "dirichlet" if table.dirichlet is not None else "neumann" if table.robin == ZERO else "robin"
        found.append(entry(name, number, kind, default=name not in settings.boundary))
    if not parts.distributed:
        found.append(entry("control", CONTROL, f"{settings.control.kind} control"))
    return found


def region_sizes(domain: Domain) -> list[dict[str, Any]]:
    """Return each region's number of cells or boundary facets, and their volume or area."""
    assembler, found, faults = Assembler(domain), [], dict[str | None, InputError]()
    for of_facets in (False, True):
        everything = np.ones(len(domain.boundary) if of_facets else domain.local_cells, dtype=bool)
        for name in [None, *domain.names(of_facets)]:
            try:
                mask = everything if name is None else domain.members(name, of_facets)
            except InputError as error:  # a defined region may make sense for only one of the two kinds
                if name in faults:
                    raise faults[name] from None
                faults[name] = error
                continue
            entities = domain.boundary_pairs[mask] if of_facets else np.flatnonzero(mask[: domain.owned_cells])
            subdomain = [(1, entities.ravel().astype(np.int32))]
            measure = ufl.Measure("ds" if of_facets else "dx", domain.mesh, 1, {"quadrature_degree": 4}, subdomain)
            kind = "facets" if of_facets else "cells"
            found.append(
                {
                    "name": name,
                    "kind": kind,
                    "count": int(total(domain.comm, len(entities))),
                    "size": assembler.scalar(1 * measure),
                }
            )
    return found
