"""Point sources whose strength changes with time."""

import pytest

import dcp
from support import on_ranks


def insulated(strength, degree=1, mesh=None, at=0.3, **tables):
    return dcp.Problem(
        mesh or {"shape": "interval", "n": 5},
        time={"end": 2, "steps": 4, "degree": degree},
        state={"initial": 295, "point_sources": [{"at": at, "strength": strength}, {"at": at, "strength": 1}]},
        boundary={"rest": {"neumann": 0}},
        **tables,
    )


def energy(problem, **options):
    balance = dcp.simulate(problem, **options).levels[0]["balance"]
    assert balance["sources"] == pytest.approx(balance["stored"], rel=1e-9)
    return balance["stored"]


@pytest.mark.parametrize("method", ["cg", "sipg", "ldg", "hdg", "rda"])
def test_a_ramp_delivers_its_energy(method):
    assert energy(insulated("3*t"), method=method) == pytest.approx(6 + 2)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_switch_and_a_log_deliver_their_energy(tmp_path, degree):
    assert energy(insulated("where(t % 1 < 0.5, 10, 0)", degree)) == pytest.approx(10 + 2)
    (tmp_path / "power.csv").write_text("t,P\n0,0\n0.6,0\n0.7,50\n0.8,0\n2,0\n")
    assert energy(insulated({"file": tmp_path / "power.csv"}, degree)) == pytest.approx(5 + 2)


@pytest.mark.filterwarnings("ignore:.*do not resolve")
def test_a_source_at_an_end_is_a_flux_there():
    tables = {"functions": {"power": [[0, 0], [1, 5], [2, 1]]}, "control": {"kind": "distributed"}}
    problem = insulated("power(t)", at=0, cost={"target": 296, "alpha": 0.1}, **tables)
    as_flux = problem.replace({"state.point_sources": None, "boundary.left.neumann": "1 + power(t)"})
    assert dcp.solve(problem).cost == pytest.approx(dcp.solve(as_flux).cost, rel=1e-7)


def energy_in_a_block():
    return energy(insulated("3*t", mesh={"shape": "box", "n": 2}, at=[0.5, 0.5, 0.5]), method="cg")


def test_all_ranks_share_a_source():
    assert on_ranks(3, energy_in_a_block) == pytest.approx(8)


def test_a_pulse_between_the_nodes_gets_a_warning():
    with pytest.warns(dcp.DcpWarning, match="point_sources.1.strength: the time steps do not resolve"):
        dcp.simulate(insulated("where(0.2 < t < 0.3, 10, 0)"))


@pytest.mark.parametrize(
    ("strength", "message"),
    [("x", "not a field"), ("log(t - 1)", "not a finite number at t = 0.146"), ({"left": 1}, "expected a number")],
)
def test_a_bad_strength_is_refused(strength, message):
    with pytest.raises(dcp.InputError, match=f"state.point_sources.*{message}"):
        dcp.simulate(insulated(strength))
