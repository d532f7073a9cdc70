"""Input that has no right answer gets one message, and input that may have a wrong one gets a warning."""

import re
from contextlib import closing

import numpy as np
import pytest
from basix.ufl import element
from dolfinx import mesh
from mpi4py import MPI

import dcp
from dcp.linalg.rows import to_rows
from dcp.studies.cost_evaluator import CostEvaluator
from support import on_ranks
from workloads import dirichlet, distributed

NEUMANN = {"boundary__rest__neumann": 0}
REFUSED = [
    ({"state__diffusion": -1}, r"state\.diffusion.*positive"),
    ({"state__diffusion": 0}, r"state\.diffusion.*positive"),
    ({"state__diffusion": "0.8 - x"}, r"state\.diffusion.*positive.*near \(0\.[6-9]"),
    ({"state__diffusion": [[1, 2], [2, 1]]}, r"state\.diffusion.*positive definite"),
    ({"state__diffusion": [[1, 0.5], [0, 1]]}, r"state\.diffusion.*symmetric"),
    ({"state__diffusion": [1, 2]}, r"state\.diffusion.*2×2 matrix"),
    ({"state__convection": [1, 2, 3]}, r"state\.convection.*list of 2"),
    ({"state__convection": 1}, r"state\.convection.*list of 2"),
    ({"state__reaction": "sqrt(0.8 - x)"}, r"state\.reaction.*not a finite"),
    ({"state__source": "sqrt(0.8 - x)"}, r"state\.source.*not a finite"),
    ({"cost__target": "max(0, sqrt(0.8 - x))"}, r"cost\.target.*not a finite"),
    ({"cost__target": "z"}, r'cost\.target.*no "z"'),
    ({"control__gain": "sqrt(0.8 - x)"}, r"control\.gain.*not a finite"),
    ({"control__upper": "sqrt(0.8 - x)"}, r"control\.upper.*not a finite"),
    ({"boundary__top__dirichlet": "sqrt(0.8 - x)"}, r"boundary\.top\.dirichlet.*not a finite"),
    ({"regions__far": "x > 2", "control__region": "far"}, r'control\.region.*"far" is empty'),
    ({"control__region": "left"}, r"control\.region.*That is a boundary"),
    ({"cost__region": "lft"}, r'cost\.region.*Did you mean "left"'),
    ({"boundary__lft__neumann": 0}, r'Did you mean "left"'),
    ({"regions__low": "y < 0.3", "boundary__low__neumann": 0, "boundary__left__dirichlet": 1}, "overlap on 1 facet"),
    ({"control__kind": "neumann", "boundary__left__dirichlet": 1}, "overlap.*whole boundary"),
    ({"regions__a": "x < 0.5", "state__reaction": {"a": 1}}, r"state\.reaction.*rest"),
    (
        {"regions__a": "x < 0.5", "regions__b": "y < 0.5", "state__source": {"a": 1, "b": 2, "rest": 0}},
        '"a" and "b" overlap',
    ),
    (NEUMANN, "singular"),
    ({**NEUMANN, "state__convection": [1, 0]}, "singular"),
    ({"cost__boundary_term": "state"}, "has none"),
    ({"cost__state_term": "-state^2"}, r"cost\.state_term.*not convex"),
    ({"cost__control_term": "-control^2"}, r"cost\.control_term.*not convex"),
    ({"method__name": "rda", "method__degree": 3, "mesh__n": 2}, "too small"),
    ({"mesh__refine": 30}, "memory"),
    ({"mesh__n": 10**9}, "memory"),
    ({"control__refine": 20}, "memory"),
]


def messages():
    found = []
    for settings, _ in REFUSED:
        try:
            found.append(f"solved: {dcp.solve(distributed(1e-2, 4, **settings)).cost}")
        except dcp.InputError as error:
            found.append(str(error))
    return MPI.COMM_WORLD.allgather(found)


@pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
@pytest.mark.parametrize("ranks", [1, 3])
def test_every_rank_raises_the_same_error(ranks):
    first, *others = messages() if ranks == 1 else on_ranks(ranks, messages)
    assert all(other == first for other in others)
    for message, (_, pattern) in zip(first, REFUSED, strict=True):
        assert re.search(pattern, message), message


@pytest.mark.parametrize(
    "settings", [{"boundary__rest__robin": 1}, {"regions__a": "x < 0.25", "state__reaction": {"a": 1, "rest": 0}}]
)
@pytest.mark.quick
def test_a_little_absorption_makes_a_neumann_problem_regular(settings):
    assert dcp.solve(distributed(1e-2, 4, **NEUMANN, **settings)).cost < 0.1


def triangles(points, cells):
    return mesh.create_mesh(
        MPI.COMM_SELF, np.array(cells), element("Lagrange", "triangle", 1, shape=(2,)), np.array(points, dtype=float)
    )


def test_a_degenerate_cell_is_located():
    flat = triangles([[0, 0], [1, 0], [0, 1], [2, 0]], [[0, 1, 2], [0, 1, 3]])
    with pytest.raises(dcp.InputError, match=r"degenerate.*\(1, 0\)"):
        dcp.solve(dcp.Problem(flat, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1}))


def test_a_detached_part_needs_a_condition_of_its_own():
    two = triangles([[0, 0], [1, 0], [0, 1], [5, 0], [6, 0], [5, 3]], [[0, 1, 2], [3, 4, 5]])
    tables = {"regions": {"far": "x > 3"}, "boundary": {"far": {"neumann": 0}}}
    with pytest.raises(dcp.InputError, match=r"singular.*detached.*\(5\.333, 1\)"):
        dcp.solve(dcp.Problem(two, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1}, **tables))


@pytest.mark.parametrize("alpha", [1e-2, 1e-8])
@pytest.mark.parametrize(
    "settings",
    [
        {"state__reaction": -10.8},  # on three linear cells, the lowest mode has the stiffness 3 and the mass 5/18
        {"boundary__right": {"neumann": 0, "robin": -1}},  # y = x
        {"boundary__right": {"neumann": 0, "robin": "-x"}},
    ],
)
@pytest.mark.quick
def test_a_coefficient_at_an_eigenvalue_fails(settings, alpha):
    with pytest.raises(dcp.SolverError, match="singular"):
        dcp.solve(distributed(alpha, 3, mesh__shape="interval", cost__target=1, **settings))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: dirichlet(1, 8, method__penalty=2), "penalty is too small"),
        (
            lambda: dcp.load_problem("sipg-diamond-8", {"method.penalty": 10, "mesh.diagonal": "right"}),
            "penalty is too small",
        ),
        (lambda: dirichlet(1, 8, "rda", method__penalty=0.2), "penalty is too small"),
        (lambda: dirichlet(1, 8, "cg", state__diffusion=1e-3), "Péclet number reaches 125"),
        (lambda: distributed(1e-2, 4, "rda", state__diffusion="where(x < 0.5, 1, 10)"), "diffusion jumps"),
        (lambda: distributed(1e-2, 4, cost__state_term="0.01*state^3"), "not convex near"),
        (lambda: dcp.load_problem("ldg-square", {"method.signs": "printed"}, n=2), "inconsistent"),
    ],
)
def test_doubtful_input_warns(problem, message):
    with pytest.warns(dcp.DcpWarning, match=message):
        result = dcp.solve(problem())
    assert message in result.warnings[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["sipg", "rda"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_default_penalty_is_safe_on_thin_cells(method, degree):
    problem = dcp.load_problem("sipg-diamond-10", {"mesh.diagonal": "right"}, method=method, degree=degree, n=6)
    with closing(CostEvaluator(problem)) as cost:
        matrix = to_rows(cost.model.equation.linear_part.A.blocks[0][0]).toarray()
    assert np.linalg.eigvalsh(matrix + matrix.T).min() > 0


def test_sides_that_fall_to_the_default_are_named():
    problem = dirichlet(1, 4, control__kind="neumann", control__region="top", boundary__bottom__robin=2)
    with pytest.warns(dcp.DcpWarning, match=r"\(left, right\) is held at y = 0.*\[boundary\.rest\]"):
        parts = dcp.check(problem)["boundary"]
    assert [(part["name"], part["condition"], part["default"], part["sides"], part["count"]) for part in parts] == [
        ("bottom", "robin", False, ["bottom"], 4),
        ("rest", "dirichlet", True, ["left", "right"], 8),
        ("control", "neumann control", False, ["top"], 4),
    ]
    assert [part["size"] for part in parts] == pytest.approx([1, 2, 1])
    for mended in ({"boundary.rest.dirichlet": 0}, {"boundary.left.dirichlet": 0}, {"boundary": None}):
        assert not dcp.solve(problem.replace(mended)).warnings
