"""Faulty controls, observations, point sources and coordinates each get one message, the same on every rank."""

import re

import pytest
from mpi4py import MPI

import dcp
from several import workshop
from support import on_ranks

CYLINDER = {"mesh__coordinates": "cylindrical"}
REFUSED = [
    (
        {"observations__probes__points": [[0.05, 0.05], [50, 20], [0.2, 0]]},
        r"probes\.points.*\(50, 20\) lies outside.*1 other",
    ),
    ({"state__point_sources": [{"at": [-1e-3, 0], "strength": 1}]}, r"state\.point_sources.*outside the mesh"),
    ({"observations__probes__points": []}, r"probes\.points: this list is empty"),
    ({"observations__probes__points": [0.05, 0.05]}, r"does not fit this 2D mesh.*\[\[0\.5, 0\.5\]\]"),
    ({"observations__probes__points": "sensors"}, 'no group of points named "sensors"'),
    ({"observations__probes__target": [1, 2]}, r"probes\.target.*each of the 3 points, not 2"),
    ({"observations__probes__weight": [1, -2, 1]}, r"probes\.weight: this must not be negative"),
    ({"observations__probes__region": "top"}, '"region" cannot stand beside points'),
    ({"observations__face__weight": -1}, r"face\.weight: this must not be negative"),
    ({"observations__bulk__weight": "0.08 - x"}, r"bulk\.weight: this must not be negative, and is near \(0\.0[7-9]"),
    ({"observations__bulk__target": None}, '"target" is required'),
    ({"observations__empty": {}}, r'observations\.empty: "target" is required'),
    ({"regions__upper": "y > 1"}, r'observations\.bulk\.region: the region "upper" is empty'),
    ({"observations__face__region": ["top", "upper"]}, "cells and boundaries together"),
    ({"observations__face__region": "tp"}, 'Did you mean "top"'),
    ({"observations": None}, r"cost\.target: this is required"),
    ({"controls": None}, "control: this is required"),
    ({"cost__alpha": None}, r"cost\.alpha: this is required, as \[controls\.bath\] has no alpha"),
    ({"controls__bath__region": "top"}, r"controls\.lamp and controls\.bath overlap on 6 facets.*both are constant"),
    ({"controls__bath__region": None}, r"overlap.*unless controls\.bath\.region is set"),
    ({"controls__lamp__space": "discontinuous"}, '"smoothness" needs space = "continuous"'),
    ({"controls__lamp__smoothness": -1}, r"controls\.lamp\.smoothness: must be greater than or equal to 0"),
    ({"controls__rod__degree": 1}, "does not apply to a constant control"),
    ({"controls__rod__lower": "1e4*x"}, r"controls\.rod: the constraints are infeasible"),
    ({"controls__Rod": {"kind": "distributed"}}, r"controls\.Rod: another of them has this name"),
    ({'controls__"a/b"': {"kind": "distributed"}}, "controls.a/b: a name here is made of"),
    ({"solver__algorithm": "dense"}, '"dense" needs controls that are all constant'),
    ({**CYLINDER, "mesh__lower": [-0.1, 0]}, r"mesh\.coordinates: x is the radius, which cannot be negative"),
    ({**CYLINDER, "boundary__left__dirichlet": 1}, r"boundary\.left: this lies on the axis"),
    ({**CYLINDER, "observations__face__region": "left"}, r"face\.region: this lies on the axis"),
    ({**CYLINDER, "mesh__shape": "box"}, "needs a 1D or 2D mesh"),
]


def messages():
    found = []
    for settings, _ in REFUSED:
        try:
            found.append(f"solved: {dcp.solve(workshop(**settings)).cost}")
        except dcp.InputError as error:
            found.append(str(error))
    return MPI.COMM_WORLD.allgather(found)


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_rank_raises_the_same_error(ranks):
    first, *others = messages() if ranks == 1 else on_ranks(ranks, messages)
    assert all(other == first for other in others)
    assert [
        message for message, (_, pattern) in zip(first, REFUSED, strict=True) if not re.search(pattern, message)
    ] == []


def test_an_alpha_without_effect_is_noted():
    with pytest.warns(dcp.DcpWarning, match="cost.alpha has no effect"):
        dcp.solve(workshop(controls__bath__alpha=1))
