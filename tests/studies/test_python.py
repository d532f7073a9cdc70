"""dcp inside a user's own DOLFINx program."""

import gc
import resource

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dcp
from gmsh_shapes import write_plate
from manufactured import METHODS
from support import on_ranks
from workloads import box, dirichlet

CONTROL = {"kind": "neumann", "region": "heater"}


def reference(method):
    return dcp.Problem(
        {"shape": "rectangle", "n": 8},
        regions={"core": "x < 0.5", "heater": "x < 1e-9"},
        state={"diffusion": {"core": 5, "rest": 1}, "convection": ["y", "-x"], "source": "x*y"},
        control=CONTROL | {"upper": "2 + y"},
        cost={"target": "1 + x^2", "alpha": 1e-3, "state_term": "state^4/10"},
        method={"name": method},
    )


def own_square(comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, 8, 8)


def own(method, style, square):
    cells = mesh.locate_entities(square, 2, lambda x: x[0] < 0.5 + 1e-9)
    facets = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 0))
    x = ufl.SpatialCoordinate(square)
    data = [lambda x: np.array([x[1], -x[0]]), lambda x: x[0] * x[1], lambda x: 2 + x[1], lambda x: 1 + x[0] ** 2]
    if style == "ufl":
        data = [ufl.as_vector([x[1], -x[0]]), x[0] * x[1], fem.Constant(square, 2.0) + x[1], 1 + x[0] ** 2]
    elif style == "function":
        for i, values in enumerate(data):
            data[i] = fem.Function(fem.functionspace(square, ("Lagrange", 2, (2,)) if i == 0 else ("Lagrange", 2)))
            data[i].interpolate(values)
    return dcp.Problem(
        square,
        cell_tags=mesh.meshtags(square, 2, cells, 7),
        facet_tags=mesh.meshtags(square, 1, facets, 7),
        regions={"heater": 7},
        state={"diffusion": {7: 5, "rest": 1}, "convection": data[0], "source": data[1]},
        control=CONTROL | {"upper": data[2]},
        cost={"target": data[3], "alpha": 1e-3, "state_term": lambda y: y**4 / 10},
        method={"name": method},
    )


def own_costs():
    """On the world, and with each rank solving alone. The second level of a study moves the data to a new mesh."""
    styles, half = ("ufl", "function", "callable"), MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank)
    costs = [[level["cost"] for level in dcp.study(own("sipg", style, own_square()), 2).levels] for style in styles]
    alone = (
        dcp.solve(own("sipg", "ufl", own_square(half))).cost,
        dcp.solve(dcp.load_problem("sipg-line", comm=half)).summary["ranks"],
    )
    return costs, alone


def test_own_mesh_tags_and_data():
    expected = [level["cost"] for level in dcp.study(reference("sipg"), 2).levels]
    for costs, alone in (own_costs(), on_ranks(2, own_costs)):
        assert np.array(costs) == pytest.approx(np.array([expected] * 3), rel=1e-7)
        assert alone == pytest.approx((expected[0], 1), rel=1e-7)


def test_the_result_lives_on_the_users_mesh_and_adapts():
    square = own_square()
    problem = own("cg", "function", square)
    assert dcp.solve(problem).state.function_space.mesh is square
    assert dcp.adapt(problem, max_steps=2).cost == pytest.approx(dcp.adapt(reference("cg"), max_steps=2).cost, rel=1e-7)


def refusal_without_ghosts():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=mesh.GhostMode.none)
    with pytest.raises(dcp.InputError) as caught:
        dcp.solve(dcp.Problem(square, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1}))
    return str(caught.value)


def test_a_mesh_without_ghost_cells_is_refused():
    assert "GhostMode.shared_facet" in on_ranks(2, refusal_without_ghosts)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda x: x[7], "IndexError"),
        (lambda x: x[0, :3], "one value for each"),
        (lambda x: x[:2], "expected one value"),
    ],
)
def test_a_faulty_callable_is_named(target, message):
    with pytest.raises(dcp.InputError, match=f"cost.target.*{message}"):
        dcp.solve(box(1e-2, 2, cost__target=target))


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize("diffusion", ["where(x < 0.5, 1, 100)", {"west": 1, "rest": 100}])
def test_a_jump_in_the_diffusion_is_seen_from_both_sides(method, diffusion):
    """The exact state is piecewise linear, so every method must give it exactly."""
    y = "where(x < 0.5, 100*x, 49.5 + x)"
    settings = {"regions__west": "x < 0.5", "state__diffusion": diffusion, "boundary__rest__dirichlet": y}
    result = dcp.solve(box(1, 4, method, cost__target=y, exact__state=y, exact__adjoint=0, **settings))
    assert result.errors["state_l2"] < 1e-9


def test_a_fixed_value_wins_at_a_shared_vertex():
    for method in ("cg", "sipg"):
        sides = {"control__region": "left", "control__space": "continuous", "boundary__rest__dirichlet": "3 + y"}
        control = dcp.solve(dirichlet(1e-2, 4, method, control__gain=2, **sides)).control
        order = np.argsort(control.function_space.tabulate_dof_coordinates()[:, 1])
        assert control.x.array[order[[0, -1]]] == pytest.approx([1.5, 2])


def plate(path, method, scale=1.0, degree=1):
    """Heat flows through two materials from the controlled inlet; the exact state is piecewise linear."""
    y = f"where(x < {scale}, 1 + 4*(1 - x/{scale}), 2 - x/{scale})"
    return dcp.Problem(
        {"file": path},
        state={"diffusion": {"steel": 1, "copper": 4}},
        boundary={"outlet": {"dirichlet": 0}, "rest": {"neumann": 0}},
        control={"kind": "dirichlet", "region": "inlet"},
        cost={"target": y, "alpha": 1e-2 * scale, "control_reference": 5},
        exact={"state": y, "adjoint": 0},
        method={"name": method, "degree": degree},
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {"recombine": True}) for method in METHODS[:4]),
        *((method, {"recombine": True, "dimension": 3, "least_size": 1}) for method in ("cg", "hdg")),
        *((method, {"order": 2}) for method in ("sipg", "hdg")),
        *((method, {"scale": scale}) for method in ("cg", "sipg", "hdg") for scale in (1e-3, 1e6)),
    ],
)
def test_every_kind_of_cell_and_scale(tmp_path, method, options):
    path = write_plate(tmp_path / "plate.msh", **options)
    result = dcp.solve(plate(path, method, options.get("scale", 1.0)), estimate=True)
    assert result.control.x.array == pytest.approx(5, rel=1e-6)
    assert not [each for each in result.warnings if "estimator's parts" not in each]  # here those are all round-off


def test_rda_on_quadrilaterals(tmp_path):
    path = write_plate(tmp_path / "plate.msh", recombine=True)
    smooth = {"state.diffusion": 1, "cost.target": "5 - 2.5*x", "exact.state": "5 - 2.5*x"}
    assert dcp.solve(plate(path, "rda").replace(smooth)).errors["state_l2"] < 1e-8


def growth_over_a_hundred_solves():
    """Return the growth in megabytes, and in the number of communicators that can still be made."""

    def spare_communicators():
        made = []
        try:
            while len(made) < 5000:
                made.append(MPI.COMM_SELF.Dup())
        except MPI.Exception:
            pass
        for comm in made:
            comm.Free()
        return len(made)

    problems = [box(1e-4, 32), dirichlet(1e-3, 16, "hdg"), box(1e-6, 32, solver__state_solver="multigrid")]
    problems += [dirichlet(1e-2, 16, "rda"), box(1e-4, 16, solver__algorithm="direct")]
    marks = []
    for rounds in (4, 20):
        for problem in problems * rounds:
            dcp.solve(problem, estimate=True)
        gc.collect()
        marks.append((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, -spare_communicators()))
    return np.diff(marks, axis=0)[0].tolist()


def test_a_hundred_solves_leak_nothing():
    megabytes, communicators = on_ranks(1, growth_over_a_hundred_solves)
    assert megabytes < 20
    assert communicators == 0


def test_the_library_prints_nothing(capfd):
    dcp.adapt(box(1e-4, 4), max_steps=1)
    with pytest.raises(dcp.SolverError):
        dcp.solve(box(1e-8, 4, solver__max_iterations=1, solver__algorithm="reduced"))
    assert capfd.readouterr() == ("", "")


@pytest.mark.quick
def test_the_reduced_cost_is_stationary_at_the_optimum():
    problem = dirichlet(1e-2, 4, solver__tolerance=1e-11)
    result = dcp.solve(problem)
    with dcp.reduced_cost(problem) as cost:
        u = result.control.x.array
        assert cost.value(u) == pytest.approx(result.cost)
        assert cost.gradient(u) == pytest.approx(0, abs=1e-12)
        assert cost.state(u).x.array == pytest.approx(result.state.x.array)
        assert cost.hessian_action(u, u) == pytest.approx(cost.gradient(2 * u))
        with pytest.raises(dcp.InputError, match="shape"):
            cost.value(u[1:])
    with pytest.raises(dcp.InputError, match="closed"):
        cost.value(u)
