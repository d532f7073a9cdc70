"""Tables and the report. What a user wrote stays text."""

import csv
import io
from html.parser import HTMLParser

import pytest

import dcp
from dcp import markup
from dcp.results import report
from dcp.results.pictures import screen
from support import require_rendering
from workloads import distributed

TITLE = '</title><script>alert(1)</script> "$5 & 10%" \\input{x} $'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def swept():
    return dcp.sweep(distributed(1e-2, 4, title=TITLE), {"alpha": [1e-2, 1e-3], "description": [f"={TITLE}"]})


@pytest.mark.quick
def test_csv_has_all_digits_and_no_formula(swept):
    rows = list(csv.DictReader(io.StringIO(swept.table().to_csv())))
    assert [float(row["cost"]) for row in rows] == [level["cost"] for level in swept.levels]
    assert rows[0]["settings.description"] == f"'={TITLE}"
    assert markup.as_csv(["a"], [[-1.5], ["-1+cmd"]]) == "a\n-1.5\n'-1+cmd\n"


def test_markdown():
    assert markup.as_markdown(["a", "b"], [["x|y\nz", "<b>*"]]) == "| a | b |\n|---:|---:|\n| x\\|y z | \\<b\\>\\* |\n"


def test_problems_and_results_display_as_tables(swept):
    for shown, figure in ((swept, f"{swept.cost:#.8g}"), (distributed(1e-2, title=TITLE), "cost.alpha")):
        page = Page(shown._repr_html_())
        assert page.tags[0] == "table" and "script" not in page.tags
        assert TITLE in page.texts and figure in page.texts


@pytest.mark.usefixtures("coarse_rendering")
def test_the_report_is_one_page(swept):
    require_rendering()
    page = Page(report.report(swept))
    assert "script" not in page.tags and page.texts.count(TITLE) == 2
    assert len(page.addresses) == 8 and all(address.startswith("data:image/png") for address in page.addresses)
    assert swept.summary["versions"]["dolfinx"] in page.texts
    assert any('kind = "distributed"' in text for text in page.texts)


def test_without_rendering_there_are_graphs_and_a_cure(swept, monkeypatch):
    monkeypatch.setattr(screen, "can_render", lambda: False)
    with pytest.warns(dcp.DcpWarning, match="libegl1"):
        assert len(Page(report.report(swept)).addresses) == 2
    with pytest.raises(dcp.InputError, match="libegl1"):
        swept.plot("state")
