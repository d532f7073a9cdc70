"""Problem files: as people save them, with mistakes, and at random."""

import codecs
import datetime
import math
import random
import re
import tomllib
import warnings

import pytest

import dcp
from dcp.problem.algebra import Number
from dcp.problem.catalog import built_in_files
from dcp.problem.model import spec_of
from dcp.problem.reader import standalone_text
from dcp.problem.settings import Settings
from dcp.problem.validation import schema_of_table
from plate import PLATE
from support import TESTS

KEYS = [
    f"{section}{'.left' * (section in ('boundary', 'controls', 'observations'))}.{key}"
    for section in Settings.model_fields
    if (table := schema_of_table(Settings, section))
    for key in table.model_fields
]


@pytest.fixture
def load(tmp_path):
    def load(content, *settings):
        (tmp_path / "plate.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return dcp.load_problem(tmp_path / "plate.toml", *settings)

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(PLATE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        2 * codecs.BOM_UTF8 + PLATE.encode(),
        PLATE.replace("\n", "\r\n"),
        PLATE.replace("\n", "\r"),
        PLATE.replace("[cost]", "[Cost]").replace("alpha", "ALPHA").replace("distributed", "Distributed"),
        PLATE.replace("-", "−").replace(" = ", "\xa0= "),
    ],
    ids=range(10),
)
def test_files_as_people_save_them(load, content):
    assert spec_of(load(content)).settings == spec_of(load(PLATE)).settings


@pytest.mark.quick
def test_a_code_page_is_read_with_a_warning(load):
    with pytest.warns(dcp.DcpWarning, match="Windows-1252"):
        assert load(PLATE.encode("cp1252")).title == "Wärme"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[cost]", "[costs]", 'unknown key "costs". Did you mean "cost"?'),
        ("diffusion", "difusion", 'state: unknown key "difusion". Did you mean "diffusion"?'),
        ('"eps"', '"esp"', 'state.diffusion: unknown name "esp". Did you mean "eps"?'),
        ('"cg"', '"spig"', 'Did you mean "sipg"?'),
        ("rectangle", "rectangel", 'Did you mean "rectangle"?'),
        ("alpha = 1e-2", "", "cost.alpha: this is required"),
        ("1e-2", "0", "cost.alpha: must be greater than 0"),
        ("1e-2", "nan", "cost.alpha: this is not a finite number"),
        ("1e-2", '"x"', "must be a number, not a field"),
        ("1e-2", "0,01", "Write decimals with a point"),
        ("1e-2", ".01", "a digit on each side"),
        ("1e-2", "1\nAlpha = 2", "given twice"),
        ("n = 4", "n = 4.5", "mesh.n: must be a whole number"),
        ("n = 4", "n = [4, 4, 4]", "3 entries, but the shape is 2D"),
        ('"eps"', "“eps”", "straight quotes"),
        ('"eps"', "eps", "in quotes"),
        ('"eps"', '"k.csv"', '{ file = "k.csv" }'),
        ('"eps"', '{ file = "data\\table.csv" }', "with / in place of"),
        ('"1 + 2*x - y"', '"auto"', "needs an [exact] table"),
        ('"cg"', '"cg"\npenalty = 3', "not of cg"),
        ('"cg"', '"cg"\ninterpolate_reference = True', "lower case"),
        ('"Wärme"', "0x" + "f" * 5000, "more than 300 digits"),
        ('"eps"', "[" * 5000 + "]" * 5000, "limit of 12"),
        ("diffusion", "diffusion" + ".a" * 50, "limit of 12"),
        ("diffusion", "diffusion" + ".a" * 400_000, "limit of 12"),
        ("[mesh]", "#" * 1_000_000 + "\n[mesh]", "above the limit of 1 MB"),
        ("[mesh]", "\0[mesh]", "not text"),
    ],
    ids=lambda entry: ascii(entry[:20]),
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(dcp.InputError, match=f"plate.toml: .*{re.escape(message)}"):
        load(PLATE.replace(old, new))


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "python"}, {"pc_python_type": "mine.Pc"}, {"ksp_view": ":log.txt"}, {"ksp_view_mat": "binary"}],
)
def test_petsc_options_neither_load_code_nor_write_files(load, options):
    with pytest.raises(dcp.InputError, match="PETSC_OPTIONS"):
        load(PLATE, {"solver.petsc": options})


@pytest.mark.quick
def test_ordinary_petsc_options_pass(load):
    options = {"-pc_type": "gamg", "outer_ksp_monitor": True, "ksp_rtol": 1e-9, "pc_gamg_threshold": "0.1,0.2"}
    assert spec_of(load(PLATE, {"solver.petsc": options})).settings.solver.petsc == options | {"outer_ksp_monitor": ""}


@pytest.mark.quick
def test_what_is_no_problem_file(tmp_path):
    with pytest.raises(dcp.InputError, match='Did you mean "sipg-square"'):
        dcp.load_problem("sipg-sqare")
    with pytest.raises(dcp.InputError, match="this is a folder"):
        dcp.load_problem(tmp_path)


@pytest.mark.parametrize("name", built_in_files())
def test_built_in_problems_survive_show_and_to_toml(load, tmp_path, name):
    problem = dcp.load_problem(name)
    assert spec_of(load(standalone_text(name))).settings == spec_of(problem).settings
    copy = load(problem.to_toml(tmp_path))
    assert copy.to_toml() == problem.to_toml()
    assert spec_of(copy).settings.cost.alpha == spec_of(problem).settings.cost.alpha


def test_mutated_files_give_a_problem_or_an_input_error(load):
    generator, loaded = random.Random(3), 0
    originals = [path.read_bytes() for path in built_in_files().values()]
    for _ in range(800):
        content = bytearray(generator.choice(originals))
        for _ in range(generator.randint(1, 3)):
            at, start = generator.randrange(len(content)), generator.randrange(len(content))
            pieces = [
                b"",
                generator.randbytes(1),
                content[start : start + 30],
                generator.choice('[]{}".=\n-0').encode(),
            ]
            content[at : at + generator.choice([0, 1, 8])] = generator.choice(pieces)
        try:
            with warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):
                loaded += isinstance(load(bytes(content)), dcp.Problem)
        except dcp.InputError as error:
            assert "plate.toml: " in str(error)
    assert 40 < loaded < 760


def random_value(generator, depth=2):
    if depth and (kind := generator.random()) < 0.3:
        entries = [random_value(generator, depth - 1) for _ in range(generator.randint(0, 3))]
        keys = generator.choices(["file", "FILE", "column", "array", "rest", "tags", "dirichlet", "", "a.b"], k=3)
        return entries if kind < 0.15 else dict(zip(keys, entries, strict=False))
    numbers = [0, 1, 2, -1, 0.5, 1e308, 10**400, math.inf, -math.inf, math.nan, True, None, datetime.date(2020, 1, 1)]
    return generator.choice(
        [*numbers, "", "x", "x < 1", "nx", "eps", "auto", "left", "rest", "a.csv", "\0", "é", "box"]
    )


@pytest.mark.parametrize("key", [*KEYS, *Settings.model_fields, "regions.a", "parameters.a", "definitions.a", "eps"])
def test_random_values_give_a_problem_or_an_input_error(load, key):
    generator, problem = random.Random(key), load(PLATE, {"exact": {"state": "x", "adjoint": 0}})
    for _ in range(60):
        try:
            changed = problem.replace({key: random_value(generator)})
        except dcp.InputError as error:
            assert "plate.toml: " in str(error) and "\n" not in str(error)
        else:
            control = tomllib.loads(changed.to_toml()).get("control")
            assert control is None or control["kind"] == "distributed"


@pytest.mark.quick
def test_the_reference_page_has_every_key():
    page = (TESTS.parent / "docs" / "problem-file.md").read_text("utf-8")
    sections = dict(re.findall(r"(?ms)^## `\[(\w+)[^\n]*\n(.*?)(?=^## )", page))
    sections["controls"] = sections["control"]
    assert not [key for key in KEYS if f"`{key.split('.')[-1]}`" not in sections[key.split(".")[0]]]


@pytest.mark.quick
def test_the_reference_page_starts_with_a_valid_file(load):
    page = (TESTS.parent / "docs" / "problem-file.md").read_text("utf-8")
    assert spec_of(load(re.search(r"(?s)```toml\n(.*?)```", page)[1])).settings.control.upper == Number(2)
