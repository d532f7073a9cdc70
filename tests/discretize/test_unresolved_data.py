"""What the mesh misses of a datum is told, and what it resolves is not."""

import re
import warnings

import basix
import numpy as np
import pytest

import dcp
from dcp.assembly.bricks import PartBricks, cell_rule
from dcp.assembly.measures import Part
from dcp.assembly.quadrature_error import quadrature_error
from dcp.mesh.build import build_domain
from dcp.problem.algebra import COORDINATES
from dcp.problem.expressions import Scope
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")

SPOT = "100/(pi*w^2)*exp(-((x - x0)^2 + (y - 0.05)^2)/w^2)"


def plate(**settings):
    """Return a steel plate at 300 K with cells of 5 mm, heated by a spot of 100 W/m."""
    return dcp.Problem(
        parameters={"w": 2e-4, "x0": 0.05},
        mesh={"shape": "rectangle", "upper": 0.1, "n": 20},
        state={"diffusion": 15, "source": SPOT},
        boundary={"rest": {"dirichlet": 300}},
        control={"kind": "distributed", "space": "constant"},
        cost={"target": 300, "alpha": 1},
    ).replace(settings)


def told(result):
    return result.summary["warnings"]


def spot_warnings():
    with warnings.catch_warnings(action="ignore"):
        return told(dcp.simulate(plate()))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.quick
def test_a_spot_arrives_or_its_loss_is_named(seed):
    random = np.random.default_rng(seed)
    result = dcp.simulate(plate(w=10 ** random.uniform(-7, -2), x0=random.uniform(0.04, 0.06)))
    arrived = result.levels[0]["balance"]["sources"]
    if abs(arrived - 100) < 0.8:
        assert told(result) == []
    elif abs(arrived - 100) > 1.2:
        percent = re.match(r"state.source: .* about (\d+)%. Refine", told(result)[0])[1]
        assert float(percent) == pytest.approx(abs(arrived - 100), abs=1.5, rel=0.02)


def test_the_warning_is_the_same_on_three_ranks():
    (alone,), (together,) = spot_warnings(), on_ranks(3, spot_warnings)
    assert "what arrives is off by about 93%" in alone
    assert "what arrives is off by about 93%" in together


def test_a_study_warns_only_of_its_finest_mesh():
    assert told(dcp.solve(plate(w=2e-3, **{"mesh.n": 4}))) != []
    assert told(dcp.study(plate(w=2e-3, **{"mesh.n": 4}), levels=4)) == []


@pytest.mark.parametrize(
    ("key", "datum"),
    [
        ("boundary.rest.dirichlet", "300 + 500*(abs(x - 0.0333) < 1e-5)"),
        ("state.diffusion", "where(abs(x - 0.0333) < 1e-5, 1e-3, 15)"),
        ("state.source", {"rest": "1e6*exp(-x/1e-6)"}),
        ("control.gain", SPOT),
        ("cost.target", f"300 + {SPOT}"),
    ],
)
def test_every_kind_of_datum_is_examined(key, datum):
    (warning,) = told(dcp.simulate(plate(**{"state.source": 0, key: datum})))
    assert warning.startswith(f"{key}: the mesh does not resolve")


@pytest.mark.parametrize(
    "source",
    ["1e6*sin(40*x)*y", "1e6*(x < 0.05)", "1e6*(hypot(x - 0.05, y - 0.05) < 0.03)", "hypot(x, y)^-0.5", "x - x + 1"],
)
def test_resolved_data_get_no_warning(source):
    assert told(dcp.simulate(plate(**{"state.source": source}))) == []


@pytest.mark.parametrize(
    ("shape", "n", "on_boundary", "text", "integral"),
    [
        ("interval", 7, False, "exp(-((x - 0.3)/1e-8)^2)", np.pi**0.5 * 1e-8),
        ("rectangle", 60, False, "hypot(x - 0.31, y - 0.47) < 1e-5", np.pi * 1e-10),
        ("rectangle", 8, False, "exp(-x/1e-5)", 1e-5),
        ("box", 3, False, "exp(-((x - 0.3)^2 + (y - 0.41)^2 + (z - 0.8)^2)/1e-8)", np.pi**1.5 * 1e-12),
        ("box", 3, True, "exp(-((x - 0.3)^2 + (y - 0.41)^2 + z^2)/1e-8)", np.pi * 1e-8),
    ],
)
def test_a_hidden_integral_is_found(shape, n, on_boundary, text, integral):
    domain = build_domain(
        dcp.Problem(mesh={"shape": shape, "n": n}, control={"kind": "distributed"}, cost={"target": 0, "alpha": 1})
    )
    part = Part(domain, on_boundary)
    formula = Scope({}, {}).parse(text, COORDINATES)
    error = quadrature_error(domain.comm, formula, PartBricks(part), cell_rule(part.cell_type, 6))
    assert error.net == pytest.approx(integral, rel=0.05)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_cell_s_rule_lies_in_the_cube(cell):
    for degree in range(1, 16):
        points, weights = cell_rule(basix.CellType[cell], degree)
        assert 0 < points.min() <= points.max() < 1
        assert np.isfinite(weights).all()


@pytest.mark.parametrize(("source", "is_told"), [("1e8*x^2*(1 - y)/2", False), ("1e8*(10*x)^900", True)])
def test_a_polynomial_is_told_only_beyond_the_degree_of_the_rule(source, is_told):
    warned = told(dcp.simulate(plate().replace({"state.source": source, "mesh.n": 4})))
    assert any(each.startswith("state.source: the mesh does not resolve") for each in warned) == is_told
