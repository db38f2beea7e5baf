"""The grammar of constraint text.

statement = shape | side (comparison side)+
side      = sum | "(" sum ("," sum)+ ")"
"""

import sys
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.shapes.effects import Levels
from pyome.constraints.text.lexer import CONSTANTS, Token, tokenize
from pyome.constraints.text.names import NONLINEAR, Vocabulary, error_at
from pyome.errors import ConstraintError

# Read the linear arithmetic on one side of a comparison.
#
# Numbers are exact fractions, so that 0.1*a + 0.2*a - 0.3*a cancels and leaves no trace of a.

# Coefficients by a parameter's position, a Level or an Absolute, and the constant under CONSTANT.
Sum = dict[Any, Fraction]
CONSTANT = -1

_LARGEST, _SMALLEST = Fraction(sys.float_info.max), Fraction(sys.float_info.min)
_EXACT_BITS = 2048


class Absolute(NamedTuple):
    """abs() of a sum, as that sum's items."""

    terms: frozenset[tuple[Any, Fraction]]


class SumReader:
    """A recursive-descent reader: sum = product (± product)*, product = atom (*|/ atom)*."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.text = text
        self.tokens = tokenize(text, vocabulary)
        self.position = 0
        #: Where each abs() was last written.
        self.places: dict[Absolute, Token] = {}

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *kinds: str) -> Token | None:
        if self.next.kind not in kinds:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def error(self, token: Token, problem: str) -> ConstraintError:
        return error_at(self.text, token.start, problem)

    def close(self, opening: Token) -> None:
        if self.take(")"):
            return
        if self.next.kind in ("end", ";"):
            raise self.error(opening, "This parenthesis is never closed.")
        if self.next.kind == ",":
            raise self.error(self.next, "A group such as (a, b) must be a whole side.")
        raise self.error(self.next, "Expected + - * / or ')' here.")

    def sum(self) -> Sum:
        total = self._product()
        while (sign := self.next).kind in ("+", "-"):
            for key, value in self._product().items():
                total[key] = self.in_range(total.get(key, 0) + value, sign)
        return total

    def in_range(self, value: Fraction, token: Token) -> Fraction:
        if value.numerator.bit_length() + value.denominator.bit_length() < 1000:
            return value
        if not _SMALLEST <= abs(value) <= _LARGEST:
            raise self.error(token, "This gives a number outside the range of floating point.")
        # Rounding a very long fraction keeps the work in proportion to the text.
        return Fraction(float(value)) if value.denominator.bit_length() > _EXACT_BITS else value

    def _product(self) -> Sum:
        first = self.next
        terms, scale = self._atom(), Fraction(1)
        while operator := self.take("*", "/"):
            factor = self._atom()
            if operator.kind == "*" and _is_number(terms):
                terms, factor = factor, terms
            if not _is_number(factor):
                raise self.error(operator, NONLINEAR)
            number = factor[CONSTANT]
            if operator.kind == "/" and not number:
                raise self.error(operator, "This divides by zero.")
            scale = scale * number if operator.kind == "*" else scale / number
            scale = self.in_range(scale, operator)
        return {key: self.in_range(scale * value, first) for key, value in terms.items()}

    def _atom(self) -> Sum:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign.kind == "-"
        token = self.take("name", "level", "number", "function", "(")
        if token is None:
            raise self.error(self.next, "Expected a parameter or a number here.")
        if token.kind == "(":
            terms = self.sum()
            self.close(token)
        elif token.kind == "function":
            terms = self._call(token)
        else:
            terms = (
                {CONSTANT: token.value} if token.kind == "number" else {token.which: Fraction(1)}
            )
        return {key: -value for key, value in terms.items()} if negative else terms

    def _call(self, function: Token) -> Sum:
        opening = self.take("(")
        if opening is None:
            raise self.error(self.next, "Expected '(' here, on the same line.")
        arguments = [self.sum()]
        while function.which in ("sum", "mean") and self.take(","):
            arguments.append(self.sum())
        if self.next.kind == ",":
            raise self.error(self.next, f"{function.which}() takes one argument.")
        self.close(opening)
        if function.which == "abs":
            return self._absolute(arguments[0], function)
        if function.which in CONSTANTS:
            return {CONSTANT: self._constant(arguments[0], function)}
        total: Sum = {}
        share = len(arguments) if function.which == "mean" else 1
        for terms in arguments:
            for key, value in terms.items():
                total[key] = self.in_range(total.get(key, 0) + value / share, function)
        return total

    def _absolute(self, terms: Sum, function: Token) -> Sum:
        if _is_number(terms):
            return {CONSTANT: abs(terms[CONSTANT])}
        if any(isinstance(key, Absolute) for key in terms):
            raise self.error(function, "abs() cannot hold another abs() of a parameter.")
        key = Absolute(frozenset(terms.items()))
        self.places[key] = function
        return {key: Fraction(1)}

    def _constant(self, terms: Sum, function: Token) -> Fraction:
        if not _is_number(terms):
            raise self.error(function, NONLINEAR)
        number = float(terms[CONSTANT])
        try:
            return Fraction(CONSTANTS[function.which](number))
        except (ValueError, OverflowError):
            problem = f"{function.which}({number:g}) is not a finite number."
            raise self.error(function, problem) from None


def _is_number(terms: Sum) -> bool:
    return len(terms) == 1 and CONSTANT in terms


# The grammar of constraint text.

_COMPARISONS = (">=", "<=", "==")
_ORDERINGS = {"increasing": ">=", "decreasing": "<="}


class Side(NamedTuple):
    terms: Sum
    text: str
    quoted: str  # the same text with every name in backticks


class Comparison(NamedTuple):
    """Each side on the left against each on the right, not yet written out as rows."""

    lefts: list[Side]
    kind: str
    rights: list[Side]
    place: Token

    @property
    def rows(self) -> int:
        return len(self.lefts) * len(self.rights)

    @property
    def length(self) -> int:
        """The characters in all its rows' labels."""
        left, right = (sum(len(side.text) for side in group) for group in (self.lefts, self.rights))
        return left * len(self.rights) + right * len(self.lefts) + len(" >= ") * self.rows


class Statements(SumReader):
    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        super().__init__(text, vocabulary)
        self.vocabulary = vocabulary
        #: The shapes read so far.
        self.shapes: list[Token] = []

    @property
    def is_blank(self) -> bool:
        return all(token.kind in (";", "end") for token in self.tokens)

    def statements(self) -> Iterator[Comparison | Token]:
        while self.next.kind != "end":
            if self.take(";"):
                continue
            shape = self.take("shape")
            yield from self._shape(shape) if shape else self._chain()
            if self.next.kind not in (";", "end"):
                raise self._unexpected()

    def _unexpected(self) -> ConstraintError:
        problems = {
            ",": "Unexpected comma. Separate constraints with ';', put a group in parentheses,"
            " as in (a, b) >= 0, and write decimals with a point.",
            ")": "This parenthesis closes nothing.",
            **dict.fromkeys((";", "end"), "This compares nothing. Add >=, <= or == and a bound."),
        }
        missing = "Expected an operator before this, or ';' to start another constraint."
        return self.error(self.next, problems.get(self.next.kind, missing))

    def _chain(self) -> Iterator[Comparison]:
        lefts = self._group()
        if self.next.kind not in _COMPARISONS:
            raise self._unexpected()
        while comparison := self.take(*_COMPARISONS):
            rights = self._group()
            yield Comparison(lefts, comparison.kind, rights, comparison)
            lefts = rights

    def _group(self) -> list[Side]:
        opening = self.take("(") if self._at_group() else None
        sides = [self._side()]
        if opening:
            while self.take(","):
                sides.append(self._side())
            self.close(opening)
            if self.next.kind in ("+", "-", "*", "/"):
                raise self.error(self.next, "A group such as (a, b) must be a whole side.")
        return sides

    def _at_group(self) -> bool:
        depth = 0
        for position in range(self.position, len(self.tokens)):
            kind = self.tokens[position].kind
            depth += (kind == "(") - (kind == ")")
            if depth <= 0 or (depth == 1 and kind == ","):
                return depth == 1
        return False

    def _side(self) -> Side:
        first = self.position
        terms = self.sum()
        text, quoted, end = [], [], self.tokens[first].start
        for token in self.tokens[first : self.position]:
            gap, written = " " * (token.start > end), self.text[token.start : token.end]
            text.append(gap + written)
            is_name = token.kind == "name"
            quoted.append(gap + (f"`{self.vocabulary.names[token.which]}`" if is_name else written))
            end = token.end
        return Side(terms, "".join(text), "".join(quoted))

    def _shape(self, token: Token) -> Iterator[Comparison | Token]:
        """A plain ordering of a main effect is spelt in parameters. Any other shape stays whole."""
        shape, subjects = token.which, self.vocabulary.subjects
        self.shapes.append(token)
        factor = shape.subject.alone if isinstance(shape.subject, Levels) else None
        if not factor or shape.order or shape.kind not in _ORDERINGS or subjects.categories:
            yield token
            return
        if len(factor.levels) < 2:
            raise self.error(token, f"{shape.name} has only one level, so it has no order.")
        effects = subjects.in_theta(factor.effects[list(factor.order.positions)], 0)
        for earlier, later in pairwise(map(self._effect, effects)):
            yield Comparison([later], _ORDERINGS[shape.kind], [earlier], token)

    def _effect(self, coefficients: Floats) -> Side:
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

    def label(self, left: Side, comparison: str, right: Side) -> str:
        label = f"{left.text} {comparison} {right.text}"
        quoted = f"{left.quoted} {comparison} {right.quoted}"
        return label if self._same(label, quoted) else quoted

    def _same(self, label: str, quoted: str) -> bool:
        """False where joining two sides happens to spell another name, or a name needs quotes."""
        try:
            plain, safe = (tokenize(text, self.vocabulary) for text in (label, quoted))
        except ConstraintError:
            return False
        return [(t.kind, t.which) for t in plain] == [(t.kind, t.which) for t in safe]
