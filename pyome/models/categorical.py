"""`pyome.Ordinal`."""

from typing import Any, Self

from pyome.data.build import (
    categorical_from_arrays,
    in_rising_order,
    with_constant,
    with_used_levels,
)
from pyome.data.design import Design
from pyome.errors import ArgumentError, check_choice
from pyome.families import link_name
from pyome.families.categorical import ORDINAL_LINKS, BaselineLogits, CumulativeLink
from pyome.likelihoods.regression import Regression
from pyome.models.base import Model

# `pyome.Ordinal`.


class Ordinal(Model):
    """A regression for ordered levels: P(y ≤ k) = F(cut_k − xᵀβ − offset).

    The cuts stand in for the intercept, so X needs no column of ones. `link` is "logit", "probit"
    or "cloglog". Whole `weights` count rows, as in R's `clm`, and others are sampling weights.
    """

    def __init__(
        self,
        y: Any,
        X: Any,
        link: str = "logit",
        weights: Any = None,
        offset: Any = None,
        *,
        check_rank: bool = True,
    ) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use Ordinal.from_formula(formula, data).")
        design = categorical_from_arrays(
            y, X, weights=weights, offset=offset, check_rank=check_rank
        )
        design = in_rising_order(with_used_levels(with_constant(design, "the cuts")))
        super().__init__(_likelihood(design, link))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        link: str = "logit",
        weights: Any = None,
        offset: Any = None,
        *,
        check_rank: bool = True,
    ) -> Self:
        """`weights` and `offset` may name columns. A formula runs as Python code."""
        from pyome.data.build import design_from_formula

        design = design_from_formula(
            formula,
            data,
            levelled=True,
            intercept=True,
            takes_offsets=True,
            weights=weights,
            offset=offset,
            check_rank=check_rank,
        )
        design = in_rising_order(with_used_levels(design))
        return cls._from_design(design, lambda kept: _likelihood(kept, link))


def _likelihood(design: Design, link: str) -> Regression:
    link = link_name(link)
    check_choice("link of an ordinal model", link, ORDINAL_LINKS)
    return Regression(design, CumulativeLink(design, link))


# `pyome.Multinomial`.


class Multinomial(Model):
    """A regression for levels with no order: log(P(y = k)/P(y = first)) = xᵀβ_k.

    No intercept is added to X. Whole `weights` count rows, as in R's `multinom`, and others are
    sampling weights.
    """

    def __init__(self, y: Any, X: Any, weights: Any = None, *, check_rank: bool = True) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use Multinomial.from_formula(formula, data).")
        super().__init__(
            _multinomial_likelihood(
                categorical_from_arrays(y, X, weights=weights, check_rank=check_rank)
            )
        )

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, weights: Any = None, *, check_rank: bool = True
    ) -> Self:
        """`weights` may name a column. A formula runs as Python code."""
        from pyome.data.build import design_from_formula

        design = design_from_formula(
            formula, data, levelled=True, weights=weights, check_rank=check_rank
        )
        return cls._from_design(design, _multinomial_likelihood)


def _multinomial_likelihood(design: Design) -> Regression:
    design = with_used_levels(design)
    return Regression(design, BaselineLogits(design))
