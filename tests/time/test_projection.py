"""The projected state equation in time: with a basis that spans all states, its models are the true Hessian."""

import itertools
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

import dcp
from dcp.discretize.discretization import Discretization
from dcp.linalg.arena import temporary_arena
from dcp.linalg.band import Band, Stretch
from dcp.linalg.matrices import scaled
from dcp.mesh.build import build_domain
from dcp.model.constraints import Face
from dcp.model.settings import SolverSettings
from dcp.time_stepping.hessian import HessianBySweeps
from dcp.time_stepping.projection.basis import Basis
from dcp.time_stepping.projection.dense_model import DenseModel
from dcp.time_stepping.projection.swept_model import SweptModel
from dcp.time_stepping.sweeps import Coupling
from rod import CONTROLS, FIXED, MOVING, rod

pytestmark = pytest.mark.quick

CONSTANTS = {
    "curve": {"kind": "distributed", "space": "constant", "gain": "x"},
    "flux": {"kind": "neumann", "space": "constant", "region": "right"},
    "wall": {"kind": "dirichlet", "space": "constant", "region": "left", "steady": True},
    "start": {"kind": "initial", "space": "constant", "gain": "x"},
}
FIELDS = {"source": {"kind": "distributed"}, "flux": {"kind": "neumann", "region": "right"}}
MOVING_FIELDS = {name: CONTROLS[name] for name in ("distributed", "neumann")}


def with_a_capacity_for_each_node(sweeps):
    """Return sweeps that are coupled as the linearisation of a capacity that depends on the state is."""
    C = [scaled(stage.couplings[0].matrix, 1 + np.sin(node) / 3) for node, stage in enumerate(sweeps.stages)]
    stages = [
        stage._replace(couplings=[Coupling(C[j], ((j, factor),)) for j, factor in sweeps.grid.earlier(node)])
        for node, stage in enumerate(sweeps.stages)
    ]
    return replace(sweeps, stages=stages)


@contextmanager
def projected(problem, change=None):
    """Yield the true Hessian by its sweeps, its dense matrix, and a basis of all states that was made in two parts."""
    with closing(Discretization(problem, build_domain(problem))) as discretization, temporary_arena():
        model = discretization.model
        options = SolverSettings().solve_options(1e-12)
        hessian = model.equation.linear_part.reduced_hessian(model.misfit.M, options)
        if change is not None:
            hessian = HessianBySweeps(change(hessian.sweeps), hessian.M, curve_count=None)
        matrix = np.array([hessian.apply(unit) for unit in np.eye(hessian.size)])
        basis = Basis(hessian.sweeps, hessian.M, room=100)
        size = hessian.sweeps.size
        for most in (3, size):
            basis.extend(np.random.default_rng(most).standard_normal((2 * size, size)), most)
        assert basis.vectors @ basis.vectors.T == pytest.approx(np.eye(size), abs=1e-12)
        yield hessian, matrix, basis


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("controls", [CONSTANTS, CONSTANTS | {"curve": CONTROLS["curve"]}], ids=["fixed", "moving"])
def test_both_models_of_curves_are_the_hessian(controls, degree):
    state = FIXED if controls is CONSTANTS else MOVING
    with projected(rod(controls, state, steps=4).replace({"time.degree": degree}, method="cg")) as (K, matrix, basis):
        swept = SweptModel(basis, K.sweeps, K.M, memory=1e6)
        allowed = 1e-11 * abs(matrix).max()
        assert DenseModel(basis, K.sweeps, K.M).matrix == pytest.approx(matrix, abs=allowed)
        assert np.array([swept.apply(unit) for unit in np.eye(K.size)]) == pytest.approx(matrix, abs=allowed)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(("controls", "state"), [(FIELDS, FIXED), (MOVING_FIELDS, MOVING)], ids=["fixed", "moving"])
def test_the_riccati_recursion_inverts_the_model_on_a_face(controls, state, degree):
    """Two integrals are held, whose controls the Hessian couples."""
    with projected(rod(controls, state, steps=3).replace({"time.degree": degree}, method="cg")) as (K, matrix, basis):
        random = np.random.default_rng(1)
        free = random.random(K.size) < 0.7
        free[-2:] = True
        is_source = np.arange(K.size) < K.sweeps.schedule.sizes[0]
        normals = [1.0 * (free & is_source), 1.0 * (free & ~is_source)]
        diagonal = 1e-4 * matrix.diagonal().max() * random.uniform(1, 2, K.size)
        load = random.standard_normal(K.size)
        face = Face(K.comm, np.zeros(K.size), free, normals)
        found = SweptModel(basis, K.sweeps, K.M, memory=1e6).inverse(face, diagonal)(load)

    held = np.array(normals)[:, free]
    whole = np.block([[(matrix + np.diag(diagonal))[np.ix_(free, free)], held.T], [held, np.zeros((2, 2))]])
    expected = np.zeros(K.size)
    expected[free] = np.linalg.solve(whole, np.r_[load[free], 0, 0])[:-2]
    assert found == pytest.approx(expected, abs=1e-8 * abs(expected).max())


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("change", [None, with_a_capacity_for_each_node], ids=["one capacity", "one for each node"])
def test_the_models_with_unequal_steps(change, degree):
    time = {"time.degree": degree, "time.breaks": [0.1, 0.5], "time.steps": 2}
    curves = {name: CONSTANTS[name] for name in ("curve", "flux")}
    with projected(rod(curves, FIXED).replace(time, method="cg"), change) as (K, matrix, basis):
        swept = SweptModel(basis, K.sweeps, K.M, memory=1e6)
        allowed = 1e-11 * abs(matrix).max()
        assert DenseModel(basis, K.sweeps, K.M).matrix == pytest.approx(matrix, abs=allowed)
        assert np.array([swept.apply(unit) for unit in np.eye(K.size)]) == pytest.approx(matrix, abs=allowed)
        diagonal = 1e-3 * matrix.diagonal()
        load = np.random.default_rng(0).standard_normal(K.size)
        found = swept.inverse(Face(K.comm, np.zeros(K.size), np.ones(K.size, dtype=bool), []), diagonal)(load)
        assert matrix @ found + diagonal * found == pytest.approx(load, abs=1e-8)


@pytest.mark.parametrize("change", [None, with_a_capacity_for_each_node], ids=["one capacity", "one for each node"])
@pytest.mark.parametrize("fields", [False, True], ids=["curves", "fields"])
def test_the_models_are_inverted_with_a_band_in_time(fields, change):
    """The controls have different knots, or none. The fields are so small that the states see all their directions."""
    controls = dict(CONSTANTS)
    controls["curve"] = CONTROLS["distributed" if fields else "curve"] | {"knots": [0.05, 0.3, 0.35, 0.6]}
    controls["flux"] = CONSTANTS["flux"] | {"time_smoothness": 1e-3}
    with projected(rod(controls, FIXED, steps=5, n=3).replace(method="sipg"), change) as (K, matrix, basis):
        random = np.random.default_rng(1)
        schedule = K.sweeps.schedule
        unit = 1e-4 * matrix.diagonal().max()
        ends = itertools.pairwise(np.cumsum([0, *schedule.sizes]))
        stretches = [Stretch(slice(*pair), copies) for pair, copies in zip(ends, schedule.copies, strict=True)]
        links = unit * random.uniform(-1, 1, K.size)
        band = Band(unit * random.uniform(2, 3, K.size), [(each, each.rows(links)[1:]) for each in stretches])
        whole = matrix + np.array([band.apply(column) for column in np.eye(K.size)])
        free = random.random(K.size) < 0.7
        load = random.standard_normal(K.size)
        expected = np.zeros(K.size)
        expected[free] = np.linalg.solve(whole[np.ix_(free, free)], load[free])
        models = [SweptModel(basis, K.sweeps, K.M, memory=1e6)]
        if not fields:
            models.append(DenseModel(basis, K.sweeps, K.M))
        for model in models:
            assert model.apply(load) == pytest.approx(matrix @ load, abs=1e-11 * abs(matrix).max())
            found = model.banded_inverse(Face(K.comm, np.zeros(K.size), free, []), band)(load)
            assert found == pytest.approx(expected, abs=1e-8 * abs(expected).max())


def test_the_basis_takes_nothing_that_it_has():
    with projected(rod(CONSTANTS, FIXED, steps=2).replace(method="cg")) as (K, _, _):
        basis = Basis(K.sweeps, K.M, room=100)
        states = np.random.default_rng(0).standard_normal((3, K.sweeps.size))
        assert len(basis.extend(0 * states, 5)) == 0
        assert len(basis.extend(states.copy(), 5)) == 3
        assert len(basis.extend(np.array([states[0] - 2 * states[2]]), 5)) == 0


def test_a_steady_field_in_time_is_refused_by_name():
    problem = rod({"u": CONTROLS["steady"]}, n=32).replace({"solver.algorithm": "surrogate"}, method="cg")
    with pytest.raises(dcp.InputError, match='"surrogate" needs controls that vary in time or are constant in space'):
        dcp.solve(problem)
