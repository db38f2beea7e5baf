"""The grammar of constraint text, read by recursive descent.

    statement = shape | side (comparison side)+
    side      = sum | "(" sum ("," sum)+ ")"
    sum       = product (("+" | "-") product)*
    product   = atom (("*" | "/") atom)*
    atom      = sign* (name | level | number | fitted | function "(" sums ")" | "(" sum ")")
    shape     = kind "(" column ("," option "=" value)* ")"
    fitted    = "fitted(" (column "=" value ("," column "=" value)*)? ")"

Numbers are exact fractions, so that 0.1*a + 0.2*a - 0.3*a cancels and leaves no trace of a.
"""

import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.means import Fitted
from pyome.constraints.shapes.effects import Levels, Setting
from pyome.constraints.shapes.inequalities import BENDS, TURNS, Shape
from pyome.constraints.text.lexer import CONSTANTS, Lexer, Token
from pyome.constraints.text.names import NONLINEAR, name_before
from pyome.data.cells import to_number
from pyome.data.columns import listing
from pyome.errors import ConstraintError, did_you_mean

#: A linear expression: the coefficient of each parameter's position, Level, Fitted or Absolute,
#: and the constant under the key CONSTANT.
Sum = dict[Any, Fraction]
CONSTANT = -1

_LARGEST, _SMALLEST = Fraction(sys.float_info.max), Fraction(sys.float_info.min)
#: A fraction with a longer denominator is rounded, which keeps the work in proportion to the text.
_EXACT_BITS = 2048
_COMPARISONS = (">=", "<=", "==")
_ORDERINGS = {"increasing": ">=", "decreasing": "<="}
_WHOLE_SIDE = "A group such as (a, b) must be a whole side."
_KEYWORD = re.compile(r"(\w+)\s*=")
_ARITHMETIC = re.compile(rf"[-−+(.\d]|(?:{'|'.join(CONSTANTS)})\(")


class Absolute(NamedTuple):
    """abs() of a sum, as that sum's items."""

    terms: frozenset[tuple[Any, Fraction]]


class Side(NamedTuple):
    """One side of a comparison. `quoted` is its text with every name in backticks."""

    terms: Sum
    text: str
    quoted: str


class Comparison(NamedTuple):
    """Each side on the left against each on the right."""

    lefts: list[Side]
    kind: str
    rights: list[Side]
    place: Token

    @property
    def size(self) -> int:
        return len(self.lefts) * len(self.rights)

    @property
    def length(self) -> int:
        """The characters in all its labels."""
        left, right = (sum(len(side.text) for side in group) for group in (self.lefts, self.rights))
        return left * len(self.rights) + right * len(self.lefts) + len(" >= ") * self.size


class Parser(Lexer):
    """Reads one text. Each shape is kept in `taken` as a token whose value is the Shape."""

    def statements(self, hypotheses: bool = False) -> Iterator[Comparison | Token]:
        """In `hypotheses`, as in statsmodels, commas separate too, and `a` means `a == 0`."""
        separators = (";", ",") if hypotheses else (";",)
        while self.next.kind != "end":
            if self.take(*separators):
                continue
            opening = self.take("shape")
            yield from self._ordering(self._shape(opening)) if opening else self._chain(hypotheses)
            if self.next.kind not in (*separators, "end"):
                raise self._unexpected()

    def label(self, left: Side, comparison: str, right: Side) -> str:
        """The comparison as text, with backticks if it would otherwise be read back differently."""
        plain = f"{left.text} {comparison} {right.text}"
        quoted = f"{left.quoted} {comparison} {right.quoted}"
        try:
            lexers = Lexer(plain, self.vocabulary), Lexer(quoted, self.vocabulary)
            one, other = ([(t.kind, t.value) for t in iter(each.take, None)] for each in lexers)
        except ConstraintError:
            return quoted
        return plain if one == other else quoted

    def in_range(self, value: Fraction, token: Token) -> Fraction:
        if value.numerator.bit_length() + value.denominator.bit_length() < 1000:
            return value
        if not _SMALLEST <= abs(value) <= _LARGEST:
            raise self.error("This gives a number outside the range of floating point.", token)
        return Fraction(float(value)) if value.denominator.bit_length() > _EXACT_BITS else value

    def add(self, total: Sum, terms: Sum, token: Token, weight: Fraction | int = 1) -> Sum:
        """Add weight·terms to `total`, in place."""
        for key, value in terms.items():
            total[key] = self.in_range(total.get(key, 0) + weight * value, token)
        return total

    # Comparisons

    def _unexpected(self) -> ConstraintError:
        problems = {
            ",": "Unexpected comma. Separate constraints with ';', put a group in parentheses,"
            " as in (a, b) >= 0, and write decimals with a point.",
            ")": "This parenthesis closes nothing.",
            **dict.fromkeys((";", "end"), "This compares nothing. Add >=, <= or == and a bound."),
        }
        missing = "Expected an operator before this, or ';' to start another constraint."
        return self.error(problems.get(self.next.kind, missing))

    def _chain(self, hypotheses: bool) -> Iterator[Comparison]:
        first, lefts = self.next, self._group()
        if self.next.kind not in _COMPARISONS:
            if not hypotheses:
                raise self._unexpected()
            yield Comparison(lefts, "==", [self._spelt(np.zeros(0))], first)
        while comparison := self.take(*_COMPARISONS):
            rights = self._group()
            yield Comparison(lefts, comparison.kind, rights, comparison)
            lefts = rights

    def _group(self) -> list[Side]:
        count = len(self.taken)
        if opening := self.take("("):
            sides = [self._side()]
            while self.take(","):
                sides.append(self._side())
            self._close(opening)
            if len(sides) > 1:
                if self.next.kind in ("+", "-", "*", "/"):
                    raise self.error(_WHOLE_SIDE)
                return sides
            # It was no group, but a sum that begins with a parenthesis.
            self.at, self.taken[count:] = opening.start, []
        return [self._side()]

    def _side(self) -> Side:
        count, end = len(self.taken), self.next.start
        terms, text, quoted = self._sum(), [], []
        for token in self.taken[count:]:
            gap, written = " " * (token.start > end), self.text[token.start : token.end]
            text.append(gap + written)
            is_name = token.kind == "name"
            quoted.append(gap + (f"`{self.vocabulary.names[token.value]}`" if is_name else written))
            end = token.end
        return Side(terms, "".join(text), "".join(quoted))

    def _ordering(self, token: Token) -> Iterator[Comparison | Token]:
        """A plain ordering of a main effect is spelt in parameters. Any other shape stays whole."""
        shape, subjects = token.value, self.vocabulary.subjects
        factor = shape.subject.alone if isinstance(shape.subject, Levels) else None
        has_options = shape.order or shape.where or shape.max_step or subjects.categories
        if not factor or has_options or shape.kind not in _ORDERINGS:
            yield token
            return
        effects = subjects.in_theta(factor.effects[list(factor.order.positions)], 0)
        for earlier, later in pairwise(map(self._spelt, effects)):
            yield Comparison([later], _ORDERINGS[shape.kind], [earlier], token)

    def _spelt(self, coefficients: Floats) -> Side:
        """A linear function of the parameters, as a user would write it."""
        terms: Sum = {}
        text = quoted = ""
        for column in np.flatnonzero(coefficients).tolist():
            value, name = float(coefficients[column]), self.vocabulary.names[column]
            sign = (" - " if value < 0 else " + ") if terms else "-" * (value < 0)
            size = "" if abs(value) == 1 else f"{self.vocabulary.number(abs(value))}*"
            terms[column] = Fraction(repr(value))
            text += f"{sign}{size}{name}"
            quoted += f"{sign}{size}`{name}`"
        zero = self.vocabulary.number(0)
        return Side(terms, text or zero, quoted or zero)

    # Arithmetic

    def _sum(self) -> Sum:
        total = self._product()
        while (sign := self.next).kind in ("+", "-"):
            self.add(total, self._product(), sign)
        return total

    def _product(self) -> Sum:
        first = self.next
        terms, scale = self._atom(), Fraction(1)
        while operator := self.take("*", "/"):
            factor = self._atom()
            if operator.kind == "*" and _is_number(terms):
                terms, factor = factor, terms
            if not _is_number(factor):
                raise self.error(NONLINEAR, operator)
            number = factor[CONSTANT]
            if operator.kind == "/" and not number:
                raise self.error("This divides by zero.", operator)
            scale = scale * number if operator.kind == "*" else scale / number
            scale = self.in_range(scale, operator)
        return self.add({}, terms, first, scale)

    def _atom(self) -> Sum:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign.kind == "-"
        token = self.take("name", "level", "number", "function", "fitted", "(")
        if token is None:
            raise self.error("Expected a parameter or a number here.")
        if token.kind == "(":
            terms = self._sum()
            self._close(token)
        elif token.kind == "function":
            terms = self._function(token)
        elif token.kind == "number":
            terms = {CONSTANT: token.value}
        else:
            terms = {(self._fitted(token) if token.kind == "fitted" else token).value: Fraction(1)}
        return {key: -value for key, value in terms.items()} if negative else terms

    def _close(self, opening: Token) -> None:
        if self.take(")"):
            return
        if self.next.kind in ("end", ";"):
            raise self.error("This parenthesis is never closed.", opening)
        raise self.error(_WHOLE_SIDE if self.next.kind == "," else "Expected + - * / or ')' here.")

    def _function(self, token: Token) -> Sum:
        name, opening = token.value, self.take("(")
        if opening is None:
            raise self.error("Expected '(' here, on the same line.")
        terms, count = self._sum(), 1
        while name in ("sum", "mean") and self.take(","):
            terms, count = self.add(terms, self._sum(), token), count + 1
        if self.next.kind == ",":
            raise self.error(f"{name}() takes one argument.")
        self._close(opening)
        if name in ("sum", "mean"):
            return self.add({}, terms, token, Fraction(1, count if name == "mean" else 1))
        if not _is_number(terms):
            if name != "abs":
                raise self.error(NONLINEAR, token)
            if any(isinstance(key, Absolute) for key in terms):
                raise self.error("abs() cannot hold another abs() of a parameter.", token)
            return {Absolute(frozenset(terms.items())): Fraction(1)}
        number = terms[CONSTANT]
        try:
            return {CONSTANT: Fraction(CONSTANTS.get(name, abs)(number))}  # type: ignore[arg-type]
        except (ValueError, OverflowError):
            raise self.error(f"{name}({float(number):g}) is not a finite number.", token) from None

    # The arguments of shapes and of fitted()

    def _whole(self, opening: Token, value: Shape | Fitted) -> Token:
        """Put one token for the call that has just been read in place of its parts."""
        while self.taken.pop() is not opening:
            pass
        self.taken.append(opening._replace(end=self.at, value=value))
        return self.taken[-1]

    def _arguments(self, closing: str, first: bool = True) -> Iterator[int]:
        """Yields the place of each argument, for the caller to read. A last comma is allowed."""
        while (first or self.accept(",")) and not self.text.startswith(closing, self.skip()):
            yield self.at
            first = False
        self.expect(closing)

    def _fitted(self, opening: Token) -> Token:
        return self._whole(opening, Fitted(self._settings(self._arguments(")"), "=", "")))

    def _settings(self, places: Iterator[int], before: str, after: str) -> tuple[Setting, ...]:
        """Columns with a value each, written as dose=high or as dose[high]."""
        columns, found = self.vocabulary.columns, {}
        for start in places:
            if not (named := name_before(before, columns, self.text, start)):
                raise self.error(self.vocabulary.why_not_a_column(self.text, start, before, after))
            column, self.at = columns[named[0]], named[1]
            if column.name in found:
                raise self.error(f"{column.name} is named twice.", start)
            if column.is_factor:
                value: float = self.level(column.order.levels, f"a level of {column.name}")
            else:
                value = self._constant(f"A value of the numeric column {column.name}")
            found[column.name] = Setting(column, value)
            self.expect(after)
        return tuple(found[name] for name in sorted(found))

    def _constant(self, what: str) -> float:
        (word, end), start = self.word(), self.at
        value = {"True": 1.0, "False": 0.0}.get(word, to_number(word))
        if value is not None and math.isfinite(value):
            self.at = end
            return value
        is_sum = _ARITHMETIC.match(word) and re.search("[-−+*/(]", word)
        if is_sum and _is_number(terms := self._sum()):
            return float(terms[CONSTANT])
        raise self.error(f"{what} is a number, not {word!r}.", start)

    def _shape(self, opening: Token) -> Token:
        kind, vocabulary = opening.value, self.vocabulary
        spelt = vocabulary.subject_spellings.longest_at(self.text, self.skip())
        if not spelt:
            raise self.error(vocabulary.why_not_a_subject(self.text, self.at))
        self.at += len(spelt)
        name = list(vocabulary.shaped)[vocabulary.subject_spellings.position[spelt]]
        subject, categories = vocabulary.shaped[name], vocabulary.subjects.categories
        levels = subject.order.levels if isinstance(subject, Levels) else ()
        turn, what = TURNS.get(kind, ""), f"a level of {name}"
        options: dict[str, tuple[Any, Callable[[], Any]]] = {
            "order": (levels, lambda: self._order(levels, what)),
            turn: (
                turn,
                lambda: self.level(levels, what) if levels else self._constant(f"The {turn} here"),
            ),
            "category": (categories, lambda: self._category(categories)),
            "max_step": (kind not in BENDS, lambda: self._max_step(name, levels)),
            "where": (True, self._subgroup),
        }
        given, places = {}, {}
        for start in self._arguments(")", first=False):
            offered = [key for key, (applies, _) in options.items() if applies and key not in given]
            keyword = _KEYWORD.match(self.text, start)
            if not keyword or keyword[1] not in offered:
                takes = ", ".join(f"{key}=" for key in offered) or "nothing more"
                hint = did_you_mean(keyword[1], offered) if keyword else ""
                raise self.error(
                    f"Expected ')': a shape is of one column. {kind}({name}) takes {takes}.{hint}"
                )
            self.at = keyword.end()
            places[keyword[1]], given[keyword[1]] = self.skip(), options[keyword[1]][1]()
        if len(levels) == 1:
            raise self.error(f"{name} has only one level, so it has no order.", opening)
        if turn and turn not in given:
            problem = f"Say where the {turn} is, as in {kind}({name}, {turn}=...)."
            raise self.error(problem, self.at - 1)
        if turn and "order" in given and given[turn] not in given["order"]:
            raise self.error(f"The {turn} must be one of the levels in order=[...].", places[turn])
        if len(categories) > 2 and "category" not in given:
            raise self.error(
                f"Each category has its own effect of {name}, on its log odds against"
                f" {categories[0]!r}. Say which, as in {self.text[opening.start : self.at - 1]},"
                f" category={categories[-1]}).",
                self.at - 1,
            )
        given["turn"], given["predictor"] = given.pop(turn, None), given.pop("category", 0)
        return self._whole(opening, Shape(kind, name, subject, **given))

    def _order(self, levels: Sequence[str], what: str) -> tuple[int, ...]:
        if not self.accept("["):
            raise self.error("Write the levels in brackets, lowest first: order=[low, high].")
        found: list[int] = []
        for start in self._arguments("]"):
            if (position := self.level(levels, what)) in found:
                raise self.error(f"{levels[position]!r} is listed twice.", start)
            found.append(position)
        if len(found) < 2:
            raise self.error("An order needs at least two levels.", self.at - 1)
        return tuple(found)

    def _category(self, categories: list[str]) -> int:
        start = self.at
        if not (position := self.level(categories, "a category of the response")):
            raise self.error(
                f"{categories[0]!r} is the reference category, which has no effects of its own."
                f" A shape is of the log odds against it, for one of: {listing(categories[1:])}.",
                start,
            )
        return position - 1

    def _max_step(self, name: str, levels: Sequence[str]) -> float:
        start, step = self.at, self._constant("max_step")
        if not levels:
            raise self.error(
                f"max_step limits the steps between a factor's levels, and {name} is numeric. Write"
                f" C({name}) in the formula, or bound a straight line's slope by its name.",
                start,
            )
        if step <= 0:
            raise self.error("max_step is the size of a step, so it must be above 0.", start)
        return step

    def _subgroup(self) -> tuple[Setting, ...]:
        places = self._arguments("]") if self.accept("[") else iter([self.at])
        return self._settings(places, "[", "]")


def _is_number(terms: Sum) -> bool:
    return len(terms) == 1 and CONSTANT in terms
