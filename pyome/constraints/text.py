"""Turn constraints written as text into rows of a matrix. No code is evaluated.

statement = increasing(factor) | decreasing(factor) | side (comparison side)+
side      = sum | "(" sum ("," sum)+ ")"
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.orderings import describe_ordering
from pyome.constraints.sums import CONSTANT, Sum, SumReader
from pyome.constraints.tokens import Token, tokenize
from pyome.constraints.vocabulary import ORDERINGS, Vocabulary
from pyome.errors import ConstraintError

if TYPE_CHECKING:
    from pyome.data.design import Factor

MAX_LENGTH = 1_000_000
MAX_ROWS = 20_000
MAX_EXPANDED_LENGTH = 5_000_000

_COMPARISONS = (">=", "<=", "==")


class _Side(NamedTuple):
    terms: Sum
    text: str
    quoted: str  # the same text with every name in backticks


class _Row(NamedTuple):
    terms: Sum
    equality: bool
    label: str


class _Comparison(NamedTuple):
    """Each side on the left against each on the right, not yet written out as rows."""

    lefts: list[_Side]
    kind: str
    rights: list[_Side]
    place: Token

    @property
    def rows(self) -> int:
        return len(self.lefts) * len(self.rights)

    @property
    def length(self) -> int:
        """The characters in all its rows' labels."""
        left, right = (sum(len(side.text) for side in group) for group in (self.lefts, self.rights))
        return left * len(self.rights) + right * len(self.lefts) + len(" >= ") * self.rows


def parse_constraints(
    text: str | Sequence[str] | None,
    names: Sequence[str],
    factors: Mapping[str, "Factor"],
    falling_link: str | None = None,
) -> LinearConstraints:
    """One row for each scalar comparison, in written order. Each label reads back as its row.

    `falling_link` names the model's link, if the mean falls as the linear predictor rises.
    """
    vocabulary = Vocabulary(names, factors)
    readers = [_Statements(vocabulary.normalize(each), vocabulary) for each in _strings(text)]
    rows = [
        reader.row(left, comparison.kind, right, comparison.place)
        for reader, comparison in _within_limits(readers)
        for left, right in product(comparison.lefts, comparison.rights)
    ]
    orderings = {key: factor for reader in readers for key, factor in reader.orderings.items()}
    table = np.zeros((len(rows), len(names) + 1))
    for index, row in enumerate(rows):
        table[index, list(row.terms)] = [float(value) for value in row.terms.values()]
    return LinearConstraints(
        table[:, :CONSTANT].copy(),
        table[:, CONSTANT].copy(),
        np.array([row.equality for row in rows], dtype=bool),
        tuple(row.label for row in rows),
        tuple(describe_ordering(*key, factor, falling_link) for key, factor in orderings.items()),
    )


def _within_limits(readers: list["_Statements"]) -> list[tuple["_Statements", _Comparison]]:
    """Every comparison, counted before any is written out, since that is the slow part."""
    found, rows, length = [], 0, 0
    for reader in readers:
        for comparison in reader.comparisons():
            found.append((reader, comparison))
            rows, length = rows + comparison.rows, length + comparison.length
            _check_limit(rows, MAX_ROWS, "comparisons")
            _check_limit(length, MAX_EXPANDED_LENGTH, "characters when written out in full")
    return found


def _strings(text: Any) -> list[str]:
    if text is None:
        return []
    is_list = isinstance(text, Iterable) and not isinstance(text, str | bytes | Mapping | set)
    strings = list(text) if is_list else [text]
    for each in strings:
        if not isinstance(each, str):
            raise ConstraintError(
                'Constraints must be a string such as "a >= b" or a list of strings, not'
                f" {type(each).__name__}. To use a Pyomo constraint, add it to the model that"
                " compile() returns, and call pyome.solve on that."
            )
    _check_limit(sum(map(len, strings)), MAX_LENGTH, "characters")
    return strings


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ConstraintError(
            f"The constraints come to more than the limit of {limit:,} {what}."
            " Leave out those that follow from others: a chain a <= b <= c needs no a <= c."
        )


class _Statements(SumReader):
    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        super().__init__(text, vocabulary)
        self.vocabulary = vocabulary
        #: The factors ordered so far, by the kind of ordering and the name as written.
        self.orderings: dict[tuple[str, str], Factor] = {}

    def comparisons(self) -> Iterator[_Comparison]:
        if all(token.kind in (";", "end") for token in self.tokens):
            raise ConstraintError(
                'A constraint is blank. Write a comparison such as "a >= b", or leave it out.'
            )
        while self.next.kind != "end":
            if self.take(";"):
                continue
            ordering = self.take(*ORDERINGS)
            yield from self._ordering(ordering) if ordering else self._chain()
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

    def _chain(self) -> Iterator[_Comparison]:
        lefts = self._group()
        if self.next.kind not in _COMPARISONS:
            raise self._unexpected()
        while comparison := self.take(*_COMPARISONS):
            rights = self._group()
            yield _Comparison(lefts, comparison.kind, rights, comparison)
            lefts = rights

    def _group(self) -> list[_Side]:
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

    def _side(self) -> _Side:
        first = self.position
        terms = self.sum()
        text, quoted, end = [], [], self.tokens[first].start
        for token in self.tokens[first : self.position]:
            gap, written = " " * (token.start > end), self.text[token.start : token.end]
            text.append(gap + written)
            is_name = token.kind == "name"
            quoted.append(gap + (f"`{self.vocabulary.names[token.which]}`" if is_name else written))
            end = token.end
        return _Side(terms, "".join(text), "".join(quoted))

    def _ordering(self, token: Token) -> Iterator[_Comparison]:
        name, term = list(self.vocabulary.terms.items())[token.which]
        factor = self.vocabulary.factors[term]
        if factor.in_interaction:
            raise self.error(
                token,
                f"{name} is part of an interaction, so {token.kind}() would order its effects only"
                " at the reference of the other variable. Write the constraints by name instead.",
            )
        if len(factor.levels) < 2:
            raise self.error(token, f"{name} has only one level, so there is nothing to order.")
        self.orderings[token.kind, name] = factor
        effects = (self._effect(factor.effects[k]) for k in factor.order.positions)
        for earlier, later in pairwise(effects):
            yield _Comparison([later], ORDERINGS[token.kind], [earlier], token)

    def _effect(self, coefficients: Floats) -> _Side:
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
        return _Side(terms, text or zero, quoted or zero)

    def row(self, left: _Side, comparison: str, right: _Side, place: Token) -> _Row:
        larger, smaller = (right, left) if comparison == "<=" else (left, right)
        terms = dict(larger.terms)
        for key, value in smaller.terms.items():
            terms[key] = self.in_range(terms.get(key, 0) - value, place)
        if not any(value for key, value in terms.items() if key != CONSTANT):
            raise self.error(
                place, "No parameter is left in this comparison, so it constrains nothing."
            )
        label = f"{left.text} {comparison} {right.text}"
        quoted = f"{left.quoted} {comparison} {right.quoted}"
        return _Row(terms, comparison == "==", label if self._same(label, quoted) else quoted)

    def _same(self, label: str, quoted: str) -> bool:
        """False where joining two sides happens to spell another name, or a name needs quotes."""
        try:
            plain, safe = (tokenize(text, self.vocabulary) for text in (label, quoted))
        except ConstraintError:
            return False
        return [(t.kind, t.which) for t in plain] == [(t.kind, t.which) for t in safe]
