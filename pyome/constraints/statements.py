"""The grammar of constraint text.

statement = shape | side (comparison side)+
side      = sum | "(" sum ("," sum)+ ")"
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.constraints.subjects import Levels
from pyome.constraints.sums import Sum, SumReader
from pyome.constraints.tokens import Token, tokenize
from pyome.constraints.vocabulary import Vocabulary
from pyome.errors import ConstraintError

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
