"""Read the linear arithmetic on one side of a comparison.

Numbers are exact fractions, so that 0.1*a + 0.2*a - 0.3*a cancels and leaves no trace of a.
"""

import sys
from fractions import Fraction
from typing import Any, NamedTuple

from pyome.constraints.tokens import CONSTANTS, Token, tokenize
from pyome.constraints.vocabulary import NONLINEAR, Vocabulary, error_at
from pyome.errors import ConstraintError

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
