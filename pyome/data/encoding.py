"""Terms and the values of their variables, turned into the columns of a matrix."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term
from formulaic.transforms import C

from pyome.data.coded_terms import coded_design, codes_pay, first_row
from pyome.data.design import Factor, check_distinct
from pyome.data.flaws import refuse_flawed, scan
from pyome.data.level_order import declared_order
from pyome.data.limits import MAX_PARAMETERS, check_size
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.data.rows import Rows
from pyome.data.syntax import Formula, Product
from pyome.data.table import Table
from pyome.data.variables import Categorical, Value
from pyome.errors import DataError

# A small table of groups may well have one row for each level.
_MOST_ROWS_WITH_OWN_LEVEL = 20


def check_terms(
    terms: Sequence[Product], values: Mapping[str, Value], rows: int, *, grouped: bool
) -> None:
    """Refuse useless factors and oversized designs, before any column is built."""
    levels = {
        name: len(value.labels.categories)
        for name, value in values.items()
        if isinstance(value, Categorical)
    }
    for name in levels:
        _check_factor(name, values[name], rows, grouped)
    sizes = {n: len(v.columns) for n, v in values.items() if not isinstance(v, Categorical)}
    sizes.update(levels)
    widest = max(terms, key=lambda term: prod(sizes[name] for name in term))
    count = prod(sizes[name] for name in widest)
    if count <= MAX_PARAMETERS:
        count = _count_columns(terms, sizes, levels)
    causes = [f"{name!r} has {levels[name]:,} levels" for name in widest if name in levels]
    cause = f" In the term {':'.join(widest)}, {' and '.join(causes)}." if causes else ""
    # The columns of empty cells are dropped later, so a table with one row to a cell may have more.
    crossed = (any(_has_cells(values[name]) for name in term) for term in terms if len(term) > 1)
    if rows < count <= MAX_PARAMETERS and any(crossed):
        main = _count_columns([term for term in terms if len(term) < 2], sizes, levels)
        rows = max(rows, count) if main <= rows else rows
    check_size(rows, count, cause and f"{cause} Leave out a column of IDs, or merge levels.")


def _has_cells(value: Value) -> bool:
    """Whether it is a factor, or a number with two values, such as a dummy."""
    return isinstance(value, Categorical) or len(pd.unique(value.columns[0])) == 2


def encode(
    terms: Sequence[Product], values: Mapping[str, Value], rows: Rows
) -> tuple[DesignMatrix, tuple[str, ...], list[range]]:
    """The matrix, its columns' names, and the columns of each term."""
    if codes_pay(terms, values, len(rows)):
        # One row shows how formulaic names and codes the columns.
        first = _materialize(terms, {name: first_row(v) for name, v in values.items()}, 1, "numpy")
        names, spans = _layout(first)
        coded = coded_design(first.model_spec.structure, values, len(rows), len(names))
        if coded is not None:
            _refuse_overflow(coded, names, rows)
            return coded, names, spans
    # The "numpy" output interleaves the columns, which takes longer than making them.
    matrix = _materialize(terms, values, len(rows), "pandas")
    X, (names, spans) = matrix.to_numpy(dtype=np.float64), _layout(matrix)
    refuse_flawed(X, scan(X)[1], names, rows)
    return DenseMatrix(X), names, spans


def _materialize(
    terms: Sequence[Product], values: Mapping[str, Value], count: int, output: str
) -> Any:
    formula = SimpleFormula([_as_term(term) for term in terms], _ordering="none")
    context = {name: _as_formulaic(name, value) for name, value in values.items()}
    materializer = PandasMaterializer(pd.DataFrame(index=range(count)), context=context)
    try:
        with np.errstate(all="ignore"):
            return materializer.get_model_matrix(formula, output=output, na_action="ignore")
    except Exception as error:
        coded = [n for n, v in values.items() if getattr(v, "contrasts", None) is not None]
        raise DataError(f"Cannot make columns of {', '.join(coded or values)}: {error}") from error


def _refuse_overflow(X: DesignMatrix, names: Sequence[str], rows: Rows) -> None:
    """Each variable is finite, but a product of them may not be."""
    with np.errstate(all="ignore"):
        for i in np.flatnonzero(~np.isfinite(X.times(np.ones(len(names))))):
            for j in np.flatnonzero(~np.isfinite(X.rows(slice(i, i + 1)).dense()[0])).tolist():
                rows.check_finite(X.column(j), f"column {names[j]!r}")


def _layout(matrix: Any) -> tuple[tuple[str, ...], list[range]]:
    names = tuple(map(str, matrix.model_spec.column_names))
    check_distinct(names)
    ends = np.cumsum([0, *(len(part.columns) for part in matrix.model_spec.structure)])
    return names, list(map(range, ends, ends[1:]))


def main_effects(
    formula: Formula, table: Table, values: Mapping[str, Value], X: DesignMatrix, spans: list[range]
) -> dict[str, Factor]:
    terms, factors = formula.terms, {}
    for term, span in zip(terms, spans, strict=True):
        if len(term) != 1 or not isinstance(value := values[term[0]], Categorical):
            continue
        # Any row at a level shows how the level is coded, whatever the contrasts.
        examples = _example_rows(value.labels.codes, len(value.levels))
        effects = np.zeros((len(examples), X.shape[1]))
        effects[:, span.start : span.stop] = (
            X.rows(examples).columns(slice(span.start, span.stop)).dense()
        )
        interacts = any(len(other) > 1 and term[0] in other for other in terms)
        column, declared = formula.variables[term[0]].column, value.declared
        if column is not None and not (declared and declared.firm):
            declared = declared_order(table[column])
        factors[term[0]] = Factor(tuple(value.levels), effects, interacts, declared, column)
    return factors


def _example_rows(codes: Any, levels: int) -> Any:
    """A row at each level. Most tables show them all in their first rows."""
    examples = np.full(levels, -1)
    for some in (codes[: 20 * levels], codes):
        if (examples < 0).any():
            examples[some] = np.arange(len(some))
    return examples


def _check_factor(name: str, value: Any, rows: int, grouped: bool) -> None:
    count = len(value.labels.categories)
    if count == 1:
        raise DataError(
            f"The factor {name!r} has only the level {value.levels[0]!r} in the rows used, so it"
            " has no effect to estimate. Take it out of the formula."
        )
    if count == rows > _MOST_ROWS_WITH_OWN_LEVEL and not (grouped or value.labels.ordered):
        raise DataError(
            f"The factor {name!r} has a different level in each of the {rows:,} rows, like a"
            " column of IDs. Take it out of the formula. If a parameter for each row is"
            " intended, make the column an ordered pandas Categorical."
        )


def _count_columns(terms: Sequence[Product], sizes: dict[str, int], levels: dict[str, int]) -> int:
    """A term spans a block for each subset of its factors, and terms share equal blocks."""
    blocks: set[frozenset[str]] = set()
    for term in terms:
        factors = [name for name in term if name in levels]
        for size in range(len(factors) + 1):
            blocks.update(frozenset(term) - {*out} for out in combinations(factors, size))
    return sum(prod(sizes[name] - (name in levels) for name in block) for block in blocks)


def _as_term(term: Product) -> Term:
    # Spelt "1", the intercept would be taken for a column of that name.
    intercept = FormulaicFactor("(1 )", eval_method="literal")
    return Term([FormulaicFactor(name, eval_method="lookup") for name in term] or [intercept])


def _as_formulaic(name: str, value: Value) -> Any:
    if isinstance(value, Categorical):
        labels = pd.Categorical.from_codes(value.labels.codes, value.levels)
        return C(pd.Series(labels), value.coding(name))
    if type(value.values) is np.ndarray:
        return value.values.astype(np.float64, copy=False)
    return value.values
