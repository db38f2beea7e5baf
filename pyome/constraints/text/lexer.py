"""Split constraint text into tokens, one at a time as the parser asks for them.

What a stretch of text means depends on where it stands: "(0, 10]" is a level inside `order=[...]`
and a mistake elsewhere. So the parser can also ask for a level or a keyword at the present place.
A parameter's name always wins over any other reading.
"""

import math
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from pyome.constraints.shapes.effects import Levels
from pyome.constraints.shapes.inequalities import SIGNS
from pyome.constraints.text.names import (
    NONLINEAR,
    Vocabulary,
    continues_name,
    error_at,
    name_before,
    word_at,
)
from pyome.data.cells import locate
from pyome.data.columns import listing
from pyome.errors import ConstraintError, did_you_mean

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
#: These calls have arguments that are not sums. Their token includes the opening parenthesis.
_CALL = re.compile(rf"(fitted|{'|'.join(SIGNS)})\s*\(")
_OPERATOR = re.compile(r"\*\*|=>|=<|<>|[<>=!]=|[-−+*/^(),;<>=≥≤≠\r\n]")
_COMMENT = re.compile(r"#[^\r\n]*")
_SPACE, _SPACE_IN_LINE = re.compile(r"\s*"), re.compile(r"[^\S\r\n]*")
#: Among levels, which may begin with #, a comment needs a space after its #.
_GAP = re.compile(r"(?:\s|#(?=\s)[^\r\n]*)*")
_WORD = re.compile(r"""(["'`])(.*?)\1|(?:[^,\])\r\n]*[^,\])\s])?""")
_END_OF_LEVEL = re.compile(r"\s*(?:[,\])]|#\s|$)")
_STANDARD = {">": ">=", "≥": ">=", "<": "<=", "≤": "<=", "=": "==", "−": "-", "\r": ";", "\n": ";"}
_REFUSED = {
    **dict.fromkeys(("!=", "≠", "<>"), "'Not equal' cannot be a constraint. Use >=, <= or ==."),
    **dict.fromkeys(("**", "^"), f"A power cannot be used here. {NONLINEAR}"),
    "=>": "'=>' is not a comparison. Write >=.",
    "=<": "'=<' is not a comparison. Write <=.",
}


class Level(NamedTuple):
    """The effect of a factor's level, counted from the lowest, on one linear predictor."""

    factor: Levels
    position: int
    predictor: int


class Token(NamedTuple):
    """`kind` is "name", "number", "level", "function", "shape", "fitted", "end" or an operator.

    `value` is a parameter's position, a Fraction, a Level, or the name of a function or a shape.
    """

    kind: str
    start: int
    end: int
    value: Any = None


class Lexer:
    """A place in the text. A line break outside parentheses counts as a semicolon."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.text, self.vocabulary = text, vocabulary
        self.at, self.depth = 0, 0
        self.taken: list[Token] = []
        self._ahead = Token("end", -1, -1)

    @property
    def next(self) -> Token:
        """The token at this place, which stays unread until it is taken."""
        while self._ahead.start != self.at or self._ahead.kind == "#":
            self._pass(_SPACE if self.depth else _SPACE_IN_LINE)
            self._ahead = self._token_at(self.at)
            self.at = self._ahead.end if self._ahead.kind == "#" else self._ahead.start
        return self._ahead

    def take(self, *kinds: str) -> Token | None:
        """Read the next token if it is of one of these kinds, or of any if none is given."""
        token = self.next
        if token.kind == "end" or (kinds and token.kind not in kinds):
            return None
        self.depth += (token.kind in ("(", "shape", "fitted")) - (token.kind == ")")
        if self.depth > MAX_NESTING:
            raise self.error(f"Parentheses nest past the limit of {MAX_NESTING}.")
        self.at = token.end
        self.taken.append(token)
        return token

    def error(self, problem: str, place: Token | int | None = None) -> ConstraintError:
        """An error with a caret under a token, a position, or else the present place."""
        position = place.start if isinstance(place, Token) else place
        return error_at(self.text, self.at if position is None else position, problem)

    def skip(self) -> int:
        """Pass over space and comments among a call's arguments, and give the new place."""
        return self._pass(_GAP)

    def accept(self, literal: str) -> bool:
        """Read this text among a call's arguments, if it comes next."""
        found = self.text.startswith(literal, self.skip())
        self.at += found * len(literal)
        self.depth -= found and literal == ")"
        return found

    def expect(self, literal: str) -> None:
        if not self.accept(literal):
            raise self.error(f"Expected {literal!r} here.")

    def word(self) -> tuple[str, int]:
        """The text up to the next comma or bracket, or within quotes, and where it ends."""
        found = _WORD.match(self.text, self.skip())
        assert found is not None
        return found[2] if found[1] else found[0], found.end()

    def level(self, levels: Sequence[str], what: str) -> int:
        """Read one of these levels, and give its position among them."""
        word, end = self.word()
        levels = [self.vocabulary.normalize(level) for level in levels]
        # A level such as (0, 10] holds commas and brackets, so whole levels are tried first.
        for level in sorted((x for x in levels if self.text.startswith(x, self.at)), key=len):
            if _END_OF_LEVEL.match(self.text, self.at + len(level)):
                word, end = level, self.at + len(level)
        position = levels.index(word) if word in levels else int(locate([word], levels)[0])
        if position < 0:
            raise self.error(
                f"{word!r} is not {what}.{did_you_mean(word, levels)}"
                f" The levels are: {listing(levels, 12)}."
            )
        self.at = end
        return position

    def _pass(self, pattern: re.Pattern[str]) -> int:
        if found := pattern.match(self.text, self.at):
            self.at = found.end()
        return self.at

    def _token_at(self, start: int) -> Token:
        text, vocabulary = self.text, self.vocabulary
        if start == len(text):
            return Token("end", start, start)
        name, number = vocabulary.name_spellings.longest_at(text, start), _NUMBER.match(text, start)
        if name and not (number and len(number[0]) > len(name)):
            if _ARITHMETIC.fullmatch(name) and _NUMBER.search(name):
                raise self.error(self._name_or_number(name))
            return Token("name", start, start + len(name), vocabulary.name_spellings.position[name])
        if comment := _COMMENT.match(text, start):
            return Token("#", start, comment.end())
        if operator := _OPERATOR.match(text, start):
            if operator[0] in _REFUSED:
                raise self.error(_REFUSED[operator[0]])
            return Token(_STANDARD.get(operator[0], operator[0]), start, operator.end())
        if token := self._phrase(start) or (number and self._number(number)):
            return token
        if text[start].isalnum() or text[start] in "_`∞":
            raise self.error(vocabulary.why_not_a_parameter(text, start), start)
        raise self.error(
            f"{text[start]!r} has no meaning here. A constraint is made of parameter names,"
            " numbers, + - * / ( ) and >=, <= or ==. Backticks are the only quotes.",
            start,
        )

    def _phrase(self, start: int) -> Token | None:
        """An interaction in another order, a level such as dose[low], or the opening of a call."""
        text = self.text
        if rearranged := self.vocabulary.rearranged_at(text, start):
            return Token("name", start, rearranged[1], rearranged[0])
        if level := self._level_effect(start):
            return None if text.startswith(":", self.at) else Token("level", start, self.at, level)
        if call := _CALL.match(text, start):
            return Token("shape" if call[1] in SIGNS else "fitted", start, call.end(), call[1])
        if function := _FUNCTION.match(text, start):
            # log(Volum) is a misspelt parameter, not a function of one.
            inside = _FUNCTION.sub("", word_at(text, start))
            if function[1] not in CONSTANTS or not inside or _ARITHMETIC.fullmatch(inside):
                return Token("function", start, function.end(), function[1])
        return None

    def _level_effect(self, start: int) -> Level | None:
        text, vocabulary = self.text, self.vocabulary
        prefixes = [vocabulary.normalize(prefix) for prefix in vocabulary.subjects.prefixes]
        for predictor, prefix in [*enumerate(prefixes), (0, "")]:
            found = name_before("[", vocabulary.factors, text, start + len(prefix))
            if not (found and text.startswith(prefix, start)):
                continue
            name, self.at = found
            factor, inside = vocabulary.factors[name], text[self.at :].partition("]")[0]
            levels = factor.order.levels
            if not prefix and len(prefixes) > 1:
                example = f"{prefixes[-1]}{name}[{levels[0]}]"
                raise self.error(
                    f"Say which category this is an effect on, as in {example}.", start
                )
            if inside[:2] in ("T.", "S.") and inside not in levels:
                return None
            position = self.level(levels, f"a level of {name}")
            self.expect("]")
            return Level(factor, position, predictor)
        return None

    def _name_or_number(self, name: str) -> str:
        plain = _NUMBER.fullmatch(name) and "−" not in name and math.isfinite(float(name))
        example = f", such as {self.vocabulary.number(float(name))}" if plain else ""
        return (
            f"{name} is both a number and the name of a parameter. Write `{name}` in backticks for"
            f" the parameter, or spell the number another way{example}."
        )

    def _number(self, match: re.Match[str]) -> Token:
        text, (start, end) = self.text, match.span()
        if end < len(text) and continues_name(text[end]):
            if text[end] == "(" or self.vocabulary.name_spellings.longest_at(text, end):
                raise self.error("Write * between a number and what it multiplies.", end)
            raise self.error(self.vocabulary.why_not_a_parameter(text, start), start)
        digits = match[0].replace("−", "-").lower()
        if len(digits) > MAX_NUMBER_LENGTH:
            raise self.error(f"A number is limited to {MAX_NUMBER_LENGTH} characters.", start)
        if not digits.partition("e")[0].strip("0."):
            return Token("number", start, end, Fraction(0))
        if not 0 < float(digits) < math.inf:
            raise self.error("This number is outside the range of floating point.", start)
        return Token("number", start, end, Fraction(digits))
