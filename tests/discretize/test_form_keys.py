"""A kept form is recognised when it is written again, and is never taken for another."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from dcp.assembly.form_keys import expression_key, form_key
from dcp.assembly.quadrature import custom_rule

pytestmark = pytest.mark.quick


def test_forms_have_equal_keys_only_if_they_are_written_alike():
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    space, twin = (fem.functionspace(square, ("P", 1)) for _ in range(2))
    f, g = (fem.Function(space) for _ in range(2))
    a, b = (fem.Constant(square, 1.0) for _ in range(2))
    part, other_part = ([(1, np.zeros(1, np.int32))] for _ in range(2))

    def forms():
        x, v, dx = ufl.SpatialCoordinate(square), ufl.TestFunction(space), ufl.dx(square)
        i, j = ufl.indices(2)
        K, y = ufl.grad(ufl.grad(f)), ufl.variable(f)
        integrands = [f, g, a * f, b * f, f / g, g / f, x[0], x[1], 0.3 * f, (0.1 + 0.2) * f, ufl.sin(f), ufl.cos(f)]
        integrands += [K[i, j] * K[i, j], K[i, j] * K[j, i], ufl.diff(y**2, y), ufl.diff(y**2, ufl.variable(f))]
        integrands += [f * v, f * ufl.TestFunction(twin), f * ufl.TrialFunction(space)]
        measures = [ufl.ds(square), dx(degree=1), dx(degree=2), dx(1, subdomain_data=part)]
        measures += [dx(1, subdomain_data=other_part)]
        measures += [dx(metadata=custom_rule(np.full((1, 2), at), np.ones(1))) for at in (0.3, 0.3 + 1e-14)]
        return [integrand * dx for integrand in integrands] + [f * measure for measure in measures]

    first, second = forms(), forms()
    assert list(map(form_key, first)) == list(map(form_key, second))
    assert len(set(map(form_key, first))) == len(first)


def test_a_subexpression_may_be_shared_or_written_twice():
    x = ufl.SpatialCoordinate(mesh.create_unit_interval(MPI.COMM_SELF, 1))
    wave = ufl.sin(x[0])
    assert expression_key(wave / (1 + wave)) == expression_key(ufl.sin(x[0]) / (1 + ufl.sin(x[0])))
