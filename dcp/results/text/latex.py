"""A table for LaTeX, with numbers as in a paper. It needs only booktabs, and is ASCII but for its comments."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from string import ascii_letters

from dcp.markup import error_in_math

TEXT_WIDTH = 345.0
"""Of the article class at 10 pt. All lengths are in points."""
COLUMN_GAP = 8.0

_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?", re.ASCII)
_HEADS = {"h": "$h$", "alpha": r"$\alpha$", "cost.alpha": r"$\alpha$"}
_CHARACTERS = (
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*`"}
    | {character: f"${character}$" for character in "<>|"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': "{''}"}
    | {letter: f"\\{name}{{}}" for letter, name in zip("ßæÆœŒøØłŁı", "ss ae AE oe OE o O l L i".split(), strict=True)}  # noqa: SIM905
    | {
        symbol: f"$\\{name}$"
        for symbol, name in zip(
            "·×±≤≥≈∞∂∇→∆εφς",
            "cdot times pm leq geq approx infty partial nabla to Delta varepsilon varphi varsigma".split(),  # noqa: SIM905
            strict=True,
        )
    }
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    | {"°": r"$^\circ$", "−": "$-$", "–": "--", "—": "---", "‘": "{`}", "’": "'", "“": "{``}", "”": "{''}"}
    | {"λ": r"$\lambda$", "Λ": r"$\Lambda$", "⁄": "/"}
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}

_WIDTHS = {" .,:;!'`|[]ijl": 3.1, "()-ftrsI": 3.7, '0123456789acegz/*$_{}\\^~?"': 4.7, "bdhknopquvxy": 5.2}
"""Upper bounds for Computer Modern at 9 pt, which is \\small."""
_WIDE, _WIDEST = 7.8, 10.0
_DIGIT, _POINT, _SIGN, _THIN_SPACE = 4.63, 2.57, 7.2, 1.55
_TIMES_TEN, _EXPONENT_DIGIT, _EXPONENT_SIGN = 16.5, 3.67, 5.8
_NORM, _AT_THE_END = 46.0, 22.0


def tabular(head: Sequence[str], columns: Sequence[Sequence[str]], comments: Sequence[str] = ()) -> str:
    """Return a tabular in a small font, with these comments below it. `columns` has each one's cells."""
    bodies = [_column(cells) for cells in columns]
    labels = [_head(label)[0] for label in head]
    rows = [" & ".join(row) + r" \\" for row in (labels, *zip(*(cells for _, cells, _ in bodies), strict=True))]
    written = unicodedata.normalize("NFC", " ".join([*head, *(cell for cells in columns for cell in cells)]))
    lost = {character for character in written if not _character(character) and character.isprintable()}
    comments = [*comments, *[f"pdflatex cannot set these, so each is a ?: {' '.join(sorted(lost))}"] * bool(lost)]
    lines = [
        rf"\noindent{{\small\setlength{{\tabcolsep}}{{{COLUMN_GAP / 2:g}pt}}%",
        rf"\begin{{tabular}}{{@{{}}{''.join(side for side, _, _ in bodies)}@{{}}}}",
        *(r"\toprule", rows[0], r"\midrule", *rows[1:], r"\bottomrule", r"\end{tabular}}"),
        *(f"% {' '.join(comment.split())}" for comment in comments),
    ]
    return "\n".join(lines) + "\n"


def column_width(label: str, cells: Sequence[str]) -> float:
    """Return an upper bound for a column's width in `tabular`."""
    return max(_head(label)[1], _column(cells)[2])


def _head(label: str) -> tuple[str, float]:
    """Return a label's LaTeX and its width. An error against the finest level is one against y_*."""
    error = label.removesuffix(" diff")
    if not (norm := error_in_math(error.replace("(T)", ""))):
        return _HEADS.get(label) or _text(label), _WIDE if label in _HEADS else _text_width(label)
    name, width = error[0], _NORM
    if "(T)" in error:
        norm, width = norm.replace(f"{name} - {name}_h", f"({name} - {name}_h)(T)"), width + _AT_THE_END
    if error != label:
        norm, width = norm.replace(f"{name} -", f"{name}_* -"), width + _DIGIT
    return norm, width


def _column(cells: Sequence[str]) -> tuple[str, list[str], float]:
    """Return a column's alignment, its cells' LaTeX and their width. Its numbers all take one form."""
    given = [cell for cell in cells if cell]
    if not all(map(_NUMBER.fullmatch, given)):
        return "l", [_text(cell) or "--" for cell in cells], max(map(_text_width, given))
    if any("e" in cell for cell in given):
        side, numbers = "l", _with_exponents(given)
    else:
        side, numbers = "r", _with_points_aligned(given)
    texts = [f"${numbers[cell][0]}$" if cell else "--" for cell in cells]
    return side, texts, max((width for _, width in numbers.values()), default=_DIGIT)


def _number_width(number: str) -> float:
    return sum(_SIGN if c in "+-" else _POINT if c == "." else _DIGIT for c in number)


def _with_exponents(cells: Sequence[str]) -> dict[str, tuple[str, float]]:
    """Return each number's LaTeX and width. A column of powers of ten, as in a sweep, shows just those."""
    parts = {cell: f"{Decimal(cell):{'+' * cell.startswith('+')}e}".split("e") for cell in cells if float(cell)}
    powers = all(float(digits) == 1 for digits, _ in parts.values())
    numbers = dict.fromkeys(cells, ("0", _DIGIT))
    for cell, (digits, exponent) in parts.items():
        power = int(exponent)
        width = _number_width(digits) + _TIMES_TEN + _EXPONENT_DIGIT * len(str(abs(power))) + _EXPONENT_SIGN
        numbers[cell] = f"{digits} \\cdot " * (not powers) + f"10^{{{power}}}", width
    return numbers


def _with_points_aligned(cells: Sequence[str]) -> dict[str, tuple[str, float]]:
    """Return each number's LaTeX and width, with its thousands set apart and blanks for the decimals that it lacks."""
    tails = {cell: "".join(cell.partition(".")[1:]) for cell in cells}
    longest, numbers = max(tails.values(), key=len, default=""), {}
    grouped = any(abs(float(cell)) >= 10_000 for cell in cells)
    for cell, tail in tails.items():
        whole, blank = cell.removesuffix(tail), re.sub(r"\d", "0", longest[len(tail) :])
        spaced, spaces = re.subn(r"(?<=\d)(?=(\d{3})+$)", r"\\,", whole) if grouped else (whole, 0)
        text = spaced + tail + rf"\phantom{{{blank}}}" * bool(blank)
        numbers[cell] = text, _number_width(whole + longest) + spaces * _THIN_SPACE
    return numbers


def _text(text: str) -> str:
    return "".join(_character(character) or "?" for character in unicodedata.normalize("NFC", text))


def _character(character: str) -> str | None:
    """Return the LaTeX for a character; None if the standard fonts lack it."""
    if character in _CHARACTERS or " " <= character <= "~":
        return _CHARACTERS.get(character, character)
    plain = unicodedata.normalize("NFKD", character)
    if plain != character:
        kind = unicodedata.decomposition(character).partition(" ")[0]
        if kind in _SCRIPTS:
            return f"{_SCRIPTS[kind]}{{{_text(plain)}}}"
        if len(plain) == 2 and plain[0] in ascii_letters and plain[1] in _ACCENTS:
            return f"\\{_ACCENTS[plain[1]]}{{{_text(plain[0])}}}"
        parts = [_character(part) for part in plain if not (character.isalpha() and unicodedata.combining(part))]
        return "".join(filter(None, parts)) if all(parts) else None
    if "Α" <= character <= "Ω" or "α" <= character <= "ω":
        name = unicodedata.name(character, "").rpartition(" ")[2]
        return f"$\\{name.lower() if character.islower() else name.capitalize()}$" if name else None
    return None


def _text_width(text: str) -> float:
    settable = "".join(c if _character(c) else "?" for c in unicodedata.normalize("NFC", text))
    letters = [c for c in unicodedata.normalize("NFKD", settable) if not unicodedata.combining(c)]
    widths = {c: width for characters, width in _WIDTHS.items() for c in characters}
    return sum(widths.get(c, _WIDEST if c in "MWÆŒ—∞→" else _WIDE) for c in letters)
