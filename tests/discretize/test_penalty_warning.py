"""The warning of a small penalty, where no Dirichlet boundary makes the diffusion's form definite."""

import pytest

import dcp


def pipe(n, **method):
    return dcp.Problem(
        mesh={"shape": "interval", "lower": 0.5, "upper": 1.5, "n": n, "coordinates": "cylindrical"},
        method=method,
        boundary={"rest": {"robin": 1}},
        control={"kind": "distributed"},
        cost={"target": 1, "alpha": 1e-3},
    )


@pytest.mark.parametrize("method", [{"name": "rda"}, {"name": "sipg", "penalty": 1.9}], ids=str)
def test_the_constants_are_no_sign_of_a_small_penalty(method):
    for n in range(8, 26, 2):
        assert not dcp.simulate(pipe(n, **method)).warnings


def test_a_small_penalty_is_still_found():
    with pytest.warns(dcp.DcpWarning, match="the penalty is too small"):
        dcp.simulate(pipe(16, name="sipg", penalty=0.7))
