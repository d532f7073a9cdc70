"""[functions]: tables and files, their values in each arithmetic, and their use in a solve."""

import warnings

import numpy as np
import openpyxl
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.interpolate import PchipInterpolator
from scipy.special import erf, erfc

import dcp
from dcp.assembly.compile_cache import Constant, compile_expression, seconds_compiling
from dcp.discretize.formulation import Formulation
from dcp.mesh.build import build_domain
from dcp.problem.algebra import to_numpy, to_ufl
from dcp.problem.expressions import Scope
from support import on_ranks

CP = [[293, 440], [473, 530], [673, 606], [873, 760], [973, 900], [1073, 750], [1173, 650], [1473, 650]]
K = [[293, 53.3], [473, 47.3], [673, 40.7]]


def in_a_kernel(text, x, functions=None, order=0):
    """Return a formula's values at points of a line as compiled code gives them, and its derivatives up to an order."""
    line = mesh.create_unit_interval(MPI.COMM_SELF, len(x))
    argument = fem.Function(fem.functionspace(line, ("DG", 0)))
    argument.x.array[argument.function_space.dofmap.list[:, 0]] = x
    variable = ufl.variable(argument)
    tree = Scope({}, {}, functions=functions).parse(text, ["x"])
    values = [to_ufl(tree, {"x": variable}, lambda number: Constant(line, number))]
    for _ in range(order):
        values.append(ufl.diff(values[-1], variable))
    compiled = compile_expression(MPI.COMM_SELF, ufl.as_vector(values), np.array([[0.5]]))
    return compiled.eval(line, np.arange(len(x), dtype=np.int32)).reshape(len(x), -1).T


def test_a_table_is_scipys_monotone_cubic_and_holds_its_ends():
    knots, values = np.array(CP, dtype=float).T
    reference = PchipInterpolator(knots, values)
    x = np.concatenate([knots, np.linspace(100, 1700, 57)])
    inside = np.clip(x, knots[0], knots[-1])
    tree = Scope({}, {}, functions={"cp": CP}).parse("cp(x)", ["x"])
    assert to_numpy(tree, {"x": x}) == pytest.approx(reference(inside), rel=1e-14)
    assert np.isnan(to_numpy(tree, {"x": np.nan}))
    for order, found in enumerate(in_a_kernel("cp(x)", x, {"cp": CP}, order=2)):
        expected = reference(inside, order) * ((x == inside) | (order == 0))
        assert found == pytest.approx(expected, rel=1e-12, abs=1e-14)


def test_straight_lines_through_many_rows():
    knots = np.sort(np.random.default_rng(0).random(300))
    functions = {"f": {"table": np.column_stack([knots, np.sin(9 * knots)]).tolist(), "interpolation": "Linear"}}
    x = np.linspace(-0.1, 1.1, 500)
    assert in_a_kernel("f(x)", x, functions)[0] == pytest.approx(np.interp(x, knots, np.sin(9 * knots)), abs=1e-13)


def test_floor_and_its_kin_in_a_kernel():
    whole = np.array([-3.0, -1, 0, 1, 2, 7, 2**40, -(2**45)])
    x = np.concatenate([whole, np.nextafter(whole, -np.inf), whole + 0.5, whole + 0.25, [1e-300, 1e20, -1e20]])
    value, slope = in_a_kernel("floor(x)", x, order=1)
    assert np.array_equal(value, np.floor(x))
    assert not slope.any()
    assert np.array_equal(in_a_kernel("ceil(x)", x)[0], np.ceil(x))
    x = np.linspace(-7, 7, 57)
    value, slope = in_a_kernel("x % 1.5 + 10*mod(x, -2)", x, order=1)
    assert np.array_equal(value, x % 1.5 + 10 * (x % -2))
    assert np.all(slope == 11)


def test_error_functions_in_a_kernel_are_accurate_in_the_tail():
    x = np.linspace(-4, 25, 117)
    assert in_a_kernel("erf(x)", x)[0] == pytest.approx(erf(x), rel=1e-14, abs=0)
    value, slope = in_a_kernel("erfc(x)", x, order=1)
    assert value == pytest.approx(erfc(x), rel=1e-11, abs=0)
    assert slope == pytest.approx(-2 / np.sqrt(np.pi) * np.exp(-(x**2)), rel=1e-10, abs=0)


@pytest.mark.quick
def test_numbers_are_folded_and_names_keep_their_meaning():
    scope = Scope(
        {"top": 60, "cold": "k(293)", "floor": 2.5, "mod": 4},
        {"erf": "k(573) + floor(floor)"},
        functions={"k": {"table": [[293, "top"], [693, "top/3"]], "interpolation": "linear"}},
    )
    assert scope.number("cold") == 60
    assert scope.number("erf + erf(0)") == pytest.approx(34)
    assert scope.number("mod(-1, mod) + 7 % mod + ceil(floor) + erfc(0)") == 10


@pytest.mark.quick
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([[1, 2]], "at least two rows"),
        ([[1, 2], [3, 4], [2, 5]], "must rise, but row 3 has 2 after 3"),
        ([[1, 2], [1, 4]], "row 1 and row 2 both have the argument 1"),
        ([[1, 2], [2, "hot"]], 'row 2: unknown name "hot"'),
        ([[1, 2], [2, True]], "row 2: expected a number"),
        ([[1, 2], [2, float("nan")]], "row 2: this is not a finite number"),
        ([[1, 2, 3], [4, 5, 6]], "a row is an argument and its value"),
        ([[0, 0], [1e-300, 1e300], [1, 0]], "overflow"),
        ([[1, 2], [2, "k(1)"]], "circular"),
        ("2*state", r"belongs in \[definitions\]"),
        ({"table": K, "interpolation": "spline"}, 'or "linear"; not "spline"'),
        ({"tabel": K}, 'Did you mean "table"'),
        ({"file": "none.csv"}, "no such file"),
        ({"file": "a.csv", "colum": "k"}, 'Did you mean "column"'),
    ],
)
def test_a_bad_table_is_refused(source, message):
    with pytest.raises(dcp.InputError, match=f"functions.k: .*{message}"):
        Scope({}, {}, functions={"k": source})


@pytest.mark.quick
def test_a_bad_name_or_call_is_refused():
    for text, message in [("2*k", "is a function"), ("k(1, 2)", "takes 1 argument"), ("kk(1)", 'mean "k"')]:
        with pytest.raises(dcp.InputError, match=message):
            Scope({}, {}, functions={"k": K}).parse(text)
    for name, message in [("sin", "fixed meaning"), ("erf", "fixed meaning"), ("p", "taken")]:
        with pytest.raises(dcp.InputError, match=message):
            Scope({"p": 1}, {}, functions={name: K})


def read(folder, file="steel.csv", **keys):
    function = Scope({}, {}, functions={"k": {"file": file, **keys}}, folder=folder).parse("k(x)", ["x"]).function
    return [list(row) for row in zip(function.knots, function.values, strict=True)]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("T,k\n293,53.3\n473,47.3\n673,40.7", "utf-8"),
        ("T,k\n673,40.7\n473,47.3\n293,53.3\n", "utf-8-sig"),
        ("Stahl, k über T\r\n\r\nk [W/(m K)];T [K]\r\n53,3;293\r\n47,3;473\r\n40,7;673\r\n;\r\n", "utf-16"),
        ("T\tcp\tk\nK\tJ/kgK\tW/mK\n293\t1\t53.3\n300\t2\t\n473\t3\t47.3\n673\t4\t40.7\nSource: a handbook\n", "utf-8"),
        ("# steel\n# T (K)   k (W/m/K)\n  293   53.3\n  473   47.3\n  673   4.07e1\n", "utf-8"),
        ('"grade","T","k"\n"S235","293","53,3"\n"S235","473","47,3"\n"S235","673","40,7"\n', "utf-8"),
        ("density,7850\nmelts,1700,1750\n\nT,k\n293,53.3\n473,47.3\n673,40.7", "utf-8"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "steel.csv").write_bytes(text.encode(encoding))
    assert read(tmp_path, column="k", of="T") == K


def test_a_workbook_and_columns_without_names(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the steel"])
    sheet = book.create_sheet("data")
    for row in [["Carbon steel"], [], ["T", "k"], *K]:
        sheet.append(row)
    book.save(tmp_path / "steel.xlsx")
    assert read(tmp_path, "steel.xlsx", column="k", of="T") == K
    assert read(tmp_path, "steel.xlsx", sheet="data") == K
    assert read(tmp_path, "steel.xlsx", of="T") == K


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("T,k\n1,2\n3,4\n", {"column": "cp", "of": "T"}, 'no column "cp".*columns are: T, k'),
        ("T,k,cp\n1,2,3\n3,4,5\n", {"column": "k"}, "Name the two to read"),
        ("T,k\n1,2\n3,4\n", {"column": "k", "of": "k"}, "both name"),
        ("1,2\n3,4\n5,6\n", {}, "no titles"),
        ("", {}, "no titles"),
        ("T,k\n1,2\n3,4\n2,5\n", {}, "line 4 has 2 after 3"),
        ("T,k\n1,2\n3,hot\n4,5\n", {}, "line 3"),
        ("T,k\n1,2\n", {}, "at least two rows"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, keys, message):
    (tmp_path / "steel.csv").write_text(text)
    with pytest.raises(dcp.InputError, match=f"functions.k: steel.csv: .*{message}"):
        read(tmp_path, **keys)


def rod(functions, **tables):
    tables = {
        "boundary": {"left": {"dirichlet": 0}},
        "control": {"kind": "distributed"},
        "cost": {"target": 1, "alpha": 1e-2},
        "method": {"name": "cg"},
        **tables,
    }
    return dcp.Problem({"shape": "interval", "n": 8}, functions=functions, **tables)


def test_a_changed_table_gives_new_matrices_and_compiles_nothing():
    problem = rod({"k": [[0, 1], [1, "top"]]}, parameters={"top": 2}, state={"diffusion": "k(x)"})
    dcp.solve(problem)
    compiled = seconds_compiling()
    swept = dcp.sweep(problem, {"top": [2, 5]})
    assert seconds_compiling() == compiled
    assert not swept.levels[1]["solver"]["reused_matrices"]
    by_formula = dcp.solve(problem.replace({"state.diffusion": "1 + 4*x"}))
    assert swept.levels[1]["cost"] == pytest.approx(by_formula.cost, rel=1e-10)
    bent = problem.replace({"functions.k": [[0, 1], [0.5, 3], [1, 3]], "functions.k.interpolation": "linear"})
    by_formula = dcp.solve(problem.replace({"state.diffusion": "min(1 + 4*x, 3)"}))
    assert dcp.solve(bent).cost == pytest.approx(by_formula.cost, rel=1e-10)


def test_a_saved_problem_finds_its_file(tmp_path):
    (tmp_path / "k.csv").write_text("x,k\n0,1\n1,2\n")
    result = dcp.solve(rod({"file": {"file": tmp_path / "k.csv"}}, state={"diffusion": "file(x)"}))
    result.save(tmp_path / "saved")
    assert "../k.csv" in (tmp_path / "saved" / "problem.toml").read_text()
    assert dcp.solve(dcp.load_problem(tmp_path / "saved")).cost == pytest.approx(result.cost, rel=1e-12)


def test_a_function_of_time_stays_out_of_the_forms_and_has_its_derivative():
    times = np.linspace(0, 2, 2001)
    problem = rod(
        {"oven": np.column_stack([times, np.sin(3 * times)])},
        time={"end": 1, "steps": 8},
        state={"source": "auto", "initial": "auto"},
        cost={"target": "auto", "alpha": 1},
        exact={"state": "oven(2*t)*x*(2 - x)", "adjoint": 0},
        method={"name": "cg", "degree": 2},
    )
    source = Formulation(problem, build_domain(problem)).data.source
    assert len(ufl.algorithms.extract_type(source, ufl.Constant)) < 20
    by_formula = dcp.solve(problem.replace({"exact.state": "sin(6*t)*x*(2 - x)"}))
    assert dcp.solve(problem).errors["state_l2"] == pytest.approx(by_formula.errors["state_l2"], rel=1e-3)


def test_a_duty_cycle_delivers_its_energy():
    for degree in (0, 1):
        problem = rod(
            {},
            time={"end": 0.9, "steps": 9, "degree": degree},
            boundary={"left": {"neumann": "where(t % 0.3 < 0.1, 10, 0) + floor(t/0.3)"}, "right": {"neumann": 0}},
            state={"diffusion": 1e7},
        )
        result = dcp.simulate(problem)
        assert result.levels[0]["state"]["max"] == pytest.approx(3 + 0.9, rel=1e-5)
        assert not result.warnings


def table_warnings(tables):
    with warnings.catch_warnings(action="ignore"):
        result = dcp.simulate(rod({"f": [[0, 0], [1, 0]]}, **tables))
    return [each for each in result.warnings if each.startswith("functions.f")]


HELD = {"left": {"dirichlet": 3}, "right": {"dirichlet": 0}}


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"state": {"nonlinearity": "f(state)"}, "boundary": HELD}, "up to 3,"),
        ({"state": {"nonlinearity": "where(state < 1, f(state), 0)"}, "boundary": HELD}, None),
        ({"boundary": {"left": {"neumann": "f(x)"}, "right": {"dirichlet": "f(1.03*x) + f(x - 1)"}}}, None),
        ({"state": {"source": "f(4*x - 2)"}}, "down to -2 and up to 2,"),
        ({"state": {"source": "f(t)"}, "time": {"end": 2, "steps": 2, "degree": 0}}, "up to 2,"),
        ({"cost": {"target": 0, "alpha": 1, "control_term": "f(control - 1)"}}, "down to -1,"),
    ],
)
def test_an_argument_well_past_the_table_gets_a_warning(tables, expected):
    found = table_warnings(tables)
    assert [expected in each for each in found] == ([True] if expected else [])


def test_the_warning_is_the_same_on_several_ranks():
    tables = {"boundary": {"left": {"dirichlet": 3}, "right": {"nonlinearity": "f(state)"}}}
    (warning,) = table_warnings(tables)
    assert on_ranks(3, table_warnings, tables) == [warning]
