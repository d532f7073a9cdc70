"""SOLVE, ESTIMATE, MARK, REFINE."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dcp.errors import InputError, located, warn, warn_in_passing
from dcp.evaluate.warm_start import samples_of, start_from
from dcp.levels import Level
from dcp.mesh.build import build_domain
from dcp.mesh.checks.limits import check_memory
from dcp.mesh.domain import Domain
from dcp.mesh.refinement.marking import mark
from dcp.mesh.refinement.refine import refine_marked, refine_regularly
from dcp.parallel import largest, on_root, smallest
from dcp.problem.model import Problem, spec_of
from dcp.problem.schema import AdaptTable
from dcp.progress import phase
from dcp.results.result import Result
from dcp.results.storage.checkpoint import checkpoint_folder
from dcp.studies.engine import Engine, OnLevel
from dcp.studies.live_fields import LiveFields
from dcp.studies.resume import Stage, changed_problem, fingerprint, predates_goals, restore, store
from dcp.studies.running import running
from dcp.studies.series import configured

DEFAULT_MAX_CELLS = 20_000
_NO_LEVEL = "holds no finished level, so the run starts from the beginning."
"""An earlier version of dcp stored this warning in its checkpoints, of which it is never true."""


def adapt(
    problem: Problem,
    *,
    theta: float | None = None,
    tolerance: float | None = None,
    max_cells: int | None = None,
    max_steps: int | None = None,
    marking: str | None = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    on_level: OnLevel = None,
    **options: Any,
) -> Result:
    """Refine the mesh where the error estimator is large, until a stopping rule holds.

    The first five keywords replace those of the problem's [adapt] table. On Ctrl-C this raises `dcp.Interrupted`,
    whose `result` holds the finished levels.

    Args:
        checkpoint: A folder to keep the last finished level in.
        resume: Go on from that level, if there is one.
        on_level: Called with each level's figures as it ends.
        options: As for `Problem.replace`.
    """
    given = {"theta": theta, "tolerance": tolerance, "max_cells": max_cells, "max_steps": max_steps, "marking": marking}
    problem = configured(problem, options).replace(
        {f"adapt.{key}": value for key, value in given.items() if value is not None}
    )
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint folder to resume from.")
    folder = None if checkpoint is None else Path(checkpoint)
    with running(problem, "adapt", True, on_level) as engine, checkpoint_folder(engine.comm, folder, resume):
        return engine.result(stopped=_Loop(engine, folder).run(resume))


class _Loop:
    """One adaptive run, with its checkpoint's `folder` if it has one."""

    def __init__(self, engine: Engine, folder: Path | None) -> None:
        self.engine, self.folder = engine, folder
        self.problem, self.comm = engine.problem, engine.comm
        self.table = spec_of(self.problem).settings.adapt
        self.identity: dict[str, Any] = {}

    def run(self, resume: bool) -> str:
        """Return why it stopped."""
        stage = self._resumed() if resume else None
        if stage is None:
            stage = self._finish(*self.engine.solve(self.problem, self._first_mesh))
        while not (reason := self._reason_to_stop(stage.domain)):
            stage = self._next(stage)
        return reason

    def _first_mesh(self) -> Domain:
        domain = build_domain(self.problem, to_refine=True)
        if not domain.simplex and self.table.marking != "uniform":
            raise InputError(
                f"adapt: a mesh of {domain.cell_type.name} cells cannot be refined locally. "
                'Use triangles or tetrahedra, or adapt.marking = "uniform".'
            )
        return domain

    def _next(self, stage: Stage) -> Stage:
        """Mark and refine a stage's mesh, and solve on the new one."""
        parents = np.empty(0)

        @phase("refining")
        def refined() -> Domain:
            nonlocal parents
            if self.table.marking == "uniform":
                domain, parents = refine_regularly(stage.domain)
            else:
                marked = mark(self.comm, stage.indicators, self.table.marking, self.table.theta)
                domain, parents = refine_marked(stage.domain, marked, halve=self.table.goal != "residual")
            check_memory(self.comm, self.problem, domain.cell_type.name, domain.global_cells)
            return domain

        return self._finish(
            *self.engine.solve(
                self.problem, refined, lambda formulation: start_from(stage.samples, parents, formulation)
            )
        )

    def _finish(self, level: Level, fields: LiveFields) -> Stage:
        """Store a level, and only then report it."""
        engine, domain = self.engine, fields.solution.formulation.domain
        engine.release()
        level["imbalance"] = largest(self.comm, domain.owned_cells) * self.comm.size / domain.global_cells
        stage = Stage(domain, fields.indicators, samples_of(fields.solution))
        try:
            if self.folder is not None:
                self.identity = self.identity or on_root(self.comm, lambda: fingerprint(self.problem))
                with phase("saving the checkpoint"):
                    store(self.folder, self.identity, [*engine.levels, level], engine.warnings, stage)
        finally:
            engine.record(level, fields)
        return stage

    def _resumed(self) -> Stage | None:
        """Solve the stored level once more. That gives its fields, and shows a change in data that have no file."""
        assert self.folder is not None
        with located(spec_of(self.problem).label):
            restored = restore(self.comm, self.folder, self.problem)
        if restored is None:
            warn_in_passing(f"{self.folder} {_NO_LEVEL}")
            return None
        engine, (record, stage, self.problem) = self.engine, restored
        engine.problem, self.table = self.problem, spec_of(self.problem).settings.adapt
        stored_numbers = np.array(stage.domain.mesh.topology.original_cell_index)
        engine.alpha = record["levels"][-1].get("alpha")
        level, fields = engine.solve(
            self.problem, lambda: stage.domain, partial(start_from, stage.samples, stored_numbers)
        )
        engine.release()
        last, accuracy = record["levels"][-1], max(1e-5, 100 * spec_of(self.problem).settings.solver.tolerance)
        pairs = [(level["cost"], last["cost"])]
        if self.table.goal == "residual" and not predates_goals(record):  # a goal's is a small difference
            pairs.append((level["estimator"], last["estimator"]))
        if not all(math.isclose(now, then, rel_tol=accuracy, abs_tol=1e-13) for now, then in pairs):
            raise changed_problem(self.folder, f"its last level now costs {level['cost']:.8g}, not {last['cost']:.8g}")
        engine.warnings.extend(message for message in record["warnings"] if not message.endswith(_NO_LEVEL))
        for level in record["levels"]:
            engine.record(level, fields)
        return stage._replace(samples=samples_of(fields.solution))

    def _reason_to_stop(self, domain: Domain) -> str | None:
        reason = stopping_rule(self.table, self.engine.levels)
        if reason is None and smallest(self.comm, domain.diameters) < 1e-11 * np.abs(domain.extent).max():
            warn("the smallest cells are near the round-off of their coordinates, so refinement stops.")
            return "resolution"
        return reason


def stopping_rule(table: AdaptTable, levels: list[Level]) -> str | None:
    """Return the key of the first rule that holds."""
    unlimited = table.tolerance is None and table.max_cells is None and table.max_steps is None
    rules = {
        "tolerance": levels[-1]["estimator"] <= (table.tolerance or 0),
        "max_cells": levels[-1]["cells"] >= (DEFAULT_MAX_CELLS if unlimited else table.max_cells or math.inf),
        "max_steps": len(levels) > (table.max_steps or math.inf),
    }
    return next((key for key, holds in rules.items() if holds), None)
