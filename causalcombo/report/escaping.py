"""Text made literal in LaTeX and in Markdown."""

from __future__ import annotations

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma"
)
_GREEK += " sigma tau upsilon phi chi psi omega"
# TeX has no command for a Greek capital that looks like a Latin one.
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATHS = {
    **dict(zip(map(chr, range(0x3B1, 0x3CA)), _GREEK.split(), strict=True)),
    **dict(zip(map(chr, range(0x391, 0x3AA)), _CAPITALS.split(), strict=True)),
    **{"\u2264": "le", "\u2265": "ge", "\u2260": "ne", "\u2248": "approx", "\u221e": "infty"},
    **{"\u2212": "-", "\u2192": "to", "\u2190": "gets", "\u221a": "surd", "\u2208": "in"},
    **{"\u2206": "Delta", "\u03d5": "phi", "\u03f5": "epsilon", "\u223c": "sim"},
}
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"$\\{name}$" if name[1:] else f"${name}$" for char, name in _MATHS.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    # After a row's closing \\, a bare [ or * would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def one_line(text: str) -> str:
    """Text without line breaks, which end a row in Markdown and a caption in LaTeX."""
    return " ".join(text.splitlines())


def _latex_character(char: str) -> str:
    if char.isascii() or char in _LATEX:
        return _LATEX.get(char, char)
    kind, *codes = unicodedata.decomposition(char).split() or [""]
    if kind in ("<sub>", "<super>"):
        inner = escape_latex("".join(chr(int(code, 16)) for code in codes))
        return rf"\text{kind[1:-1]}script{{{inner}}}"
    return " " if char.isspace() else char


def escape_latex(text: str) -> str:
    """Make text literal in LaTeX, with Greek letters and mathematical signs that pdfTeX can set."""
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))
    # TeX sets every apostrophe as a closing quotation mark.
    escaped = re.sub(r"(?<![^ (])'(?=\w[^']*'(?!\w))", "`", escaped)
    return re.sub("-(?=-)", "-{}", escaped)


def latex_cell(text: str) -> str:
    """Like `escape_latex`, with true minus signs and raised stars on numbers."""
    if not text:
        return text
    if not re.fullmatch(r"[-0-9e+,.()\[\]% \u221eorpt]+\**", text):
        return escape_latex(re.sub(r"(?<= = )-(?=\d)", "\u2212", text))
    digits, stars = text.rstrip("*"), text[len(text.rstrip("*")) :]
    signed = re.sub(r"(?<![0-9e-])-(?=[0-9\u221e])", "\u2212", digits)
    return escape_latex(signed) + f"$^{{{stars}}}$" * bool(stars)


def escape_markdown(text: str) -> str:
    """Make text literal in Markdown, as both Quarto and GitHub read it."""
    text = re.sub(r"([\\`*_\[\]<>|$&~^{}#\"']|-(?=-)|(?<=-)-|\.(?=\.\.))", r"\\\1", one_line(text))
    # GitHub finds emoji and mentions after it has undone the backslashes.
    return re.sub(r"@|:(?=[\w+\\-]+:|//)", r"<span>\g<0></span>", text)


def markdown_paragraph(text: str) -> str:
    """Like `escape_markdown`, for text that would otherwise open a list or a caption."""
    return re.sub(r"^(\(?\w{0,9})([-+:.)])(?= )", r"\1\\\2", escape_markdown(text).strip())
