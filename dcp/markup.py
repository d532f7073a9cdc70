"""Tables in other formats. Whatever a user wrote stays text in each of them."""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

type Texts = Sequence[str]

_NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?)(?:e([-+]\d+))?")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}
_NORMS = {"L2": "_{L^2}", "H1": "_{H^1}"}


def as_csv(head: Texts, rows: Sequence[Sequence[Any]]) -> str:
    """A text that a spreadsheet would run as a formula gets a leading apostrophe."""
    out = io.StringIO()
    for row in (head, *rows):
        cells = [f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell for cell in row]
        csv.writer(out, lineterminator="\n").writerow(cells)
    return out.getvalue()


def as_markdown(head: Texts, rows: Sequence[Texts]) -> str:
    def line(cells: Texts) -> str:
        return f"| {' | '.join(re.sub(r'([\\`*_\[\]<>|&$~])', r'\\\1', ' '.join(cell.split())) for cell in cells)} |\n"

    return line(head) + "|" + "---:|" * len(head) + "\n" + "".join(map(line, rows))


def as_latex(head: Texts, rows: Sequence[Texts]) -> str:
    """A tabular for the booktabs package."""
    lines = [" & ".join(map(_latex, row)) + r" \\" for row in (head, *rows)]
    opening = rf"\begin{{tabular}}{{{'r' * len(head)}}}"
    return "\n".join([opening, r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule", "\\end{tabular}\n"])


def error_in_math(label: str) -> str | None:
    """Return a column label such as "y L2" as mathematics, for LaTeX and Matplotlib."""
    if found := re.fullmatch(r"([yzu]) (L2|H1)", label):
        bar = r"\|" if found[2] == "L2" else "|"
        return f"${bar}{found[1]} - {found[1]}_h{bar}{_NORMS[found[2]]}$"
    return None


def _latex(cell: str) -> str:
    if number := _NUMBER.fullmatch(cell):
        return rf"${number[1]} \cdot 10^{{{int(number[2])}}}$" if number[2] else f"${cell}$"
    return error_in_math(cell) or cell.translate(str.maketrans(_LATEX))


def as_html(head: Texts, rows: Sequence[Texts], caption: str = "", align: str = "right") -> str:
    """The classes keep Jupyter from reading a user's dollar signs as mathematics."""

    def line(cells: Texts, tag: str) -> str:
        return f"<tr>{''.join(f'<{tag} style="text-align:{align}">{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    parts = [
        f"<caption>{html.escape(caption)}</caption>" * bool(caption),
        f"<thead>{line(head, 'th')}</thead>" * bool(head),
    ]
    body = "".join(line(row, "td") for row in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<tbody>{body}</tbody></table>'
