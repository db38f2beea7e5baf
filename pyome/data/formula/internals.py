"""Everything that pyome takes from parts of formulaic that are not its documented interface.

formulaic decides what the columns of a term are called, and which factors lose a level so that the
design has full rank. It is asked about a single row, and `encode.py` then computes the cells.
`tests/data/test_formulaic_internals.py` fails if a release of formulaic changes any of this.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, OrderedSet, Term
from formulaic.transforms import encode_contrasts
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts
from formulaic.utils.cast import as_columns

#: The keyword by which a stateful transform, such as center, receives what it has learnt.
STATE_KEYWORD = "_state"


class TermLayout(NamedTuple):
    """The columns of one term: their names, and the products of variables that make them.

    Each product maps its variables to whether they are reduced, which means coded with one column
    fewer. Within a product, the columns of the first variable change fastest.
    """

    names: Sequence[str]
    products: list[dict[str, bool]]


def term_layouts(terms: Sequence[tuple[str, ...]], values: Mapping[str, Any]) -> list[TermLayout]:
    """Return the layout of each term, given one row of each variable."""
    # Spelt "1", the intercept would be taken for a column of that name.
    intercept = [Factor("(1 )", eval_method="literal")]
    factors = ([Factor(name, eval_method="lookup") for name in term] or intercept for term in terms)
    formula = SimpleFormula([Term(each) for each in factors], _ordering="none")
    materializer = PandasMaterializer(pd.DataFrame(index=range(1)), context=values)
    with np.errstate(all="ignore"):
        matrix = materializer.get_model_matrix(formula, output="numpy", na_action="ignore")
    return [
        TermLayout(
            term.columns,
            [{f.factor.expr: f.reduced for f in scoped.factors} for scoped in term.scoped_terms],
        )
        for term in matrix.model_spec.structure
    ]


def unwrap(values: Any) -> Any:
    """Return the plain array or dict inside the result of one of formulaic's transforms."""
    return getattr(values, "__wrapped__", values)


def basis_columns(basis: Any) -> dict[Any, Any]:
    """Return the columns of a transform's result, such as a spline basis, by their keys."""
    return {key: v for key, v in as_columns(basis).items() if not str(key).startswith("__")}


def dropped_position(basis: Any) -> int:
    """Return the column that a basis which spans the intercept loses when it is reduced."""
    return list(basis_columns(basis)).index(basis.__formulaic_metadata__.drop_field)


def first_row(basis: Any) -> Any:
    """Cut a transform's result down to one row, and keep what formulaic knows about it."""
    head = {key: np.asarray(column)[:1] for key, column in basis_columns(basis).items()}
    metadata = getattr(basis, "__formulaic_metadata__", None)
    return head if metadata is None else FactorValues(head, metadata=metadata)


def contrast_table(levels: list[str], contrasts: Any, reduced: bool) -> Any:
    """Return the contrasts as an array with a row for each level."""
    each = pd.Series(pd.Categorical(levels, levels))
    return unwrap(encode_contrasts(each, contrasts, reduced_rank=reduced, output="numpy"))


def has_reference(contrasts: Any) -> bool:
    """Return True for treatment contrasts whose `base` the user chose."""
    return isinstance(contrasts, TreatmentContrasts) and contrasts.base is not UNSET


def is_stateful(transform: Any) -> bool:
    """Return True if the transform learns from the fitted data, as center learns their mean."""
    return getattr(transform, "__is_stateful_transform__", False)


def add_terms(left: OrderedSet, right: OrderedSet) -> OrderedSet:
    """Add terms to `left` in place. formulaic's + copies it, so a long sum takes quadratic time."""
    left.values.update(dict.fromkeys(right))
    return left
