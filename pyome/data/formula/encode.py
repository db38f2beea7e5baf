"""Terms and the values of their variables, turned into the columns of a matrix."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term
from formulaic.transforms import C, encode_contrasts
from formulaic.utils.cast import as_columns
from scipy import sparse

from pyome._numerics import Floats, Indices
from pyome.data.columns import Rows, refuse_flawed, scan
from pyome.data.design import MAX_PARAMETERS, Factor, check_distinct, check_size
from pyome.data.formula.expressions import Categorical, Numeric, Value
from pyome.data.formula.parse import Formula, Product
from pyome.data.level_order import declared_order
from pyome.data.table import Table
from pyome.errors import DataError
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.coded import CodedMatrix, Codes, Contrasts
from pyome.matrix.sparse import side_by_side

# A formula's terms as a coded matrix, with the same cells that formulaic would write out.

#: Codes are faster once the factors would fill this many cells,
FEWEST_CELLS = 300_000
#: and have this many columns for each code that a row must store.
FEWEST_COLUMNS = 2.5
#: Factors share one code while they have at most this many combinations. XᵀWX takes a pass over
#: the rows for each pair of codes, and the table of a pair should fit the processor's cache.
MOST_COMBINATIONS = 256


def codes_pay(terms: Sequence[Product], values: Mapping[str, Value], rows: int) -> bool:
    columns = codes = 0
    for term in terms:
        variables = [values[name] for name in term]
        levels = [len(v.labels.categories) for v in variables if isinstance(v, Categorical)]
        if levels:
            numbers = prod(len(v.columns) for v in variables if isinstance(v, Numeric))
            columns, codes = columns + numbers * (prod(levels) - 1), codes + numbers
    return columns * rows >= FEWEST_CELLS and columns >= FEWEST_COLUMNS * codes


def first_row(value: Value) -> Value:
    if isinstance(value, Categorical):
        return replace(value, labels=value.labels[:1])
    plain = getattr(value.values, "__wrapped__", value.values)
    if isinstance(plain, dict):
        head: Any = {k: v if _is_private(k) else np.asarray(v)[:1] for k, v in plain.items()}
    else:
        head = plain[:1]
    if plain is not value.values:
        head = FactorValues(head, metadata=value.values.__formulaic_metadata__)
    return Numeric(head, [column[:1] for column in value.columns])


@dataclass
class _Piece:
    """Columns that are contrasts of some factors, times a number for each row or times 1."""

    #: Each factor's contrasts: a sparse row for each level.
    contrasts: dict[str, Any]
    values: Floats | None
    #: The design's column for each product of contrasts, the last factor's changing fastest.
    places: Indices


def coded_design(
    structure: Sequence[Any], values: Mapping[str, Value], count: int, width: int
) -> DesignMatrix | None:
    """From formulaic's account of each term. None if it has columns that are no such products."""
    pieces: list[_Piece] = []
    end = 0
    for term in structure:
        start = end
        for scoped in term.scoped_terms:
            for piece in _pieces(scoped.factors, values, end):
                pieces.append(piece)
                end += len(piece.places)
        if end - start != len(term.columns):
            return None
    numbers = [piece for piece in pieces if not piece.contrasts and piece.values is not None]
    numbers.sort(key=lambda piece: piece.places[0])
    written, cells = np.zeros(width, bool), np.empty((count, len(numbers)), order="F")
    for j, piece in enumerate(numbers):
        written[piece.places], cells[:, j] = True, piece.values
    coded = [piece for piece in pieces if not written[piece.places].all()]
    levels = {name: table.shape[0] for piece in coded for name, table in piece.contrasts.items()}
    parts, tables = [], []
    for factors, members in _groups(coded, levels):
        sizes = {name: levels[name] for name in factors}
        codes = np.zeros(count, np.intp)
        for name, size in sizes.items():
            codes *= size
            codes += values[name].labels.codes  # type: ignore[union-attr]
        parts.append(Codes(codes, prod(sizes.values()), members[0].values))
        tables.append(sum(_table(piece, sizes, width) for piece in members))
    table = sparse.vstack([sparse.csr_array((0, width)), *tables], format="csr")[:, ~written]
    contrasts = Contrasts(table, [part.size for part in parts])
    return side_by_side(CodedMatrix(parts, contrasts, count), cells, written)


def _pieces(factors: Sequence[Any], values: Mapping[str, Value], first: int) -> Iterator[_Piece]:
    """The products of the factors' columns. In formulaic's order, the first changes fastest."""
    contrasts, numbers, widths = {}, [], []
    for scoped in factors:
        name = scoped.factor.expr
        value = values[name]
        if isinstance(value, Categorical):
            contrasts[name] = _contrasts(name, value, scoped.reduced)
            numbers.append([(slice(None), None)])
            widths.append(contrasts[name].shape[1])
        else:
            numbers.append(list(enumerate(_columns(value, scoped.reduced))))  # type: ignore[arg-type]
            widths.append(len(numbers[-1]))
    places = first + np.arange(prod(widths)).reshape(widths, order="F")
    for choice in product(*numbers):
        columns: list[Any] = [column for _, column in choice if column is not None]
        with np.errstate(all="ignore"):
            number = reduce(np.multiply, columns) if columns else None
        yield _Piece(contrasts, number, np.ravel(places[tuple(place for place, _ in choice)]))


def _contrasts(name: str, value: Categorical, reduced: bool) -> Any:
    if value.contrasts is None:
        return sparse.eye_array(len(value.labels.categories), format="csr")[:, int(reduced) :]
    levels = pd.Series(pd.Categorical(value.levels, value.levels))
    table = encode_contrasts(levels, value.coding(name), reduced_rank=reduced, output="numpy")
    return sparse.csr_array(table.__wrapped__).astype(np.float64)


def _columns(value: Numeric, reduced: bool) -> list[Floats]:
    """A spline basis that spans the intercept loses a column, as a factor does."""
    columns = [np.asarray(column, np.float64) for column in value.columns]
    if reduced:
        keys = [key for key in as_columns(value.values) if not _is_private(key)]
        del columns[keys.index(value.values.__formulaic_metadata__.drop_field)]
    return columns


def _is_private(key: Any) -> bool:
    return str(key).startswith("__")


def _groups(pieces: list[_Piece], levels: dict[str, int]) -> list[tuple[list[str], list[_Piece]]]:
    """The pieces that share a code, with the factors whose combinations it numbers."""

    def combinations(factors: Any) -> int:
        return prod(levels[name] for name in factors)

    groups: list[tuple[list[str], list[_Piece]]] = []
    for piece in sorted(pieces, key=lambda piece: -combinations(piece.contrasts)):
        for factors, members in groups:
            more = [name for name in piece.contrasts if name not in factors]
            plain = piece.values is None and members[0].values is None
            if plain and (not more or combinations(factors + more) <= MOST_COMBINATIONS):
                factors += more
                members.append(piece)
                break
        else:
            groups.append((list(piece.contrasts), [piece]))
    return groups


def _table(piece: _Piece, sizes: dict[str, int], width: int) -> Any:
    """The piece's cells in all the design's columns, at each combination of the factors."""
    count = prod(sizes.values())
    grid = dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(-1, count), strict=True))
    table, own = sparse.csr_array([[1.0]]), np.zeros(count, np.intp)
    for name, contrasts in piece.contrasts.items():
        table, own = sparse.kron(table, contrasts, format="csr"), own * sizes[name] + grid[name]
    table = table[own]
    return sparse.csr_array((table.data, piece.places[table.indices], table.indptr), (count, width))


# Terms and the values of their variables, turned into the columns of a matrix.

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
        for i in np.flatnonzero(~np.isfinite(X.matvec(np.ones(len(names))))):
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
