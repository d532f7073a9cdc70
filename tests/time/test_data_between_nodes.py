"""Data that change between the nodes in time: they arrive, or a warning says that they do not."""

import numpy as np
import pytest

import dcp
from dcp.binding.curve_loads import delivering_values
from dcp.measured.curves import Curve
from dcp.time_stepping.time_grid import TimeGrid
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")


def wall(end=3600, steps=60, degree=1, **settings):
    """Return an insulated steel wall of 1 cm at 300 K."""
    return dcp.Problem(
        mesh={"shape": "interval", "upper": 0.01, "n": 20},
        time={"end": end, "steps": steps, "degree": degree},
        state={"capacity": 3.9e6, "diffusion": 15, "initial": 300},
        boundary={"left": {"neumann": 0}, "right": {"neumann": 0}},
        control={"kind": "distributed", "space": "constant"},
        cost={"target": 300, "alpha": 1},
    ).replace(settings)


def saved(path, times, values):
    path.write_text("time,q\n" + "".join(f"{float(t)!r},{float(q)!r}\n" for t, q in zip(times, values, strict=True)))
    return {"file": str(path)}


def told(result, word):
    return [each for each in result.summary["warnings"] if word in each]


@pytest.mark.parametrize(
    ("flux", "seconds"),
    [
        ("where(t <= 0.03, 1e6, 0)", 0.03),
        ("where(t < 0.03, 1e6, 0)", 0.03),
        ("1e6*(t >= 0.07)", 0.03),
        ("1e6*(0.03 < t < 0.06)", 0.03),
        ("5e5*(1 + sign(0.03 - t))", 0.03),
        ("1e6*(t < 0.1)", 0.1),
    ],
)
@pytest.mark.parametrize("degree", [0, 1])
def test_a_jump_on_a_step_s_end_loses_nothing(flux, seconds, degree):
    result = dcp.simulate(wall(0.1, 10, degree, **{"boundary.left.neumann": flux}))
    assert result.levels[0]["flows"]["left"] == pytest.approx(1e6 * seconds, rel=1e-9)
    assert told(result, "resolve") == []


def inflow(log, degree):
    return dcp.simulate(wall(degree=degree, **{"boundary.left.neumann": log})).levels[0]["flows"]["left"]


@pytest.mark.parametrize("degree", [0, 1])
def test_a_heater_logged_each_second_delivers_its_energy(tmp_path, degree):
    times = np.arange(3601)
    log = saved(tmp_path / "heater.csv", times, 2000 * (times % 60 < 15))
    assert inflow(log, degree) == pytest.approx(1.8e6, rel=1e-12)
    as_a_source = dcp.simulate(wall(degree=degree, **{"state.source": log}))
    as_a_control = dcp.simulate(wall(degree=degree), {"control": log})
    for result in (as_a_source, as_a_control):
        assert result.levels[0]["balance"]["stored"] == pytest.approx(1.8e4, rel=1e-6)
    if degree:
        assert on_ranks(2, inflow, log, degree) == pytest.approx(1.8e6, rel=1e-12)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.quick
def test_any_curve_s_integral_arrives_step_by_step(seed):
    random = np.random.default_rng(seed)
    end = 10 ** random.uniform(-3, 5)
    breaks = end * np.sort(random.uniform(0.01, 0.99, seed % 3))
    grid = TimeGrid(end, random.integers(1, 30, len(breaks) + 1), seed % 2, breaks)
    times = grid.end * np.sort(np.append(random.uniform(-0.2, 1.2, random.integers(2, 200)), 0.51))
    curve = Curve("", times, 295 + random.exponential(size=len(times)) ** 3)
    values = delivering_values(curve, grid)
    knots = np.union1d(grid.edges, times)
    heights = np.interp(knots, times, curve.values)
    so_far = np.interp(grid.edges, knots, np.cumsum([0, *np.diff(knots) * (heights[1:] + heights[:-1]) / 2]))
    assert (grid.weights * values).reshape(grid.steps, -1).sum(axis=1) == pytest.approx(np.diff(so_far), rel=1e-10)
    assert curve.values.min() - 1e-10 <= values.min() <= values.max() <= curve.values.max() + 1e-10


def test_a_smooth_curve_keeps_the_second_order():
    times = np.linspace(0, 1, 20001)
    curve, errors = Curve("", times, np.exp(times)), []
    for steps in (10, 20):
        grid = TimeGrid(1, steps, 1)
        errors.append(np.abs(delivering_values(curve, grid) - np.exp(grid.times)).max())
    assert np.log2(errors[0] / errors[1]) > 1.9


@pytest.mark.parametrize("degree", [0, 1])
def test_a_curve_that_the_nodes_describe_keeps_its_values(degree):
    grid = TimeGrid(8, 4, degree)
    ramp = Curve("", np.arange(9.0), np.minimum(np.arange(9.0), 4))
    assert delivering_values(ramp, grid) == pytest.approx(np.minimum(grid.times, 4), rel=1e-14)
    frames = np.union1d(grid.times, [0, 8])
    assert delivering_values(Curve("", frames, np.sin(frames)), grid) == pytest.approx(np.sin(grid.times), rel=1e-14)


@pytest.mark.parametrize(
    ("key", "formula", "degree", "words"),
    [
        ("boundary.left.neumann", "2000*(100 < t < 101)", 1, "near t = 90, and what arrives is off by about 100%"),
        (
            "boundary.left.neumann",
            "2000*exp(-((t - 1000)/1e-3)^2)",
            0,
            "near t = 990, and what arrives is off by about 100%",
        ),
        ("boundary.left.neumann", "2000*(t < 330)", 0, "what arrives is off by about 9%"),
        ("boundary.left.neumann", "2000*exp(-t/20)", 0, "what arrives is off by about 84%"),
        ("boundary.left.neumann", "2000*(sin(2*pi*t/60) > 0.99)", 1, "what arrives is off by about 100%"),
        ("state.source", "1e6*x*(100 < t < 101)", 1, "what arrives is off by about 100%"),
        ("cost.target", "300 + 50*(100 < t < 101)", 1, "about 100% of its variation is lost"),
    ],
)
def test_a_formula_that_the_steps_miss_is_named(key, formula, degree, words):
    (warning,) = told(dcp.simulate(wall(degree=degree, **{key: formula})), "resolve")
    assert warning.startswith(f"{key}: the time steps do not resolve")
    assert words in warning


def test_a_narrow_spot_during_a_brief_pulse_is_named():
    source = "1e12*(abs(x - 0.00333) < 1e-7 and 100 < t < 101)"
    assert told(dcp.simulate(wall(**{"state.source": source})), "state.source: the mesh does not resolve")


@pytest.mark.parametrize("formula", ["t", "2000*sin(t/300)", "2000*min(t/500, 1)", "1e3*exp(-((x - t/3.6e5)/2e-3)^2)"])
@pytest.mark.parametrize("degree", [0, 1])
def test_a_formula_that_the_steps_follow_gets_no_warning(formula, degree):
    assert told(dcp.simulate(wall(degree=degree, **{"state.source": formula})), "resolve") == []


@pytest.mark.parametrize(
    ("times", "readings", "words"),
    [
        (np.arange(3601), lambda t: 300 + 50 * (np.abs(t - 1000) < 1), "are dropped, .* up to 50 .* at t = 1000"),
        (np.arange(0, 3601, 600), lambda t: 400 - 100 * np.exp(-t / 500), "no reading between t = 0 and 600"),
        (np.array([0, 3600]), lambda t: 300 + t / 36, "which is 60 steps"),
        (np.arange(3601), lambda t: 400 - 100 * np.exp(-t / 500), None),
        (np.arange(0, 3601, 60), lambda t: 400 - 100 * np.exp(-t / 500), None),
        (np.arange(0, 3601, 300), lambda t: 300 + t / 36, None),
    ],
)
def test_readings_that_do_not_suit_the_steps_are_named(tmp_path, times, readings, words):
    log = saved(tmp_path / "log.csv", times, readings(times))
    problem = wall(**{"observations.tc": {"points": [[0.005]], "target": log}})
    if words is None:
        assert dcp.simulate(problem).summary["warnings"] == []
    else:
        with pytest.warns(dcp.DcpWarning, match=f"observations.tc: .*{words}"):
            dcp.simulate(problem)


def test_a_region_s_target_may_be_a_recipe_but_must_not_be_dropped(tmp_path):
    recipe = saved(tmp_path / "recipe.csv", [0, 1200, 3600], [300, 400, 400])
    assert dcp.simulate(wall(**{"cost.target": recipe})).summary["warnings"] == []
    spike = saved(tmp_path / "spike.csv", [0, 999, 1000, 1001, 3600], [300, 300, 400, 300, 300])
    assert told(dcp.simulate(wall(**{"cost.target": spike})), "cost.target: the readings between")


def test_a_given_control_that_the_steps_miss_is_named():
    result = dcp.simulate(wall(), {"control": "1e6*(100 < t < 101)"})
    assert told(result, 'the control "control": the time steps do not resolve')


@pytest.mark.parametrize("condition", ["t < 0.03", "t <= 0.03"])
def test_a_sensor_s_weight_may_jump_on_a_step_s_end(condition):
    sensor = {"points": [[0.005]], "target": 302, "weight": condition}
    assert dcp.simulate(wall(0.1, 10, 0, **{"observations.tc": sensor})).cost == pytest.approx(0.03 * 2**2 / 2)


def test_logs_that_begin_at_different_moments_are_named(tmp_path):
    for name, minute in (("heater", 0), ("sensor", 5)):
        rows = "".join(f"2025-03-04 {hour}:0{minute}:00,300\n" for hour in (12, 13, 14))
        (tmp_path / f"{name}.csv").write_text(f"Time,value\n{rows}")

    def warnings(**start):
        heater, sensor = ({"file": str(tmp_path / f"{name}.csv"), **start} for name in ("heater", "sensor"))
        settings = {"state.source": heater, "observations.tc": {"points": [[0.005]], "target": sensor}}
        return told(dcp.simulate(wall(**settings)), "first row")

    assert '"2025-03-04 12:00:00" in one and "2025-03-04 12:05:00" in another' in warnings()[0]
    assert warnings(start="2025-03-04 12:05:00") == []


def test_a_result_s_control_on_longer_steps():
    pulses = {"control": "1e5*(120 < t < 180)"}
    replayed = dcp.simulate(wall(steps=2), dcp.simulate(wall(), pulses))
    assert replayed.levels[0]["balance"]["sources"] == pytest.approx(1e5 * 60 * 0.01, rel=1e-10)
    field = {"control.space": None}
    assert told(dcp.simulate(wall(steps=2, **field), dcp.simulate(wall(**field), pulses)), "shorter time steps")
