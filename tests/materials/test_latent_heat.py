"""Melting and freezing, with peaks of the capacity that are far narrower than a cell's or a step's change."""

import numpy as np
import pytest
import scipy
from pytest import approx
from scipy.special import erf, erfc

import dcp
from hard_problems import PEAKS, slab, work_by_node
from manufactured import METHODS
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:the state (over|under)shoots")
CAPACITY, LATENT = 3.6e6, 4e8


def stefan(x, t, start, wall):
    """Return Neumann's solution of the Stefan problem on a half line, for `slab`'s material."""
    near, far = wall - 400, 400 - start

    def imbalance(front):
        flux = np.exp(-(front**2)) * (abs(near) / erf(front) - abs(far) / erfc(front))
        return flux - np.sqrt(np.pi) * front * LATENT / CAPACITY

    front = scipy.optimize.brentq(imbalance, 1e-3, 3)
    s = x / (2 * np.sqrt(40 / CAPACITY * t))
    return np.where(s < front, wall - near * erf(s) / erf(front), start + far * erfc(s) / erfc(front))


def stefan_error(method, start, wall, **options):
    x = np.linspace(0.001, 0.06, 60)
    state = dcp.simulate(slab(method, start=start, wall=wall, **options)).probe(x)["state"]
    return np.sqrt(np.mean((state - stefan(x, 60, start, wall)) ** 2)) / abs(wall - start)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("start", "wall", "peak"), [(293, 600, "gauss"), (420, 300, "box")])
def test_the_front_against_stefans_solution(method, start, wall, peak):
    """The error has the order 1, and varies with the front's place within its cell. So the meshes are far apart."""
    coarse, fine = (stefan_error(method, start, wall, peak=peak, n=n, steps=n // 4) for n in (8, 80))
    assert fine < min(coarse / 5, 4e-3)


def test_the_front_with_implicit_euler():
    coarse, fine = (stefan_error("sipg", 293, 600, n=n, steps=n // 2, degree=0) for n in (20, 80))
    assert fine < min(coarse / 2.5, 4e-3)


def heated(method, peak, degree, d=1, capacity=None):
    """An insulated body that takes in 9e8 J/m³ through one side within a minute, and then evens out."""
    problem = slab(method, peak, degree=degree, d=d, n=(12, 5, 2)[d - 1])
    return problem.replace(
        {
            "boundary": {"left": {"neumann": "where(t < 60, 1.5e6, 0)"}, "rest": {"neumann": 0}},
            "time": {"end": 1e6, "breaks": [60, 1000], "steps": [3, 3, 6], "degree": degree},
            "state.capacity": capacity or f"{CAPACITY} + {LATENT}*{PEAKS[peak]}",
        }
    )


def final_state(*arguments):
    result = dcp.simulate(heated(*arguments))
    d = 1 if len(arguments) < 4 else arguments[3]
    return float(result.probe([[0.033] * d])["state"][0]), result.levels[-1]["balance"]["imbalance"] / 0.1**d


@pytest.mark.parametrize(
    "case",
    [
        ("sipg", "gauss", 1),
        ("cg", "box", 0),
        ("ldg", "hat", 1),
        ("hdg", "box", 1),
        ("rda", "hat", 0, 2),
        ("sipg", "box", 1, 3),
    ],
)
def test_what_is_put_in_fixes_the_end(case):
    end, imbalance = final_state(*case)
    assert end == approx(293 + (9e8 - LATENT) / CAPACITY, rel=1e-9)
    assert abs(imbalance) < 1e-9 * 9e8


@pytest.mark.parametrize(
    ("capacity", "mean_latent"),
    [
        (f"{CAPACITY} + {LATENT}*20*x*{PEAKS['gauss']}", LATENT),
        (f"{CAPACITY} + {LATENT}*where(abs(state - 350 - 300*x) < 0.5, 1, 0)", LATENT),
        (f"where(x < 0.05, {CAPACITY}, {CAPACITY} + {LATENT}*{PEAKS['hat']})", LATENT / 2),
        ({"wax": f"{CAPACITY} + {LATENT}*{PEAKS['box']}", "rest": lambda x: np.full(x.shape[1], CAPACITY)}, LATENT / 4),
    ],
)
def test_a_latent_heat_that_varies_in_space(capacity, mean_latent):
    problem = heated("cg", "box", 0).replace({"regions": {"wax": "x < 0.025"}, "state.capacity": capacity})
    end = dcp.simulate(problem).probe([0.033])["state"]
    assert end == approx(293 + (9e8 - mean_latent) / CAPACITY, rel=1e-9)


def melted_corner(method):
    """Return the states on the diagonal of a square that is 0.1 K short of melting, over a peak of a millikelvin."""
    problem = slab(method, "box", width=1e-3, start=399.9, wall=420, d=2, n=10, steps=2)
    return dcp.simulate(problem).probe([[0.003, 0.004], [0.013, 0.012], [0.062, 0.061]])["state"].tolist()


@pytest.mark.parametrize("method", ["sipg", "hdg"])
def test_a_front_in_2d_takes_few_factorisations(method, monkeypatch):
    """Newton's method with an exact line search alone takes several times as many."""
    work = work_by_node(monkeypatch)
    liquid, _, solid = melted_corner(method)
    assert 410 < liquid < 420 and solid < 400
    assert np.mean(work, axis=0)[1] <= 25


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_front_on_several_ranks(ranks):
    assert on_ranks(ranks, melted_corner, "sipg") == approx(melted_corner("sipg"), rel=1e-9)
