"""The papers' tables and figures, recomputed and judged. Each paper's file lists its `EXPERIMENTS`."""

import time
from collections.abc import Callable
from typing import Any

from dcp.errors import InputError, suggestion
from dcp.results.storage.folder import FORMAT
from dcp.runtime import versions
from dcp.studies.reproduce import energy, hdg, ldg, rda, sipg
from dcp.studies.reproduce.records import Check

PAPERS = {"energy": energy, "sipg": sipg, "ldg": ldg, "hdg": hdg, "rda": rda}


def chosen_papers(paper: str | None) -> list[str]:
    """Return the key in `PAPERS` of the paper with this name, as a list; for None, all keys."""
    if paper is None:
        return list(PAPERS)
    if paper.lower() not in PAPERS:
        hint = suggestion(paper, PAPERS) or f" The papers are: {', '.join(PAPERS)}."
        raise InputError(f'unknown paper "{paper}".{hint}')
    return [paper.lower()]


def reproduce(
    paper: str | None = None, *, full: bool = False, on_checks: Callable[[list[dict[str, Any]]], None] | None = None
) -> dict[str, Any]:
    """Return the document that `dcp reproduce --json` prints. Under MPI, call it on every rank.

    Args:
        paper: One of `PAPERS`. The default is all.
        full: Run the papers' largest meshes.
        on_checks: Called with each experiment's checks as it ends.
    """
    checks = []
    figures = []
    seconds = {}
    failures = 0
    for name in chosen_papers(paper):
        start = time.perf_counter()
        for experiment in PAPERS[name].EXPERIMENTS:
            records = list(experiment(full))
            new = [{"paper": name, **record.entry()} for record in records if isinstance(record, Check)]
            checks += new
            figures += [{"paper": name, **record.entry()} for record in records if not isinstance(record, Check)]
            failures += sum(isinstance(record, Check) and record.failed for record in records)
            if on_checks is not None:
                on_checks(new)
        seconds[name] = time.perf_counter() - start
    return {
        "format": FORMAT,
        "command": "reproduce",
        "full": full,
        "failures": failures,
        "seconds": seconds,
        "versions": versions(),
        "checks": checks,
        "figures": figures,
    }
