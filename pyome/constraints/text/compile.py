"""Turn constraints written as text into linear constraints. No code is evaluated."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from pyome._numerics import SUM_ROUNDING, Floats
from pyome.constraints.linear import MOST_WRITTEN_OUT, L1Constraint, LinearConstraints, concatenated
from pyome.constraints.means import Fitted, mean_constraints
from pyome.constraints.shapes.effects import Subjects
from pyome.constraints.shapes.inequalities import shape_constraints, where
from pyome.constraints.shapes.notes import (
    describe_levels,
    describe_shape,
    warn_of_parameters_like_levels,
)
from pyome.constraints.text.lexer import Level, Token
from pyome.constraints.text.names import Vocabulary
from pyome.constraints.text.parser import CONSTANT, Absolute, Comparison, Parser, Side, Sum
from pyome.errors import ConstraintError, DataError

MAX_LENGTH = 1_000_000
MAX_COMPARISONS = 20_000
MAX_EXPANDED_LENGTH = 5_000_000


def parse_text(
    text: Any, names: Sequence[str], subjects: Subjects, hypotheses: bool = False
) -> LinearConstraints:
    """The constraints of a string or a list of strings, in written order.

    `hypotheses` allows the forms of statsmodels' `t_test`: commas, and no right side.
    """
    vocabulary = Vocabulary(names, subjects)
    parsers = [Parser(vocabulary.respell(each), vocabulary) for each in _strings(text)]
    statements = _within_limits(parsers, hypotheses)
    blank = [each.text for each in parsers if all(token.kind == ";" for token in each.taken)]
    if blank and not hypotheses and not (statements and all("#" in each for each in blank)):
        raise ConstraintError(
            'A constraint is blank. Write a comparison such as "a >= b", or leave it out.'
        )
    parts, count, extents = [LinearConstraints.none(len(names))], 0, {}
    for parser, statement in statements:
        if isinstance(statement, Token):
            with _pointing_at(parser, statement):
                found, extents[statement.value] = shape_constraints(statement.value, subjects)
            new = [found]
        else:
            pairs = product(statement.lefts, statement.rights)
            new = [part for pair in pairs for part in _compared(parser, statement, *pair)]
        parts += new
        count += sum(map(len, new))
        _check_limit(count, MAX_COMPARISONS, "comparisons")
    tokens = [token for parser in parsers for token in parser.taken]
    shapes = dict.fromkeys(token.value for token in tokens if token.kind == "shape")
    notes = [describe_shape(shape, extents.get(shape, ""), subjects) for shape in shapes]
    if subjects.falling_link and any(token.kind == "level" for token in tokens):
        notes.append(describe_levels(subjects.falling_link))
    named = {names[token.value] for token in tokens if token.kind == "name"}
    warn_of_parameters_like_levels(named, subjects)
    parts[0] = replace(parts[0], notes=tuple(notes))
    return concatenated(parts)


def _compared(
    parser: Parser, comparison: Comparison, left: Side, right: Side
) -> list[LinearConstraints]:
    """The constraints that one side against another stands for."""
    kind, place, subjects = comparison.kind, comparison.place, parser.vocabulary.subjects
    larger, smaller = (right, left) if kind == "<=" else (left, right)
    terms = parser.add(dict(larger.terms), smaller.terms, place, -1)
    absolutes = {key: terms.pop(key) for key in list(terms) if isinstance(key, Absolute)}
    sums = [terms, *(dict(key.terms) for key, weight in absolutes.items() if weight)]
    sizes = np.array([-float(weight) for weight in absolutes.values() if weight])
    stated, found = parser.label(left, kind, right), []
    with _pointing_at(parser, place):
        if any(isinstance(key, Fitted) for each in sums for key in each):
            constant = float(terms.pop(CONSTANT, 0))
            if absolutes or not all(isinstance(key, Fitted) for key in terms):
                raise ConstraintError("fitted() can be compared only with numbers and fitted().")
            means = {key: float(weight) for key, weight in terms.items() if weight}
            return [mean_constraints(means, constant, kind == "==", stated, subjects)]
        if (sizes < 0).any() or (sizes.size and kind == "=="):
            raise ConstraintError(
                "abs() must be on the convex side, the smaller one, as in abs(a) <= 1. As"
                " written, it allows regions that lie apart. Fit each sign in turn, as with"
                " a >= 1 and then a <= -1, and compare the fits."
            )
        settings, size = _settings(sums), len(parser.vocabulary.names)
        for k, setting in enumerate(settings):
            label = where(stated, setting)
            table = np.array([_slopes(each, k, label, subjects, size) for each in sums])
            if not table[:, :CONSTANT].any() and (len(settings) == 1 or not table.any()):
                continue
            if sizes.size:
                whole = L1Constraint(label, table[0], sizes[:, None] * table[1:])
                found.append(whole.as_linear(written_out=sizes.size <= MOST_WRITTEN_OUT))
            else:
                found.append(LinearConstraints.from_table(table, [label], kind == "=="))
        if not found:
            raise ConstraintError(
                "No parameter is left in this comparison, so it constrains nothing."
            )
    return found


def _settings(sums: list[Sum]) -> list[str]:
    """The settings of the variables that the levels in a comparison interact with."""
    factors = dict.fromkeys(key.factor for each in sums for key in each if isinstance(key, Level))
    varying = [factor for factor in factors if len(factor.effects[0]) > 1]
    if len(varying) > 1:
        raise ConstraintError(
            f"The effects of {varying[0].term} and of {varying[1].term} both depend on other"
            " variables, so they cannot be compared as levels. Name the parameters instead."
        )
    return varying[0].effects[0] if varying else [""]


def _slopes(terms: Sum, setting: int, label: str, subjects: Subjects, size: int) -> Floats:
    """A sum's slopes in θ followed by its constant, with the levels' effects at one setting."""
    slopes, magnitudes = np.zeros((2, size + 1))
    contrasts: dict[tuple[int, int], Floats] = {}
    for key, value in terms.items():
        if isinstance(key, Level):
            effects = key.factor.effects[1]
            effect = float(value) * effects[setting if len(effects) > 1 else 0, [key.position]]
            part = subjects.in_theta(effect, key.predictor)[0]
            slopes[:CONSTANT] += part
            magnitudes[:CONSTANT] += abs(part)
            group = key.predictor, effect.size
            contrasts[group] = contrasts.get(group, 0.0) + effect
        else:
            slopes[key] += float(value)
    for contrast in contrasts.values():
        subjects.check_estimable(contrast, [label])
    return np.where(abs(slopes) > SUM_ROUNDING * magnitudes, slopes, 0.0) if contrasts else slopes


@contextmanager
def _pointing_at(parser: Parser, token: Token) -> Iterator[None]:
    """Show the place of this token in any error that is raised within."""
    try:
        yield
    except ConstraintError as error:
        raise parser.error(str(error), token) from None
    except DataError as error:
        problem = f"The model's terms cannot be computed at the values that this needs. {error}"
        raise parser.error(problem, token) from error


def _within_limits(
    parsers: list[Parser], hypotheses: bool
) -> list[tuple[Parser, Comparison | Token]]:
    """Every statement, counted before any is written out, since that is the slow part."""
    found, count, length = [], 0, 0
    for parser in parsers:
        for statement in parser.statements(hypotheses):
            found.append((parser, statement))
            if isinstance(statement, Comparison):
                count, length = count + statement.size, length + statement.length
            _check_limit(count, MAX_COMPARISONS, "comparisons")
            _check_limit(length, MAX_EXPANDED_LENGTH, "characters when written out in full")
    return found


def as_list(given: Any) -> list[Any]:
    """None, one constraint or several, as a list."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping | set)
    return list(given) if is_list else [] if given is None else [given]


def _strings(text: Any) -> list[str]:
    strings = as_list(text)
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
