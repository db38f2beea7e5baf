"""Turn constraints written as text into rows of a matrix. No code is evaluated."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.linear import MOST_WRITTEN_OUT, L1Constraint, LinearConstraints
from pyome.constraints.shapes.effects import Subjects
from pyome.constraints.shapes.inequalities import (
    Shape,
    describe_levels,
    describe_shape,
    shape_rows,
    warn_of_parameters_like_levels,
    where,
)
from pyome.constraints.text.lexer import Level, Token
from pyome.constraints.text.names import Vocabulary
from pyome.constraints.text.parser import CONSTANT, Absolute, Comparison, Side, Statements, Sum
from pyome.errors import ConstraintError, DataError

MAX_LENGTH = 1_000_000
MAX_ROWS = 20_000
MAX_EXPANDED_LENGTH = 5_000_000

#: Effects of levels that cancel to this share of their size have cancelled altogether.
_CANCELLED = 1e-14
_NO_PARAMETER = "No parameter is left in this comparison, so it constrains nothing."


def parse_text(
    text: Any, names: Sequence[str], subjects: Subjects, falling_link: str | None
) -> LinearConstraints:
    """One row for each scalar comparison, in written order.

    `falling_link` names the model's link, if the mean falls as the linear predictor rises.
    """
    vocabulary = Vocabulary(names, subjects)
    readers = [Statements(vocabulary.respell(each), vocabulary) for each in _strings(text)]
    blank = [reader.text for reader in readers if reader.is_blank]
    if blank and (len(blank) == len(readers) or not all("#" in each for each in blank)):
        raise ConstraintError(
            'A constraint is blank. Write a comparison such as "a >= b", or leave it out.'
        )
    table = _Table(len(names), subjects)
    for reader, statement in _within_limits(readers):
        if isinstance(statement, Token):
            table.add_shape(reader, statement)
        else:
            for left, right in product(statement.lefts, statement.rights):
                table.add_comparison(reader, left, statement, right)
                _check_limit(len(table.rows), MAX_ROWS, "comparisons")
        _check_limit(len(table.rows), MAX_ROWS, "comparisons")
    shapes = dict.fromkeys(token.which for reader in readers for token in reader.shapes)
    notes = [describe_shape(shape, table.notes.get(shape, ""), falling_link) for shape in shapes]
    if falling_link and table.names_levels:
        notes.append(describe_levels(falling_link))
    tokens = (token for reader in readers for token in reader.tokens if token.kind == "name")
    warn_of_parameters_like_levels({names[token.which] for token in tokens}, subjects)
    found = _of(table.rows, len(names))
    return replace(
        found, notes=tuple(dict.fromkeys(notes)), l1_constraints=tuple(table.l1_constraints)
    )


class _Table:
    """The rows so far. Each has its slopes followed by its constant."""

    def __init__(self, parameters: int, subjects: Subjects) -> None:
        self.width, self.subjects = parameters + 1, subjects
        self.rows: list[tuple[Floats, bool, str]] = []
        self.l1_constraints: list[tuple[int, L1Constraint]] = []
        self.notes: dict[Shape, str] = {}
        self.names_levels = False

    def add_shape(self, reader: Statements, token: Token) -> None:
        with _pointing_at(reader, token):
            found = shape_rows(token.which, self.subjects)
        table = np.column_stack([found.matrix, np.zeros(len(found.matrix))])
        self.rows += zip(table, found.equality, found.labels, strict=True)
        self.notes[token.which] = found.note

    def add_comparison(
        self, reader: Statements, left: Side, comparison: Comparison, right: Side
    ) -> None:
        kind, place = comparison.kind, comparison.place
        larger, smaller = (right, left) if kind == "<=" else (left, right)
        terms = dict(larger.terms)
        for key, value in smaller.terms.items():
            terms[key] = reader.in_range(terms.get(key, 0) - value, place)
        absolutes = {key: terms.pop(key) for key in list(terms) if isinstance(key, Absolute)}
        for key, weight in absolutes.items():
            if weight > 0 or (weight and kind == "=="):
                raise reader.error(
                    reader.places[key],
                    "abs() must be on the convex side, the smaller one, as in abs(a) <= 1. As"
                    " written, it allows regions that lie apart. Fit each sign in turn, as with"
                    " a >= 1 and then a <= -1, and compare the fits.",
                )
        sizes = np.array([-float(weight) for weight in absolutes.values() if weight])
        sums = [terms, *(dict(key.terms) for key, weight in absolutes.items() if weight)]
        stated, count = reader.label(left, kind, right), len(self.rows)
        with _pointing_at(reader, place):
            settings = self._settings(sums)
        for k, setting in enumerate(settings):
            label = where(stated, setting)
            with _pointing_at(reader, place):
                table = np.array([self._row(each, k, label) for each in sums])
            if not table[:, :CONSTANT].any() and (len(settings) == 1 or not table.any()):
                continue
            if len(sizes):
                self._add_l1_constraint(L1Constraint(label, table[0], sizes[:, None] * table[1:]))
            else:
                self.rows.append((table[0], kind == "==", label))
        if len(self.rows) == count:
            raise reader.error(place, _NO_PARAMETER)

    def _add_l1_constraint(self, l1_constraint: L1Constraint) -> None:
        if len(l1_constraint.terms) > MOST_WRITTEN_OUT:
            self.l1_constraints.append((len(self.rows), l1_constraint))
            self.rows.append((l1_constraint.linear, False, l1_constraint.label))
        else:
            self.rows += [
                (g, False, label) for g, label in zip(*l1_constraint.all_facets(), strict=True)
            ]

    def _settings(self, sums: list[Sum]) -> list[str]:
        """Those of the variables that the levels in a comparison interact with."""
        factors = dict.fromkeys(
            key.factor for each in sums for key in each if isinstance(key, Level)
        )
        self.names_levels |= bool(factors)
        varying = [factor for factor in factors if len(factor.effects[0]) > 1]
        if len(varying) > 1:
            raise ConstraintError(
                f"The effects of {varying[0].term} and of {varying[1].term} both depend on other"
                " variables, so they cannot be compared as levels. Name the parameters instead."
            )
        return varying[0].effects[0] if varying else [""]

    def _row(self, terms: Sum, setting: int, label: str) -> Floats:
        row, size = np.zeros((2, self.width))
        contrasts: dict[tuple[int, int], Floats] = {}
        for key, value in terms.items():
            if isinstance(key, Level):
                effects = key.factor.effects[1]
                effect = effects[setting if len(effects) > 1 else 0, [key.position]]
                part = float(value) * self.subjects.in_theta(effect, key.predictor)[0]
                row[:CONSTANT] += part
                size[:CONSTANT] += abs(part)
                group = key.predictor, effect.size
                contrasts[group] = contrasts.get(group, 0.0) + float(value) * effect
            else:
                row[key] += float(value)
        for contrast in contrasts.values():
            self.subjects.check_estimable(contrast, [label])
        return np.where(abs(row) > _CANCELLED * size, row, 0.0)


@contextmanager
def _pointing_at(reader: Statements, token: Token) -> Iterator[None]:
    try:
        yield
    except ConstraintError as error:
        raise reader.error(token, str(error)) from None
    except DataError as error:
        problem = f"This needs the model's terms at values of its own choosing. {error}"
        raise reader.error(token, problem) from error


def _within_limits(readers: list[Statements]) -> list[tuple[Statements, Comparison | Token]]:
    """Every statement, counted before any is written out, since that is the slow part."""
    found, rows, length = [], 0, 0
    for reader in readers:
        for statement in reader.statements():
            found.append((reader, statement))
            if isinstance(statement, Comparison):
                rows, length = rows + statement.rows, length + statement.length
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
                'A constraint must be a string such as "a >= b", or a LinearConstraint or Bounds'
                f" of SciPy's, not {type(each).__name__}. To use a Pyomo constraint, add it to the"
                " model that compile() returns, and call pyome.solve on that."
            )
    _check_limit(sum(map(len, strings)), MAX_LENGTH, "characters")
    return strings


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ConstraintError(
            f"The constraints come to more than the limit of {limit:,} {what}."
            " Leave out those that follow from others: a chain a <= b <= c needs no a <= c."
        )


def _of(rows: Sequence[tuple[Floats, bool, str]], size: int) -> LinearConstraints:
    table = np.array([row[0] for row in rows]).reshape(len(rows), size + 1)
    return LinearConstraints.of(table, [row[2] for row in rows], np.array([row[1] for row in rows]))
