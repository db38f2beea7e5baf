"""Formulas are written once, in a small part of LaTeX. Here they become text, and text LaTeX."""

import re
import unicodedata

from pyome._report import printable

_GREEK = {
    name: unicodedata.lookup(f"greek small letter {name.replace('lambda', 'lamda')}")
    for name in re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
        " upsilon phi chi psi omega",
    )
}
_SIGNS = _GREEK | {
    "Gamma": "Γ",
    "Delta": "Δ",
    "Phi": "Φ",
    "ell": "ℓ",
    "sum": "Σ",
    "nabla": "∇",
    "partial": "∂",
    "ge": "≥",
    "le": "≤",
    "to": "→",
    "in": "∈",
    "times": "×",
}
_AS_TEXT = _SIGNS | {name: name for name in ("log", "exp", "det")}
_AS_TEXT |= {"left": "", "right": "", "quad": "\t", ",": " "}
_SCRIPTS = {r"^\top": "ᵀ", "^{-1}": "⁻¹", "^2": "²", "^3": "³", "^*": "*", "-": "−"}
_ACCENTS = {"hat": "\u0302", "bar": "\u0304"}

_AS_LATEX = (
    {sign: rf"\ensuremath{{\{name}}}" for name, sign in _SIGNS.items()}
    | {sign: "\\" + sign for sign in "#$%&_{}"}
    # The braces stop ligatures, and stop a row's first character from being read as part of \\.
    | {sign: f"{{{sign}}}" for sign in "-[]*`"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "−": "$-$"}
    | {sign: sign for sign in "ßæÆøØœŒłŁðÐþÞ°µ±²³£€"}
)


def formula_text(formula: str) -> str:
    """A formula in Unicode, on one line."""
    text = formula
    for script, sign in _SCRIPTS.items():
        text = text.replace(script, sign)
    text = re.sub(r"\\text\{(.*?)\}", r"\1", text)
    text = re.sub(r"\\(hat|bar) ?(\\[a-z]+|\w)", lambda m: m[2] + _ACCENTS[m[1]], text)
    text = re.sub(r"\\(?!frac)([A-Za-z]+|,)", lambda m: _AS_TEXT[m[1]], text)
    text = re.sub(r"([_^])\{(.*?)\}", lambda m: m[1] + _grouped(m[2], "[ /]"), text)
    text = re.sub(
        r"\\frac\{(.*?)\}\{(.*?)\}",
        lambda m: f"{_grouped(m[1], '[+−]')}/{_grouped(m[2], '[ +−]')}",
        text,
    )
    return re.sub(r"(?<=[(∇]) | (?=\))", "", re.sub(" +", " ", text)).replace("\t", "  ")


def _grouped(part: str, loose: str) -> str:
    """In parentheses if a character of `loose` stands outside any that it has."""
    return f"({part})" if re.search(loose, re.sub(r"\(.*?\)", "", part)) else part


def latex_text(text: str) -> str:
    """Text that LaTeX prints and never obeys. A character that pdfLaTeX lacks is its code."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text))))


def _latex_character(sign: str) -> str:
    if sign in _AS_LATEX:
        return _AS_LATEX[sign]
    accented_latin = sign < "\u017f" and unicodedata.normalize("NFD", sign)[0].isascii()
    return sign if accented_latin else f"{{[}}U+{ord(sign):04X}{{]}}"
