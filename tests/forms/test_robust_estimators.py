"""The estimators where the diffusion jumps or is small. With -s, the tests print the table in docs/estimators.md."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import dcp
from dcp.studies.live_fields import live_fields_of
from manufactured import METHODS
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:the diffusion jumps", "ignore:.*Péclet")

CONTRASTS = (1e-6, 1e-3, 1, 1e3, 1e6)
DIFFUSIONS = (1, 1e-2, 1e-4, 1e-6)
BOUNDS = {"cg": (5, 9.5), "sipg": (5, 10), "ldg": (2, 5), "hdg": (1.1, 2.3), "rda": (0.15, 11)}
"""The effectivities' ranges. rda's is wide because its fit misses the kink: its error falls to first order, and its
estimator follows by one factor for the jump, which gives that order but not the constant (docs/methods/rda.md)."""
HALF = "x > 0.5"
MIDDLE = "max(abs(x - 0.5), abs(y - 0.5)) < 1/6"


def kink(method, contrast, exact="sin(2*pi*x)*sin(pi*y)/k", metal=HALF, n=12, degree=1, shape="rectangle"):
    """The diffusion k is `contrast` times as large in the metal, and its smaller value is 1.

    A wave that vanishes on the interface, divided by k, has a kink there and a continuous flux.
    """
    return dcp.Problem(
        parameters={"inner": max(contrast, 1), "outer": max(1 / contrast, 1)},
        definitions={"k": f"where({metal}, inner, outer)"},
        mesh={"shape": shape, "n": n},
        regions={"metal": metal},
        state={"diffusion": {"metal": "inner", "rest": "outer"}, "source": "auto"},
        control={"kind": "distributed"},
        cost={"target": "auto", "alpha": 1},
        exact={"state": exact, "adjoint": exact},
        method={"name": method, "degree": degree},
    )


def smooth(method, contrast):
    """No heat crosses the interface, and the better conductor holds nearly all of the error's energy."""
    return kink(method, contrast, "sin(pi*x)*sin(pi*y)")


def quadratic(method, contrast):
    return kink(method, contrast, degree=2)


def inclusion(method, contrast):
    return kink(method, contrast, "sin(3*pi*x)*sin(3*pi*y)/k", MIDDLE, n=24)


def box(method, contrast):
    return kink(method, contrast, "sin(2*pi*x)*sin(pi*y)*sin(pi*z)/k", n=6, shape="box")


def tensor(method, contrast):
    """The materials' principal axes differ. n·Kn is k on both sides."""
    metal, rest = [["inner", "inner/2"], ["inner/2", "2*inner"]], [["outer", "-outer/4"], ["-outer/4", "outer/2"]]
    return kink(method, contrast).replace({"state.diffusion": {"metal": metal, "rest": rest}})


def si_units(method, contrast):
    """A plate of 1 cm with temperatures of 50 K, whose poorer conductor has 0.03 W/(m K)."""
    exact = "1.5*sin(200*pi*x)*sin(100*pi*y)/k"
    conductivities = {"inner": 0.03 * max(contrast, 1), "outer": 0.03 * max(1 / contrast, 1)}
    problem = kink(method, contrast, exact, "x > 0.005")
    return problem.replace(conductivities | {"mesh.upper": 0.01, "cost.alpha": 1e-4, "exact.adjoint": f"1e-4*{exact}"})


def dirichlet_control(method, contrast):
    """The interface meets the controlled side."""
    return kink(method, contrast).replace(
        {"control.kind": "dirichlet", "control.region": "bottom", "cost.control_reference": "auto"}
    )


def energy_control(method, contrast):
    """The adjoint's flux vanishes on the boundary, so the control is its reference, 0."""
    return inclusion(method, contrast).replace(
        {
            "control.kind": "dirichlet",
            "cost.norm": "h1",
            "exact.control": 0,
            "exact.adjoint": "sin(3*pi*x)*sin(3*pi*y)*sin(pi*x)*sin(pi*y)/k",
        }
    )


def corner(method, contrast, degree=1):
    """One quadrant is of metal. The state is like r^λ at its corner, and λ falls to 2/3 as the contrast grows."""
    wave, slope = (math.cos, math.sin) if contrast > 1 else (math.sin, math.cos)

    def flux_jump(power):
        inside, outside = power * math.pi / 4, 3 * power * math.pi / 4
        return contrast * slope(inside) * wave(outside) + slope(outside) * wave(inside)

    power, name = brentq(flux_jump, 0.6, 1, xtol=1e-15), wave.__name__
    inside = f"{wave(3 * power * math.pi / 4) / wave(power * math.pi / 4)}*{name}({power}*atan2(y - x, x + y))"
    outside = f"{name}({power}*atan2(y - x, -x - y))"
    exact = f"(x^2 + y^2)^{power / 2}*where(min(x, y) > 0, {inside}, {outside})"
    return kink(method, contrast, exact, "min(x, y) > 0", n=4, degree=degree).replace(
        {"mesh.lower": -1, "boundary.rest.dirichlet": "auto", "exact.adjoint": 0}
    )


def one_material(method, k, convection=0, reaction=0, alpha=1):
    wave = "sin(pi*x)*sin(pi*y)"
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": 16},
        state={"diffusion": k, "convection": [convection, convection / 2], "reaction": reaction, "source": "auto"},
        control={"kind": "distributed"},
        cost={"target": "auto", "alpha": alpha},
        exact={"state": wave, "adjoint": wave},
        method={"name": method},
    )


def estimated(problem, **options):
    return dcp.solve(problem, estimate=True, **options).levels[-1]


def effectivities(label, problems):
    found = np.array([estimated(problem)["effectivity"] for problem in problems])
    print(f"\n{label}:", *(f"{value:.3g}" for value in found))
    return found


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", [kink, smooth, inclusion, quadratic, tensor, box, si_units])
def test_the_effectivity_is_bounded_over_the_contrast(problem, method):
    """rda's effectivity may vary more, as at the contrast 1 its error has another order than at the others."""
    found = effectivities(f"{problem.__name__}, {method}", [problem(method, contrast) for contrast in CONTRASTS])
    least, greatest = BOUNDS[method]
    assert least < found.min() <= found.max() < greatest
    assert found.max() < (8 if method == "rda" else 1.5) * found.min()


@pytest.mark.parametrize("method", METHODS)
def test_a_dirichlet_control_across_the_interface(method):
    """ldg and rda are not symmetric about the interface, so it matters which side conducts better."""
    problems = [dirichlet_control(method, contrast) for contrast in CONTRASTS]
    found = effectivities(f"dirichlet_control, {method}", problems)
    assert 1 < found.min() <= found.max() < 6


def test_the_energy_space_control():
    """Where the boundary conducts far better, the control's error there makes nearly all of the state's."""
    levels = [estimated(energy_control("cg", contrast)) for contrast in CONTRASTS]
    print("\nenergy_control, cg:", *(f"{level['effectivity']:.3g}" for level in levels))
    assert all(0.9 < level["effectivity"] < 6 for level in levels)
    for part in ("control_residual", "control_flux_jump", "control_boundary"):
        values = [level["estimator_parts"][part] for level in levels]
        assert max(values) < 1.3 * min(values)


@pytest.mark.parametrize("method", ["cg", "sipg", "ldg", "hdg"])
@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_the_poorer_conductor_is_not_charged_with_the_others_error(method, contrast):
    result = dcp.solve(smooth(method, contrast), estimate=True)
    fields = live_fields_of(result)
    domain = fields.solution.formulation.domain
    poorer = (domain.midpoints[:, 0] > 0.5) == (contrast < 1)
    indicators = sum(values for name, values in fields.squared_indicators.items() if name.startswith("state"))
    assert 1 < math.sqrt(indicators[poorer].sum() / fields.squared_errors["state_energy"][poorer].sum()) < 8


@pytest.mark.parametrize("contrast", [2, 10, 1e6])
def test_rda_tracks_its_first_order_error(contrast):
    coarse, fine = (estimated(kink("rda", contrast, n=n)) for n in (24, 96))
    assert coarse["errors"]["state_l2"] < 7 * fine["errors"]["state_l2"]
    assert fine["effectivity"] == pytest.approx(coarse["effectivity"], rel=0.15)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_the_optimal_rate_at_a_corner_of_the_interface(method, contrast):
    """rda's estimator stands for the error in L2, and the others' for that in the energy norm."""
    levels = dcp.adapt(corner(method, contrast), theta=0.5, max_cells=2000).levels
    later, (error, rate) = levels[len(levels) // 2 :], ("state_l2", 1) if method == "rda" else ("state_energy", 0.5)
    cells, errors = np.log([(level["cells"], level["errors"][error]) for level in later]).T
    slope, found = np.polyfit(cells, errors, 1)[0], [level["effectivity"] for level in later]
    print(f"\ncorner, {method}, {contrast:g}: slope {slope:.2f}, effectivity {min(found):.3g} to {max(found):.3g}")
    assert slope < -0.9 * rate
    assert 0.4 < min(found) <= max(found) < 4


def heated_interface(method, contrast):
    source = {"at": [0.5, 0.5], "strength": 1}
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 12, "diagonal": "crossed"},
        regions={"metal": HALF},
        state={"diffusion": {"metal": contrast, "rest": 1}, "point_sources": [source]},
        control={"kind": "distributed"},
        cost={"target": 0, "alpha": 1},
        method={"name": method},
    )
    return estimated(problem)["estimator_parts"]


def test_a_point_source_on_the_interface_heats_the_metal():
    """The state is like 1/{k}, and so its energy norm like the root of that."""
    uniform, jumping = (heated_interface("cg", contrast) for contrast in (1, 1e6))
    for part in ("state_points", "state_flux_jump"):
        assert jumping[part] == pytest.approx(uniform[part] / math.sqrt((1 + 1e6) / 2), rel=1e-2)


@pytest.mark.parametrize("method", ["cg", "rda"])
def test_three_ranks_give_the_same_parts(method):
    assert on_ranks(3, heated_interface, method, 1e3) == pytest.approx(
        heated_interface(method, 1e3), rel=1e-5, abs=1e-9
    )


@pytest.mark.parametrize("method", METHODS)
def test_small_diffusion_alone_changes_nothing(method):
    """With alpha = 1/k² and the adjoint over k, this is one problem in other units."""
    problems = [
        one_material(method, k, alpha=k**-2).replace({"exact.adjoint": f"{1 / k}*sin(pi*x)*sin(pi*y)"})
        for k in DIFFUSIONS
    ]
    found = effectivities(f"alpha = 1/k², {method}", problems)
    assert found.max() < 1.5 * found.min()


@pytest.mark.parametrize("method", METHODS)
def test_small_diffusion_magnifies_the_controls_error(method):
    """At a fixed alpha the state's residual is the control's error, and has the weight h/√k, or h̃²/k in rda."""
    found = effectivities(f"alpha = 1, {method}", [one_material(method, k) for k in DIFFUSIONS])
    level, h = estimated(one_material(method, 1e-6)), math.sqrt(2) / 16
    weight, equal_errors = ((h / 3) ** 2 / 1e-6, 3) if method == "rda" else (h / 1e-3, 1)
    assert level["estimator_parts"]["state_residual"] == pytest.approx(weight * level["errors"]["control_l2"], rel=0.01)
    assert found[-1] == pytest.approx(math.sqrt(2 / equal_errors) * weight, rel=0.03)
    assert found[:-1].max() < 9


@pytest.mark.parametrize(
    ("convection", "reaction", "greatest"),
    [
        (0, 1, {"cg": 6, "sipg": 6.5, "ldg": 110, "hdg": 1.3, "rda": 4}),
        (1, 1, {"cg": 60, "sipg": 70, "ldg": 6500, "hdg": 70, "rda": 2.5}),
        (1, 0, {"cg": 8000, "sipg": 11000, "ldg": 11000, "hdg": 11000, "rda": 2.5}),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_small_diffusion_beside_lower_order_terms(method, convection, reaction, greatest):
    """The estimators stay upper bounds. The energy norm does not see the error's derivative along the flow."""
    problems = [one_material(method, k, convection, reaction) for k in DIFFUSIONS]
    found = effectivities(f"convection {convection}, reaction {reaction}, {method}", problems)
    assert 1 < found.min() <= found.max() < greatest[method]
