"""The expression parser: against NumPy, on pasted text, and at its limits."""

import math
import random

import numpy as np
import pytest
import ufl
from basix.ufl import element

from dcp import InputError
from dcp.problem.algebra import COORDINATES, to_numpy, to_ufl
from dcp.problem.expressions import Scope

X = ufl.SpatialCoordinate(ufl.Mesh(element("Lagrange", "tetrahedron", 1, shape=(3,))))
POINTS = np.random.default_rng(0).uniform(-1, 1, (4, 3))
ONE_ARGUMENT = {
    **{f"{name}({{}})": getattr(np, name) for name in ("sin", "cos", "atan", "tanh", "abs", "sign")},
    **{
        f"{name}(sin({{}})/2)": lambda a, name=name: getattr(np, name)(np.sin(a) / 2)
        for name in ("asin", "acos", "tan")
    },
    **{f"{name}(cos({{}}))": lambda a, name=name: getattr(np, name)(np.cos(a)) for name in ("exp", "sinh", "cosh")},
    "log(1 + {}^2)": lambda a: np.log(1 + a**2),
    "sqrt(1 + {}**2)": lambda a: np.sqrt(1 + a**2),
    "-{}^2": lambda a: -(a**2),
    "2^-cos({})^2": lambda a: 2.0 ** -(np.cos(a) ** 2),
    "{}^0": lambda a: a**0,
    "not {} > 0.3": lambda a: 1.0 * ~(a > 0.3),
}
TWO_ARGUMENTS = {
    "{} + {}": np.add,
    "1 - {} - {}": lambda a, b: 1 - a - b,
    "{} * {}": np.multiply,
    "{} / (2 + sin({})) / 3": lambda a, b: a / (2 + np.sin(b)) / 3,
    "(2 + sin({}))^cos({})": lambda a, b: (2 + np.sin(a)) ** np.cos(b),
    "atan2({}, 0.123 + {})": lambda a, b: np.atan2(a + 0.0, 0.123 + b),
    "hypot({}, {}, 1)": lambda a, b: np.sqrt(a**2 + b**2 + 1),
    "min({}, {})": np.minimum,
    "max({}, 0.1, {})": lambda a, b: np.maximum(np.maximum(a, b), 0.1),
    "clip({}, -0.5, abs({}))": lambda a, b: np.clip(a, -0.5, abs(b)),
    "-0.4 <= {} < 0.01 + {}": lambda a, b: 1.0 * ((a >= -0.4) & (a < 0.01 + b)),
    "{} > 0.2 and {} != 7": lambda a, b: 1.0 * ((a > 0.2) & (b != 7)),
    "{} >= 0.2 or {} == 7": lambda a, b: 1.0 * ((a >= 0.2) | (b == 7)),
    "where({} < 0.1, {}, 3)": lambda a, b: np.where(a < 0.1, b, 3.0),
}
LEAVES = {"x": POINTS[:, 0], "y": POINTS[:, 1], "x[2]": POINTS[:, 2], "pi": math.pi, "k": 1.5, "2.5e-1": 0.25}
LEAVES["d"] = 1.5 * POINTS[:, 2]


def random_expression(generator, depth):
    if not depth or generator.random() < 0.1:
        text = generator.choice(list(LEAVES))
        return text, np.broadcast_to(LEAVES[text], len(POINTS))
    template, function = generator.choice([*ONE_ARGUMENT.items(), *TWO_ARGUMENTS.items()])
    texts, values = zip(*(random_expression(generator, depth - 1) for _ in range(template.count("{}"))), strict=True)
    return f"({template.format(*texts)})", function(*values)


def value(text, x=0.5, **parameters):
    return float(to_numpy(Scope(parameters, {}).parse(text, COORDINATES), {"x": np.float64(x)}))


@pytest.mark.quick
def test_random_expressions_agree_with_numpy():
    generator, scope = random.Random(1), Scope({"k": "3/2"}, {"d": "k*z"})
    for _ in range(400):
        text, expected = random_expression(generator, 3)
        node = scope.parse(text, COORDINATES)
        assert to_numpy(node, dict(zip(COORDINATES, POINTS.T, strict=True))) + 0 * expected == pytest.approx(expected)
        form = ufl.as_ufl(to_ufl(node, dict(zip(COORDINATES, X, strict=True)), ufl.as_ufl))
        assert [form(tuple(point)) for point in POINTS] == pytest.approx(expected), text


def test_random_text_gives_a_tree_or_an_input_error():
    generator = random.Random(2)
    words = [*"xy01k()()[],.+-*/^<=%@~:'\\²−é\0 ", "nx", "state", "pi", "2.5", "1e400", "1j", "=="]
    words += ["sin(", "where(", "max(", " and ", " not ", " if ", "lambda", "True", "None", "\ud800", "\n"]
    outcomes = set()
    for _ in range(5000):
        try:
            Scope({"k": 2}, {}).parse("".join(generator.choices(words, k=generator.randint(0, 6))), COORDINATES)
            outcomes.add("tree")
        except InputError:
            outcomes.add("error")
    assert outcomes == {"tree", "error"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("−x", -0.5),
        ("2×π·x", math.pi),
        ("1e−3 ÷ x", 2e-3),
        ("3*x² + x⁴", 0.8125),
        ("10⁻³", 1e-3),
        ("x ≤ 0.5", 1),
        ("\xa0x\u200b +\n 1", 1.5),
        ("2^3^2", 512),
        ("+".join(["x"] * 1000), 500),
        ("where(0, 1/0, 4)", 4),
    ],
    ids=lambda entry: str(entry)[:20],
)
@pytest.mark.quick
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.quick
def test_nested_abs_in_ufl():
    node = Scope({}, {"a": "abs(x)"}).parse("abs(a^1) + abs(a)", COORDINATES)
    assert to_ufl(node, {"x": X[0]}, ufl.as_ufl)((-2, 0, 0)) == 4


def test_names_that_python_folds():
    assert value("µ*μ*ϵ", **{"µ": 2, "ϵ": 3}) == 12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", "Write products with"),
        ("2π", "Write products with"),
        ("2(x + 1)", "Write products with"),
        ("x(1 - x)", "Write products with"),
        ("x = 1", "Compare with =="),
        ("x > 0 && x < 1", "Write and, or, not"),
        ("0,5", "decimals with a point"),
        ("Sin(x)", 'Did you mean "sin"'),
        ("ln(x)", '"log"'),
        ("e^x", "exp"),
        ("PI", 'Did you mean "pi"'),
        ("atan2(x)", "takes 2 arguments, not 1"),
        ("nx", "only on the boundary"),
        ("1/0", "not a finite number"),
        ("(-1)^0.5", "not a finite number"),
        ("9^9^9^9", "not a finite number"),
        ("9" * 400, "not a finite number"),
        ("x+" * 5000 + "x", "the limit is 10,000"),
        ("sin(" * 60 + "x" + ")" * 60, "limit of 50"),
        ("(" * 500 + "x" + ")" * 500, "limit of 50"),
        ("-" * 9000 + "x", "limit of 50"),
        ("x^" * 4000 + "x", "limit of 50"),
    ],
    ids=lambda entry: entry[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


@pytest.mark.parametrize(
    "code",
    ["open({!r}, 'w')", "__import__('pathlib').Path({!r}).touch()", "(lambda: open({!r}, 'w'))()", "f'{{open({!r})}}'"],
)
@pytest.mark.quick
def test_code_does_not_run(code, tmp_path):
    with pytest.raises(InputError):
        value(code.format(str(tmp_path / "made")))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"a": "b", "b": "c + 1", "c": "b"}, "circular: b → c → b"),
        ({"a": "b", "b": "oops"}, '^definitions.b: unknown name "oops"'),
        ({"a0": "x"} | {f"a{i + 1}": f"a{i}*a{i}" for i in range(100)}, "10,000 terms"),
        ({"a0": 2} | {f"a{i + 1}": f"a{i}*a{i}" for i in range(100)}, "not a finite number"),
        ({f"a{i}": f"a{i + 1}" for i in range(5000)} | {"a5000": "x"}, "limit of 50"),
        ({"sin": 1}, "fixed meaning"),
        ({"lambda": 1}, "no keyword"),
    ],
)
def test_faulty_definitions(definitions, message):
    with pytest.raises(InputError, match=message):
        Scope({}, definitions)
