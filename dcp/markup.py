"""Tables in other formats. Whatever a user wrote stays text in each of them."""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

type Texts = Sequence[str]

NO_MATH = "tex2jax_ignore mathjax_ignore"
"""The classes that keep Jupyter from reading a user's dollar signs as mathematics."""
_NORMS = {"L2": "_{L^2}", "H1": "_{H^1}"}


def as_csv(head: Texts, rows: Sequence[Sequence[Any]]) -> str:
    """Return CSV. A text that a spreadsheet would run as a formula gets a leading apostrophe."""
    out = io.StringIO()
    for row in (head, *rows):
        cells = [f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell for cell in row]
        csv.writer(out, lineterminator="\n").writerow(cells)
    return out.getvalue()


def markdown_text(text: str) -> str:
    """Return a text on one line, with all that Markdown would read as markup escaped."""
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))


def as_markdown(head: Texts, rows: Sequence[Texts]) -> str:
    def line(cells: Texts) -> str:
        return f"| {' | '.join(map(markdown_text, cells))} |\n"

    return line(head) + "|" + "---:|" * len(head) + "\n" + "".join(map(line, rows))


def error_in_math(label: str) -> str | None:
    """Return a column label such as "y L2" as mathematics, for LaTeX and Matplotlib."""
    if found := re.fullmatch(r"([yzu]) (L2|H1)", label):
        bar = r"\|" if found[2] == "L2" else "|"
        return f"${bar}{found[1]} - {found[1]}_h{bar}{_NORMS[found[2]]}$"
    return None


def html_text(text: str) -> str:
    """Return a text for HTML. A browser may wrap it, but not at the sign of a number or of its exponent."""
    pieces = re.split(r"([-+]?\d[\d.]*e[-+]\d+|(?<!\w)[-+]\d[\d.]*)", text)
    pieces = [html.escape(piece) for piece in pieces]
    pieces[1::2] = [f'<span style="white-space:nowrap">{number}</span>' for number in pieces[1::2]]
    return "".join(pieces)


def as_html(head: Texts, rows: Sequence[Texts], caption: str = "", align: str = "right") -> str:
    """Return a table. If it is aligned right it holds figures: its cells never wrap."""
    style = f"text-align:{align}" + ";white-space:nowrap" * (align == "right")
    text = html.escape if align == "right" else html_text

    def line(cells: Texts, tag: str) -> str:
        return f"<tr>{''.join(f'<{tag} style="{style}">{text(cell)}</{tag}>' for cell in cells)}</tr>"

    parts = [
        f"<caption>{html.escape(caption)}</caption>" * bool(caption),
        f"<thead>{line(head, 'th')}</thead>" * bool(head),
    ]
    body = "".join(line(row, "td") for row in rows)
    return f'<table class="{NO_MATH}">{"".join(parts)}<tbody>{body}</tbody></table>'
