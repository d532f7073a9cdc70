"""The manual's examples, run word for word.

On a page, a block whose first line is a comment with a file's name is that file, `sh` and `python` blocks are run in
order, and a `text` block holds lines that the block before it prints.
"""

import os
import re
import sys
from pathlib import Path

import pytest

import dcp
from dcp.problem.catalog import titles
from support import BIN, require_rendering, run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"\d+\.\d+"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def assert_printed(expected, output):
    """Decimals may differ in their last digits."""
    found = {re.sub(NUMBER, "#", line): re.findall(NUMBER, line) for line in output.splitlines()}
    for line in expected.splitlines():
        assert re.sub(NUMBER, "#", line) in found, output
        numbers = found[re.sub(NUMBER, "#", line)]
        assert list(map(float, numbers)) == pytest.approx(list(map(float, re.findall(NUMBER, line))), rel=1e-5)


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("README.md", "results/slab/pictures/state.png"),
        ("docs/tutorial.md", "results/fine/report.html"),
        ("docs/python.md", "results/square/result.json"),
        ("docs/nonlinear.md", "results/hotplate/result.json"),
        ("docs/time.md", "results/wall/state.pvd"),
        ("docs/pictures.md", "wall.svg"),
        ("docs/graphs.md", "two.png"),
        ("docs/tables.md", "results/orders/report.html"),
        ("docs/meshes.md", "results/plate/result.json"),
        ("docs/adaptivity.md", "results/hdg-lshape.checkpoint"),
    ],
)
def test_examples(tmp_path, page, made):
    if page in ("docs/tutorial.md", "docs/meshes.md") and run([sys.executable, "-c", "import gmsh"]).returncode:
        pytest.skip("Gmsh does not load here")
    if any(name in page for name in ("README", "tutorial", "pictures", "graphs", "tables")):
        require_rendering()
    environment, output = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}, ""
    for language, text in blocks(page):
        if named := re.match(r"(?:#|//) (\S+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text)
        elif language == "text":
            assert_printed(text, output)
        elif language in ("sh", "python"):
            shell = ["sh", "-e"] if language == "sh" else [sys.executable]
            finished = run([*shell, "-c", text], cwd=tmp_path, env=environment)
            assert (finished.returncode, finished.stderr) == (0, ""), text
            output = finished.stdout
    assert (tmp_path / made).exists()


def test_the_gallery_shows_every_built_in_problem():
    assert set(re.findall(r"\*\*`(.*?)`\*\*", (ROOT / "docs/gallery.md").read_text())) == set(titles())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_python_page_names_the_whole_interface():
    text = (ROOT / "docs/python.md").read_text()
    assert [name for name in dcp.__all__ if name not in text] == []
