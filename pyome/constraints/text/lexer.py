"""Split constraint text into names, numbers and operators."""

import math
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from pyome.constraints.shapes.effects import Levels
from pyome.constraints.shapes.inequalities import SIGNS, Shape
from pyome.constraints.text.names import NONLINEAR, Vocabulary, continues_name, error_at, word_at
from pyome.data.columns import listing, locate, to_number
from pyome.errors import ConstraintError, did_you_mean

# Read a shape with its options, or a factor's level, at a place in constraint text.

OPENING = re.compile(rf"({'|'.join(SIGNS)})\s*\(")

_GAP = re.compile(r"(?:\s|#(?=\s)[^\r\n]*)*")
_KEYWORD = re.compile(r"(\w+)\s*=")
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_BARE = re.compile(r"[^,\])\r\n]*")
_ENDS = re.compile(r"\s*(?:[,\])]|#\s|$)")


class Level(NamedTuple):
    """The effect of a factor's level, counted from the lowest, on one linear predictor."""

    factor: Levels
    position: int
    predictor: int


def read_level(text: str, start: int, vocabulary: Vocabulary) -> tuple[Level, int] | None:
    """A level such as dose[low] and where it ends, or None if no factor's name opens one here."""
    subjects = vocabulary.subjects
    for predictor, prefix in [*enumerate(map(vocabulary.normalize, subjects.prefixes)), (0, "")]:
        for name, factor in vocabulary.factors.items() if text.startswith(prefix, start) else ():
            for opening in (f"{prefix}{name}[", f"{prefix}`{name}`["):
                if not text.startswith(opening, start):
                    continue
                if not prefix and len(subjects.prefixes) > 1:
                    example = f"{subjects.prefixes[-1]}{name}[{factor.order.levels[0]}]"
                    problem = f"Say which category this is an effect on, as in {example}."
                    raise error_at(text, start, problem)
                cursor = _Cursor(text, start + len(opening), vocabulary)
                inside = text[cursor.at :].partition("]")[0]
                if inside[:2] in ("T.", "S.") and inside not in factor.order.levels:
                    return None
                position = cursor.level(factor.order.levels, f"a level of {name}")
                cursor.expect("]")
                return Level(factor, position, predictor), cursor.at
    return None


def read_shape(text: str, opening: re.Match[str], vocabulary: Vocabulary) -> tuple[Shape, int]:
    """A shape such as umbrella(dose, peak=high), and where it ends."""
    kind, cursor = opening[1], _Cursor(text, opening.end(), vocabulary)
    spelt = vocabulary.subject_spellings.longest_at(text, cursor.skip())
    if not spelt:
        raise cursor.error(vocabulary.why_not_a_subject(text, cursor.at))
    name = list(vocabulary.shaped)[vocabulary.subject_spellings.position[spelt]]
    subject, categories = vocabulary.shaped[name], vocabulary.subjects.categories
    cursor.at += len(spelt)
    readers: dict[str, Callable[[], Any]] = {}
    if isinstance(subject, Levels):
        levels, what = subject.order.levels, f"a level of {name}"
        readers["order"] = lambda: cursor.levels(levels, what)
    if kind == "umbrella":
        readers["peak"] = (lambda: cursor.level(levels, what)) if readers else cursor.number
    if categories:
        readers["category"] = lambda: cursor.category(categories)
    given: dict[str, Any] = {}
    places = {}
    while cursor.take(",") and not text.startswith(")", cursor.skip()):
        keyword = cursor.keyword(f"{kind}({name})", [key for key in readers if key not in given])
        places[keyword], given[keyword] = cursor.skip(), readers[keyword]()
    cursor.expect(")")
    if kind == "umbrella" and "peak" not in given:
        problem = f"Say where the peak is, as in umbrella({name}, peak=...)."
        raise error_at(text, cursor.at - 1, problem)
    if "peak" in given and given["peak"] not in given.get("order", [given["peak"]]):
        raise error_at(text, places["peak"], "The peak must be one of the levels in order=[...].")
    if len(categories) > 2 and "category" not in given:
        raise error_at(
            text,
            cursor.at - 1,
            f"Each category has its own effect of {name}, on its log odds against"
            f" {categories[0]!r}. Say which, as in {text[opening.start() : cursor.at - 1]},"
            f" category={categories[-1]}).",
        )
    predictor = given.pop("category", 0)
    return Shape(kind, name, subject, predictor=predictor, **given), cursor.at


class _Cursor:
    def __init__(self, text: str, at: int, vocabulary: Vocabulary) -> None:
        self.text, self.at, self.vocabulary = text, at, vocabulary

    def error(self, problem: str) -> ConstraintError:
        return error_at(self.text, self.at, problem)

    def _match(self, pattern: re.Pattern[str]) -> str:
        found = pattern.match(self.text, self.at)
        return found[0] if found else ""

    def skip(self) -> int:
        self.at += len(self._match(_GAP))
        return self.at

    def take(self, sign: str) -> bool:
        found = self.text.startswith(sign, self.skip())
        self.at += found
        return found

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.error(f"Expected {sign!r} here.")

    def keyword(self, shape: str, offered: list[str]) -> str:
        found = _KEYWORD.match(self.text, self.skip())
        if not found or found[1] not in offered:
            options = " and ".join(f"{key}=" for key in offered) or "nothing more"
            hint = did_you_mean(found[1], offered) if found else ""
            raise self.error(
                f"Expected ')': a shape is of one column. {shape} takes {options}.{hint}"
            )
        self.at = found.end()
        return found[1]

    def _word(self) -> tuple[str, int]:
        """The text up to the next comma or bracket, or within quotes, and its length."""
        if quoted := _QUOTED.match(self.text, self.at):
            return quoted[2], len(quoted[0])
        word = self._match(_BARE).rstrip()
        return word, len(word)

    def number(self) -> float:
        word, length = self._word()
        if (value := to_number(word)) is None or value != value:
            raise self.error(f"The peak of a numeric column is a number, not {word!r}.")
        self.at += length
        return value

    def level(self, levels: Sequence[str], what: str) -> int:
        text, start = self.text, self.skip()
        levels = [self.vocabulary.normalize(level) for level in levels]
        # A level such as (0, 10] holds commas and brackets, so whole levels are tried first.
        whole = [
            level
            for level in levels
            if text.startswith(level, start) and _ENDS.match(text, start + len(level))
        ]
        word, length = (found := max(whole, key=len), len(found)) if whole else self._word()
        position = levels.index(word) if word in levels else int(locate([word], levels)[0])
        if position < 0:
            raise self.error(
                f"{word!r} is not {what}.{did_you_mean(word, levels)}"
                f" The levels are: {listing(levels, 12)}."
            )
        self.at += length
        return position

    def levels(self, levels: Sequence[str], what: str) -> tuple[int, ...]:
        if not self.take("["):
            raise self.error("Write the levels in brackets, lowest first: order=[low, high].")
        found: list[int] = []
        while not (found and self.text.startswith("]", self.skip())):
            start = self.skip()
            if (position := self.level(levels, what)) in found:
                raise error_at(self.text, start, f"{levels[position]!r} is listed twice.")
            found.append(position)
            if not self.take(","):
                break
        if len(found) < 2 and self.text.startswith("]", self.at):
            raise self.error("An order needs at least two levels.")
        self.expect("]")
        return tuple(found)

    def category(self, categories: list[str]) -> int:
        start = self.skip()
        if not (position := self.level(categories, "a category of the response")):
            raise error_at(
                self.text,
                start,
                f"{categories[0]!r} is the reference category, which has no effects of its own."
                f" A shape is of the log odds against it, for one of: {listing(categories[1:])}.",
            )
        return position - 1


# Split constraint text into names, numbers and operators.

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
