"""Turn a formula's terms, and the values of their variables, into a design matrix.

The columns of a term are products of numeric columns and of the contrasts of factors. `encode`
splits them into pieces, each of which has one numeric multiplier. The pieces are then stored as a
dense array, or as the factors' codes if the table is large and the factors have many levels. Either
way the cells and their names are those that formulaic itself would give.
"""

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic.transforms import C
from scipy import sparse

from pyome._numerics import Floats, Indices
from pyome.data.columns import Rows
from pyome.data.design import MAX_PARAMETERS, Factor, check_distinct, check_size
from pyome.data.formula import internals
from pyome.data.formula.expressions import Categorical, Numeric, Value
from pyome.data.formula.internals import TermLayout
from pyome.data.formula.parse import Formula, Product
from pyome.data.table import Table
from pyome.errors import DataError
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.coded import CodedMatrix, Codes, Contrasts
from pyome.matrix.sparse import side_by_side

#: formulaic calls ast.parse, which in Python 3.11 can fail if two threads are in it at once.
_PARSING = threading.Lock()
#: Codes are faster once the factors would fill this many cells,
FEWEST_CELLS = 300_000
#: and have this many columns for each code that a row must store.
FEWEST_COLUMNS = 2.5
#: Factors share one code while they have at most this many combinations. XᵀWX takes a pass over
#: the rows for each pair of codes, and the table of a pair should fit the processor's cache.
MOST_COMBINATIONS = 256
#: A table of up to this many groups may well have one row for each level of a factor.
_MOST_ROWS_WITH_OWN_LEVEL = 20


@dataclass
class _Piece:
    """Columns that are contrasts of some factors, times a number for each row or times 1."""

    #: Each factor's contrasts: a sparse row for each level.
    contrasts: dict[str, Any]
    values: Floats | None
    #: The design's column for each product of contrasts, the last factor's changing fastest.
    places: Indices


def encode(
    terms: Sequence[Product], values: Mapping[str, Value], rows: Rows
) -> tuple[DesignMatrix, tuple[str, ...], list[range]]:
    """Return the design matrix, the names of its columns, and the columns of each term."""
    names: list[str] = []
    pieces: list[_Piece] = []
    spans, end = [], 0
    for term, layout in zip(terms, _layouts(terms, values), strict=True):
        names += layout.names
        start = end
        for variables in layout.products:
            for piece in _pieces(variables, values, end):
                pieces.append(piece)
                end += len(piece.places)
        if end != len(names):
            raise DataError(f"Two columns of {':'.join(term)} have the same name. Rename a level.")
        spans.append(range(start, end))
    check_distinct(tuple(names))
    store = _coded if _codes_are_faster(terms, values, len(rows)) else _dense
    with np.errstate(all="ignore"):
        X = store(pieces, values, len(rows), len(names))
    # Each variable is finite, but a product of them or a user's contrast may not be.
    if any(len(term) > 1 for term in terms) or any(piece.contrasts for piece in pieces):
        rows.check_finite_cells(X, names)
    return X, tuple(names), spans


def _layouts(terms: Sequence[Product], values: Mapping[str, Value]) -> list[TermLayout]:
    """Name the columns of each term, and choose a coding that gives the design full rank.

    A product of plain numbers is a single column. formulaic need not see it, unless another term
    crosses the same numbers with a factor or a basis, whose coding then depends on it.
    """
    plain = {name for name, v in values.items() if isinstance(v, Numeric) and v.is_plain}
    crossed = {frozenset(term) & plain for term in terms if not plain.issuperset(term)}
    asked = [term for term in terms if frozenset(term) & plain in crossed]
    found = {t: TermLayout([":".join(t) or "Intercept"], [dict.fromkeys(t, False)]) for t in terms}
    if asked:
        row = {name: _first_row(name, values[name]) for name in set().union(*asked)}
        try:
            with _PARSING:
                found.update(zip(asked, internals.term_layouts(asked, row), strict=True))
        except Exception as error:
            coded = [n for n, v in values.items() if getattr(v, "contrasts", None) is not None]
            culprits = ", ".join(coded or values)
            raise DataError(f"Cannot make columns of {culprits}: {error}") from error
    return list(found.values())


def _first_row(name: str, value: Value) -> Any:
    """Return one row of a variable, in the form that formulaic takes."""
    if isinstance(value, Categorical):
        return C(pd.Series(pd.Categorical.from_codes([0], value.levels)), value.coding(name))
    return np.ones(1) if value.is_plain else internals.first_row(value.values)


def _pieces(
    variables: dict[str, bool], values: Mapping[str, Value], first: int
) -> Iterator[_Piece]:
    """Split a product of `TermLayout` into pieces, given the position of its first column."""
    contrasts, widths = {}, []
    choices: list[list[tuple[Any, Any]]] = []
    for name, reduced in variables.items():
        if isinstance(value := values[name], Categorical):
            contrasts[name] = _contrasts(name, value, reduced)
            choices.append([(slice(None), None)])
            widths.append(contrasts[name].shape[1])
        else:
            columns = [np.asarray(column, np.float64) for column in value.columns]
            if reduced:
                del columns[internals.dropped_position(value.values)]
            choices.append(list(enumerate(columns)))
            widths.append(len(columns))
    places = first + np.arange(prod(widths)).reshape(widths, order="F")
    for choice in product(*choices):
        columns = [column for _, column in choice if column is not None]
        with np.errstate(all="ignore"):
            number = reduce(np.multiply, columns) if columns else None
        yield _Piece(contrasts, number, np.ravel(places[tuple(place for place, _ in choice)]))


def _contrasts(name: str, value: Categorical, reduced: bool) -> Any:
    """Return a factor's contrasts, as a CSR array with a row for each level."""
    if value.contrasts is None:
        count = len(value.labels.categories)
        # The identity, without its first column if the factor is reduced.
        width, ends = count - reduced, np.maximum(np.arange(count + 1) - reduced, 0)
        return sparse.csr_array((np.ones(width), np.arange(width), ends), (count, width))
    table = internals.contrast_table(value.levels, value.coding(name), reduced)
    return sparse.csr_array(table).astype(np.float64)


def _dense(
    pieces: list[_Piece], values: Mapping[str, Value], count: int, width: int
) -> DesignMatrix:
    """Store every cell. Each column is contiguous, so that it is written in one pass."""
    cells = np.empty((count, width), order="F")
    for piece in pieces:
        factors = [
            contrasts.toarray().T.take(cast(Categorical, values[name]).labels.codes, axis=1)
            for name, contrasts in piece.contrasts.items()
        ]
        number = 1.0 if piece.values is None else piece.values
        for j, columns in zip(piece.places, product(*factors), strict=True):
            np.multiply(reduce(np.multiply, columns) if columns else 1.0, number, out=cells[:, j])
    return DenseMatrix(cells)


def _codes_are_faster(terms: Sequence[Product], values: Mapping[str, Value], rows: int) -> bool:
    """Return True if the factors would fill enough dense columns to be worth storing as codes."""
    columns = codes = 0
    for term in terms:
        variables = [values[name] for name in term]
        levels = [len(v.labels.categories) for v in variables if isinstance(v, Categorical)]
        if levels:
            numbers = prod(len(v.columns) for v in variables if isinstance(v, Numeric))
            columns, codes = columns + numbers * (prod(levels) - 1), codes + numbers
    return columns * rows >= FEWEST_CELLS and columns >= FEWEST_COLUMNS * codes


def _coded(
    pieces: list[_Piece], values: Mapping[str, Value], count: int, width: int
) -> DesignMatrix:
    """Store the factors as codes, and only the columns without a factor as cells."""
    numbers = [piece for piece in pieces if not piece.contrasts and piece.values is not None]
    numbers.sort(key=lambda piece: piece.places[0])
    in_dense, cells = np.zeros(width, bool), np.empty((count, len(numbers)), order="F")
    for j, piece in enumerate(numbers):
        in_dense[piece.places], cells[:, j] = True, piece.values
    coded = [piece for piece in pieces if not in_dense[piece.places].all()]
    levels = {name: table.shape[0] for piece in coded for name, table in piece.contrasts.items()}
    parts, tables = [], []
    for factors, members in _groups(coded, levels):
        sizes = {name: levels[name] for name in factors}
        codes = np.zeros(count, np.intp)
        for name, size in sizes.items():
            codes = codes * size + cast(Categorical, values[name]).labels.codes
        parts.append(Codes(codes, prod(sizes.values()), members[0].values))
        tables.append(sum(_table(piece, sizes, width) for piece in members))
    table = sparse.vstack([sparse.csr_array((0, width)), *tables], format="csr")[:, ~in_dense]
    contrasts = Contrasts(table, [part.size for part in parts])
    return side_by_side(CodedMatrix(parts, contrasts, count), cells, in_dense)


def _groups(pieces: list[_Piece], levels: dict[str, int]) -> list[tuple[list[str], list[_Piece]]]:
    """Group the pieces that can share one code. Each group lists the factors of its code."""

    def size(factors: Any) -> int:
        return prod(levels[name] for name in factors)

    groups: list[tuple[list[str], list[_Piece]]] = []
    for piece in sorted(pieces, key=lambda piece: -size(piece.contrasts)):
        for factors, members in groups:
            more = [name for name in piece.contrasts if name not in factors]
            plain = piece.values is None and members[0].values is None
            if plain and (not more or size(factors + more) <= MOST_COMBINATIONS):
                factors += more
                members.append(piece)
                break
        else:
            groups.append((list(piece.contrasts), [piece]))
    return groups


def _table(piece: _Piece, sizes: dict[str, int], width: int) -> Any:
    """Return the piece's cells in all the design's columns, at each combination of the factors."""
    count = prod(sizes.values())
    grid = dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(-1, count), strict=True))
    table, own = sparse.csr_array([[1.0]]), np.zeros(count, np.intp)
    for name, contrasts in piece.contrasts.items():
        table, own = sparse.kron(table, contrasts, format="csr"), own * sizes[name] + grid[name]
    table = table[own]
    return sparse.csr_array((table.data, piece.places[table.indices], table.indptr), (count, width))


# The main effects of factors, on which constraints are stated


def main_effects(
    formula: Formula, table: Table, values: Mapping[str, Value], X: DesignMatrix, spans: list[range]
) -> dict[str, Factor]:
    """Describe each factor that has a main effect. `spans` holds the columns of each term."""
    terms, factors = formula.terms, {}
    for term, span in zip(terms, spans, strict=True):
        if len(term) != 1 or not isinstance(value := values[term[0]], Categorical):
            continue
        # Any row at a level shows how the level is coded, whatever the contrasts.
        examples = _example_rows(value.labels.codes, len(value.levels))
        effects = np.zeros((len(examples), X.shape[1]))
        own = slice(span.start, span.stop)
        effects[:, own] = X.rows(examples).columns(own).dense()
        interacts = any(len(other) > 1 and term[0] in other for other in terms)
        column = formula.variables[term[0]].column
        declared = value.declared_in(table, column)
        factors[term[0]] = Factor(tuple(value.levels), effects, interacts, declared, column)
    return factors


def _example_rows(codes: Any, levels: int) -> Any:
    """Find a row at each level. Most tables have them all in their first rows."""
    examples = np.full(levels, -1)
    for some in (codes[: 20 * levels], codes):
        if (examples < 0).any():
            examples[some] = np.arange(len(some))
    return examples


# Checks that come before any column is built


def check_terms(
    terms: Sequence[Product], values: Mapping[str, Value], rows: int, grouped: bool
) -> None:
    """Refuse a factor that has no effect to estimate, and a design with too many columns.

    `grouped` says that a row stands for several observations, so it may have a level of its own.
    """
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
    if smooths := [name for name, value in values.items() if getattr(value, "is_smooth", False)]:
        _check_smooths(terms, smooths)
        # A curve needs a row for its straight line alone, since the penalty determines the rest.
        rows += count - _count_columns(terms, sizes | dict.fromkeys(smooths, 1), levels)
    check_size(rows, count, cause and f"{cause} Leave out a column of IDs, or merge levels.")


def _check_smooths(terms: Sequence[Product], smooths: list[str]) -> None:
    for term in terms:
        if len(set(term).intersection(smooths)) > 1:
            raise DataError(
                f"The term {':'.join(term)} multiplies two smooths, which is not offered. Add them"
                " with +, or give one a curve for each level of a factor, as in s(x, by=g)."
            )


def _has_cells(value: Value) -> bool:
    """Return True for a factor, and for a number with two values, such as a dummy."""
    return isinstance(value, Categorical) or len(pd.unique(value.columns[0])) == 2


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
    """Count the columns of the design without building it.

    A term spans a block of columns for each subset of its factors, and terms share equal blocks.
    """
    blocks: set[frozenset[str]] = set()
    for term in terms:
        factors = [name for name in term if name in levels]
        for size in range(len(factors) + 1):
            blocks.update(frozenset(term) - {*out} for out in combinations(factors, size))
    return sum(prod(sizes[name] - (name in levels) for name in block) for block in blocks)
