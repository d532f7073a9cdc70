"""A user's own method: the manual's page word for word, registering a class, and plug-ins."""

import json
import re
import sys
import tomllib
from pathlib import Path
from unittest import mock

import pytest
from dcp.forms import CG, SIPG, Method, methods, registry
from ufl import avg, dot, jump

import dcp
from dcp import forms
from dcp.method_names import BUILT_IN, method_names
from dcp.problem.schema import METHOD_OPTIONS, MethodTable
from manufactured import manufactured
from support import run, run_dcp

PAGE = (Path(__file__).parents[2] / "docs/methods/own.md").read_text()
CLASS, PROBLEM, SCRIPT, PRINTED, PROJECT, COMMANDS = re.findall(r"^```\w+\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
ERRORS = ("state_l2", "state_h1_semi", "adjoint_l2", "adjoint_h1_semi", "control_l2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a folder with the page's files, and forget its methods afterwards."""
    (tmp_path / "cip.py").write_text(CLASS)
    (tmp_path / "flow.toml").write_text(PROBLEM)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with mock.patch.dict(registry.loaded()):
        yield tmp_path
    for module in ("cip", "faulty"):
        sys.modules.pop(module, None)


def install(package, entries):
    """Leave in the working directory what pip would of a package with these entry points."""
    (info := Path(f"{package.replace('-', '_')}-1.0.dist-info")).mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
    lines = [f"{name} = {value}" for name, value in entries.items()]
    (info / "entry_points.txt").write_text("\n".join(["[dcp.methods]", *lines]))
    return {"PYTHONPATH": str(Path.cwd())}


def install_cip():
    project = tomllib.loads(PROJECT)["project"]
    return install(project["name"], project["entry-points"]["dcp.methods"])


def cell(text=CLASS):
    exec(text, {"__name__": "__main__"})


def orders_on_the_page(start):
    row = next(line for line in PAGE.splitlines() if line.startswith(f"| {start} |"))
    return pytest.approx(list(map(float, re.findall(r"\d\.\d\d", row))), abs=0.011)


def orders(problem, levels):
    rates = dcp.study(problem, levels).levels[-1]["rates"]
    return [rates[name] for name in ERRORS]


def test_the_pages_script(capsys):
    cell(SCRIPT)
    assert capsys.readouterr().out == PRINTED


@pytest.mark.parametrize("kind", ["distributed", "Neumann", "Dirichlet"])
def test_the_example_has_the_pages_orders(kind):
    cell()
    assert orders(manufactured("cip", kind.lower(), n=16), 2) == orders_on_the_page(kind)


def test_a_method_that_is_not_adjoint_consistent_passes_check_and_fails_study():
    @dcp.register_method
    class IIPG(SIPG):
        name = "iipg"

        def penalized_diffusion(self, y, v):
            return super().penalized_diffusion(y, v) + dot(avg(self.L.flux(v)), jump(y, self.n)) * self.geometry.dS

    problem = dcp.load_problem("flow.toml", method="iipg")
    assert dcp.check(problem)["passed"]
    assert orders(problem.replace(n=32), 2) == orders_on_the_page("incomplete interior penalty")


def test_the_pages_commands_and_their_results_without_the_plug_in():
    environment = install_cip()
    for command in COMMANDS.splitlines():
        finished = run_dcp(*command.split()[1:], env=environment)
        assert (finished.returncode, finished.stderr) == (0, ""), command
    both = run_dcp("solve", "results/flow-2", "--json", "--no-output", ranks=2, env=environment)
    assert json.loads(both.stdout)["levels"][0]["cost"] == pytest.approx(
        dcp.load_result("results/flow-2").cost, rel=1e-8
    )

    Path("cip.py").unlink()
    Path("dcp_cip-1.0.dist-info").rename("uninstalled")
    study = dcp.load_result("results/flow")
    assert study.summary["method"] == "cip" and study.table().rows[-1]["cells"] == 2048
    assert study.plot("convergence", "orders.svg") and Path("orders.svg").exists()
    with pytest.raises(dcp.InputError, match=r'unknown method "cip".*The methods are: sipg, cg, hdg, ldg, rda'):
        dcp.load_problem("results/flow-2")
    assert "gamma" not in dcp.load_problem("results/flow-2", method="cg").to_toml()


def test_help_lists_plug_ins_without_importing_them():
    script = (
        "import sys; from dcp.cli.app import app; app(['solve', '--help'], standalone_mode=False); print(*sys.modules)"
    )
    words = run([sys.executable, "-c", script], env=install_cip()).stdout.split()
    assert "sipg, cg, hdg, ldg, rda, cip." in " ".join(words) and "result folder" in " ".join(words)
    assert not {"cip", "ufl", "dolfinx"} & set(words)


def test_a_cell_that_runs_again_changes_the_problems_already_made():
    cell()
    problem = dcp.load_problem("flow.toml", method="cip")
    first, other = dcp.solve(problem).cost, dcp.solve(problem.replace({"method.gamma": 0.01})).cost
    cell(CLASS.replace("gamma = 0.05", "gamma = 0.01"))
    assert dcp.solve(problem).cost == other != pytest.approx(first, rel=1e-6)


def test_options_are_keys_of_the_method_table():
    cell()
    problem = dcp.load_problem("flow.toml", {"method.Gamma": "1/100"}, method="cip")
    plain, stabilised = (dcp.solve(each).cost for each in (problem.replace(method="cg"), problem))
    swept = dcp.sweep(problem, {"method.gamma": [0, 0.01]})
    assert [level["cost"] for level in swept.levels] == pytest.approx([plain, stabilised], rel=1e-9)
    assert plain != pytest.approx(stabilised, rel=1e-6)
    for settings, message in [
        ({"method.gamma": [1]}, r"method\.gamma: "),
        ({"method.gama": 1}, 'Did you mean "gamma"'),
        ({"method.name": "cg"}, 'unknown key "gamma"'),
        ({"method.penalty": 1}, "not of cip"),
    ]:
        with pytest.raises(dcp.InputError, match=message):
            problem.replace(settings)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (object, {"name": "mine"}, "must be a subclass"),
        (CG, {}, "a name of its own"),
        (CG, {"name": "My method"}, "lower-case"),
        (CG, {"name": "sipg"}, "built-in"),
        (CG, {"name": "cip"}, r"taken by __main__\.CIP"),
        (Method, {"name": "mine"}, "must define blocks, dirichlet_weight, indicators, operator, source_weight"),
        (CG, {"name": "mine", "options": "gamma"}, "a tuple"),
        (CG, {"name": "mine", "options": ("gamma",)}, "needs a default"),
        *[
            (CG, {"name": "mine", "options": (key,)}, "cannot be an option")
            for key in sorted({"kappa", "upwind", *MethodTable.model_fields} - set(METHOD_OPTIONS))
        ],
    ],
)
def test_a_wrong_class_is_refused(base, members, message):
    cell()
    with pytest.raises(dcp.InputError, match=message):
        dcp.register_method(type("Mine", (base,), members))
    assert list(methods()) == [*BUILT_IN, "cip"]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import nonesuch", "ModuleNotFoundError: No module named 'nonesuch'"),
        ("class Mine(", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("", "has no attribute 'Mine'"),
        ("Mine = 1", "must be a subclass"),
        ("from dcp.forms import CG\nclass Mine(CG): name = 'other'", 'has the name "other"'),
    ],
)
def test_a_broken_plug_in_harms_no_other_method(source, cause):
    from dcp.cli import doctor

    Path("faulty.py").write_text(source)
    install("bad", {"mine": "faulty:Mine"})
    install_cip()
    for name in ("sipg", "cip"):
        assert name in repr(dcp.load_problem("flow.toml", method=name))
    message = rf'"mine" of bad \(faulty:Mine\) cannot be loaded: .*{cause}'
    with pytest.raises(dcp.InputError, match=message):
        dcp.load_problem("flow.toml", method="mine")
    with pytest.warns(dcp.DcpWarning, match=message):
        assert list(methods()) == [*BUILT_IN, "cip"]
    assert doctor.examine_plug_in("cip").ok and re.search(message, doctor.examine_plug_in("mine").cure)


def test_clashes_of_plug_ins():
    install_cip()
    install("rival", {"cip": "faulty:Mine", "cg": "cip:CIP"})
    install("damaged", {})
    Path("damaged-1.0.dist-info/entry_points.txt").write_text("[dcp.methods]\nno equals sign")
    assert method_names() == [*BUILT_IN, "cip"]
    with pytest.raises(dcp.InputError, match="Uninstall all but one"):
        dcp.load_problem("flow.toml", method="cip")
    with pytest.warns(dcp.DcpWarning) as caught:
        assert methods()["cg"] is CG
    assert 'the method "cg" of rival' in str(caught[0].message)


def test_a_registered_class_comes_before_a_plug_in():
    install_cip()
    assert methods()["cip"].__module__ == "cip"
    cell()
    assert methods()["cip"].__module__ == "__main__"


def test_the_page_names_all_that_is_public():
    assert tuple(methods()) == BUILT_IN
    assert [name for name in forms.__all__ if not hasattr(forms, name) or f"`{name}" not in PAGE] == []
