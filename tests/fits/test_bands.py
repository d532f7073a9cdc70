"""Pointwise standard errors, against the inverse of the dense Hessian where that is Gauss and Newton's."""

import numpy as np
import pytest

import dcp
from dcp.solvers.uncertainty import low_rank
from dcp.studies.live_fields import live_fields_of
from fitted import ROOM, cooling, cooling_body, write_log
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")


def found_and_dense(problem):
    """Return the standard errors of a solve, and those from the exact Hessian on the unknowns within their bounds."""
    held = live_fields_of(dcp.solve(problem, uncertainty=True)).trajectory.held
    with dcp.reduced_cost(problem) as cost:
        free = (held.flags == 0) & (cost.lower < cost.upper)
        hessian = np.array([cost.hessian_action(held.u, unit) for unit in np.eye(cost.size)[free]])[:, free]
    assert np.isnan(held.standard_errors[~free]).all()
    return held.standard_errors[free], np.sqrt(np.diag(np.linalg.inv(hessian)))


def source(method="sipg", n=6, **control):
    """A source in W/m³ is sought from nine sensors of a square of 0.2 m, which are placed symmetrically."""
    points = [[x, y] for x in (0.05, 0.1, 0.15) for y in (0.05, 0.1, 0.15)]
    return dcp.Problem(
        mesh={"shape": "rectangle", "upper": 0.2, "n": n},
        state={"diffusion": 15},
        boundary={"rest": {"dirichlet": ROOM}},
        controls={"source": {"kind": "distributed", "alpha": 1e-9} | control},
        observations={"probes": {"points": points, "target": ROOM, "sigma": 0.05}},
        method={"name": method},
    )


@pytest.mark.parametrize(
    "problem",
    [
        source(),
        source("cg"),
        source("hdg", smoothness=1e-11),
        source(space="quadrature", degree=2),
        source("cg", lower=0).replace({"observations.probes.target": f"{ROOM} + 30*(x - 0.09)"}),
        source("cg").replace({"controls.even": {"kind": "distributed", "space": "constant", "alpha": 0}}),
        source("cg").replace({"boundary.rest.dirichlet": "wall", "controls.wall": {"kind": "parameter", "start": 280}}),
        source("cg").replace({"cost.target": ROOM, "observations.probes.sigma": 0.5}),
        source("cg", kind="dirichlet", region="left", alpha=1e-2).replace({"cost.norm": "energy"}),
        source("cg", alpha=30, smoothness=0.1).replace(
            {
                "controls.source.kind": "coefficient",
                "state.diffusion": "15*exp(source)",
                "boundary.rest.dirichlet": f"{ROOM} + 100*x",
            }
            | {"observations.probes.target": f"{ROOM} + 100*x"}
        ),
    ],
    ids=["dg", "cg", "smooth", "quadrature", "bounded", "constant", "parameter", "field", "energy", "coefficient"],
)
def test_a_field(problem):
    found, dense = found_and_dense(problem)
    assert found == pytest.approx(dense, rel=3e-3)


@pytest.mark.parametrize(
    "curve",
    [
        {"alpha": 1e-12},
        {"alpha": 1e-22, "time_smoothness": 1e-9},
        {"alpha": 0, "time_smoothness": 1e-9},
        {"alpha": 0, "knots": 4},
        {"alpha": 1e-9, "space": "continuous", "smoothness": 1e-14, "time_smoothness": 1e-7},
    ],
)
def test_in_time(tmp_path, curve):
    times = np.linspace(4, 100, 25)
    control = {"kind": "distributed", "space": "constant"} | curve
    log = write_log(tmp_path / "log.csv", times, cooling(times))
    problem = cooling_body(log, controls={"heat": control}, parameters={"loss": 3e4})
    found, dense = found_and_dense(problem.replace({"time.steps": 8}))
    assert found == pytest.approx(dense, rel=3e-3)


def test_a_curve_that_the_readings_do_not_determine_is_named(tmp_path):
    times = np.array([20.0, 50.0])
    curve = {"kind": "coefficient", "space": "constant", "alpha": 0, "start": 1e4}
    problem = cooling_body(write_log(tmp_path / "log.csv", times, cooling(times)), controls={"loss": curve})
    result = dcp.solve(problem.replace({"time.steps": 4}))
    assert any("do not determine loss: 8 of the values in time" in warning for warning in result.warnings)


@pytest.mark.parametrize("control", [{}, {"smoothness": 1e-10}])
def test_unknowns_that_share_their_probes(monkeypatch, control):
    exact = live_fields_of(dcp.solve(source("cg", 24, **control), uncertainty=True)).trajectory.held.standard_errors
    monkeypatch.setattr(low_rank, "_PROBES", 149)
    monkeypatch.setattr(low_rank, "_SMOOTH_MODES", 60)
    found = live_fields_of(dcp.solve(source("cg", 24, **control), uncertainty=True)).trajectory.held.standard_errors
    assert np.sqrt(np.mean((found / exact - 1) ** 2)) < 0.03


def test_too_many_modes_are_reported(monkeypatch):
    monkeypatch.setattr(low_rank, "_MOST_MODES", 4)
    assert any("more than 4 modes" in warning for warning in dcp.solve(source("cg"), uncertainty=True).warnings)


def figures_on_these_ranks():
    problem = source("cg", smoothness=1e-11).replace(
        {"state.diffusion": "k", "controls.k": {"kind": "parameter", "start": 10, "alpha": 1, "reference": 15}}
        | {"observations.probes.target": ROOM + 2}
    )
    controls = dcp.solve(problem, uncertainty=True).levels[-1]["controls"]
    return [controls["source"]["largest_standard_error"], controls["k"]["value"], controls["k"]["standard_error"]]


@pytest.mark.parametrize("ranks", [2, 3])
def test_all_ranks_agree(ranks):
    assert on_ranks(ranks, figures_on_these_ranks) == pytest.approx(figures_on_these_ranks(), rel=1e-4)
