"""Split constraint text into names, numbers and operators."""

import math
import re
import unicodedata
from fractions import Fraction
from typing import NamedTuple

from pyome.constraints.vocabulary import NONLINEAR, ORDERINGS, Vocabulary, continues_name
from pyome.errors import ConstraintError

MAX_NESTING = 50
MAX_NUMBER_LENGTH = 400

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-−+]?[0-9]+)?")
_ARITHMETIC = re.compile(r"(?:[-−+*/(), .0-9]|(?<=[0-9.])[eE](?=[-−+]?[0-9]))+")
_ORDERING = re.compile(rf"({'|'.join(ORDERINGS)})\s*\(\s*")
_CLOSING = re.compile(r"\s*\)")
_OPERATOR = re.compile(r"\*\*|=>|=<|<>|[<>=!]=|[-−+*/^(),;<>=≥≤≠]")
_STANDARD = {">": ">=", "≥": ">=", "<": "<=", "≤": "<=", "=": "==", "−": "-"}
_REFUSED = {
    **dict.fromkeys(("!=", "≠", "<>"), "'Not equal' cannot be a constraint. Use >=, <= or ==."),
    **dict.fromkeys(("**", "^"), f"A power cannot be used here. {NONLINEAR}"),
    "=>": "'=>' is not a comparison. Write >=.",
    "=<": "'=<' is not a comparison. Write <=.",
}
_SHOWN_EACH_SIDE = 60


class Token(NamedTuple):
    """`kind` is "name", "number", "end", a key of ORDERINGS, or the operator itself.

    `which` is the position of the parameter or factor that the token names.
    """

    kind: str
    start: int
    end: int
    which: int = 0
    value: Fraction = Fraction(0)


def error_at(text: str, position: int, problem: str) -> ConstraintError:
    """An error that shows the line of the text, with a caret under the position."""
    before, after = text[:position].rpartition("\n")[2], text[position:].partition("\n")[0]
    if len(before) > _SHOWN_EACH_SIDE:
        before = "..." + before[-_SHOWN_EACH_SIDE:]
    if len(after) > _SHOWN_EACH_SIDE:
        after = after[:_SHOWN_EACH_SIDE] + "..."
    line = "".join(each if each.isprintable() else " " for each in before + after)
    return ConstraintError(f"{problem}\n    {line}\n    {' ' * sum(map(_width, before))}^")


def tokenize(text: str, vocabulary: Vocabulary) -> list[Token]:
    """The tokens of the text. A line break outside parentheses counts as a semicolon."""
    tokens, position, depth = [], 0, 0
    while position < len(text):
        if text[position].isspace():
            if text[position] in "\r\n" and not depth:
                tokens.append(Token(";", position, position + 1))
            position += 1
            continue
        token = _token_at(text, position, vocabulary)
        depth += (token.kind == "(") - (token.kind == ")")
        if depth > MAX_NESTING:
            raise error_at(text, position, f"Parentheses nest past the limit of {MAX_NESTING}.")
        tokens.append(token)
        position = token.end
    return [*tokens, Token("end", position, position)]


def _token_at(text: str, start: int, vocabulary: Vocabulary) -> Token:
    name = vocabulary.name_spellings.longest_at(text, start)
    number = _NUMBER.match(text, start)
    if name and not (number and len(number[0]) > len(name)):
        if _ARITHMETIC.fullmatch(name) and _NUMBER.search(name):
            raise error_at(text, start, _name_or_number(name, vocabulary))
        return Token("name", start, start + len(name), vocabulary.name_spellings.position[name])
    if number:
        return _number(text, number, vocabulary)
    if ordering := _ORDERING.match(text, start):
        return _ordering(text, ordering, vocabulary)
    if operator := _OPERATOR.match(text, start):
        if operator[0] in _REFUSED:
            raise error_at(text, start, _REFUSED[operator[0]])
        return Token(_STANDARD.get(operator[0], operator[0]), start, operator.end())
    if text[start].isalnum() or text[start] in "_`∞":
        raise error_at(text, start, vocabulary.why_not_a_parameter(text, start))
    raise error_at(
        text,
        start,
        f"{text[start]!r} has no meaning here. A constraint is made of parameter names, numbers,"
        " + - * / ( ) and >=, <= or ==. Backticks are the only quotes.",
    )


def _name_or_number(name: str, vocabulary: Vocabulary) -> str:
    plain = _NUMBER.fullmatch(name) and "−" not in name and math.isfinite(float(name))
    example = f", such as {vocabulary.number(float(name))}" if plain else ""
    return (
        f"{name} is both a number and the name of a parameter. Write `{name}` in backticks for"
        f" the parameter, or spell the number another way{example}."
    )


def _number(text: str, match: re.Match[str], vocabulary: Vocabulary) -> Token:
    start, end = match.span()
    if end < len(text) and continues_name(text[end]):
        if text[end] == "(" or vocabulary.name_spellings.longest_at(text, end):
            raise error_at(text, end, "Write * between a number and what it multiplies.")
        raise error_at(text, start, vocabulary.why_not_a_parameter(text, start))
    digits = match[0].replace("−", "-").lower()
    if len(digits) > MAX_NUMBER_LENGTH:
        raise error_at(text, start, f"A number is limited to {MAX_NUMBER_LENGTH} characters.")
    if not digits.partition("e")[0].strip("0."):
        return Token("number", start, end)
    if not 0 < float(digits) < math.inf:
        raise error_at(text, start, "This number is outside the range of floating point.")
    return Token("number", start, end, value=Fraction(digits))


def _ordering(text: str, opening: re.Match[str], vocabulary: Vocabulary) -> Token:
    factor = vocabulary.factor_spellings.longest_at(text, opening.end())
    if not factor:
        raise error_at(text, opening.end(), vocabulary.why_not_a_factor(text, opening.end()))
    end = opening.end() + len(factor)
    closing = _CLOSING.match(text, end)
    if not closing:
        raise error_at(text, end, f"Expected ')': {opening[1]}() takes one factor.")
    which = vocabulary.factor_spellings.position[factor]
    return Token(opening[1], opening.start(), closing.end(), which)


def _width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1
