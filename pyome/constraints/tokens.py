"""Split constraint text into names, numbers and operators."""

import math
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

from pyome.constraints.shape_text import OPENING, read_level, read_shape
from pyome.constraints.vocabulary import NONLINEAR, Vocabulary, continues_name, error_at, word_at

MAX_NESTING = 50
MAX_NUMBER_LENGTH = 400
#: Functions of a number alone, as in log(2).
CONSTANTS: dict[str, Callable[[float], float]] = {
    "log": math.log,
    "log2": math.log2,
    "log10": math.log10,
    "exp": math.exp,
    "sqrt": math.sqrt,
    "logit": lambda p: math.log(p) - math.log1p(-p),
}

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-−+]?[0-9]+)?")
_ARITHMETIC = re.compile(r"(?:[-−+*/(), .0-9]|(?<=[0-9.])[eE](?=[-−+]?[0-9]))+")
_FUNCTION = re.compile(rf"(abs|sum|mean|{'|'.join(CONSTANTS)})(?=\s*\()")
_COMMENT = re.compile(r"#[^\r\n]*")
_OPERATOR = re.compile(r"\*\*|=>|=<|<>|[<>=!]=|[-−+*/^(),;<>=≥≤≠]")
_STANDARD = {">": ">=", "≥": ">=", "<": "<=", "≤": "<=", "=": "==", "−": "-"}
_REFUSED = {
    **dict.fromkeys(("!=", "≠", "<>"), "'Not equal' cannot be a constraint. Use >=, <= or ==."),
    **dict.fromkeys(("**", "^"), f"A power cannot be used here. {NONLINEAR}"),
    "=>": "'=>' is not a comparison. Write >=.",
    "=<": "'=<' is not a comparison. Write <=.",
}


class Token(NamedTuple):
    """`kind` is "name", "number", "level", "shape", "function", "end", or the operator itself.

    `which` is the position of the parameter that the token names, or its Level, Shape or function.
    """

    kind: str
    start: int
    end: int
    which: Any = 0
    value: Fraction = Fraction(0)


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
        if token.kind == "#":
            position = token.end
            continue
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
    if comment := _COMMENT.match(text, start):
        return Token("#", start, comment.end())
    if not _OPERATOR.match(text, start) and (token := _phrase(text, start, vocabulary)):
        return token
    if number:
        return _number(text, number, vocabulary)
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


def _phrase(text: str, start: int, vocabulary: Vocabulary) -> Token | None:
    """An interaction in another order, a level, a shape, or a function's name."""
    if rearranged := vocabulary.rearranged_at(text, start):
        return Token("name", start, rearranged[1], rearranged[0])
    if level := read_level(text, start, vocabulary):
        if text.startswith(":", level[1]):
            return None
        return Token("level", start, level[1], level[0])
    if opening := OPENING.match(text, start):
        shape, end = read_shape(text, opening, vocabulary)
        return Token("shape", start, end, shape)
    if function := _FUNCTION.match(text, start):
        # log(Volum) is a misspelt parameter, not a function of one.
        inside = _FUNCTION.sub("", word_at(text, start))
        if function[1] not in CONSTANTS or not inside or _ARITHMETIC.fullmatch(inside):
            return Token("function", start, function.end(), function[1])
    return None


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
