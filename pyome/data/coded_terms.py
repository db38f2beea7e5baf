"""A formula's terms as a coded matrix, with the same cells that formulaic would write out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import encode_contrasts
from formulaic.utils.cast import as_columns
from scipy import sparse

from pyome._arrays import Floats, Indices
from pyome.data.coded_matrix import CodedMatrix, Codes, Contrasts
from pyome.data.matrix import DesignMatrix
from pyome.data.split_matrix import side_by_side
from pyome.data.syntax import Product
from pyome.data.variables import Categorical, Numeric, Value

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
