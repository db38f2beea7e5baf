"""`pyome.Multinomial`."""

from typing import Any, Self

from pyome.data.design import Design
from pyome.data.levelled import levelled_from_arrays, with_used_levels
from pyome.errors import ArgumentError
from pyome.families.multinomial import BaselineLogits
from pyome.likelihoods.regression import Regression
from pyome.models.model import Model


class Multinomial(Model):
    """A regression for levels with no order: log(P(y = k)/P(y = first)) = xᵀβ_k.

    No intercept is added to X. Whole `weights` count rows, as in R's `multinom`, and others are
    sampling weights.
    """

    def __init__(self, y: Any, X: Any, weights: Any = None, *, check_rank: bool = True) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use Multinomial.from_formula(formula, data).")
        super().__init__(
            _likelihood(levelled_from_arrays(y, X, weights=weights, check_rank=check_rank))
        )

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, weights: Any = None, *, check_rank: bool = True
    ) -> Self:
        """`weights` may name a column. A formula runs as Python code."""
        from pyome.data.formula import design_from_formula

        design = design_from_formula(
            formula, data, levelled=True, weights=weights, check_rank=check_rank
        )
        return cls._from_design(design, _likelihood)


def _likelihood(design: Design) -> Regression:
    design = with_used_levels(design)
    return Regression(design, BaselineLogits(design))
