"""`pyome.Ordinal`."""

from typing import Any, Self

from pyome.data.constant import with_constant
from pyome.data.design import Design
from pyome.data.levelled import in_rising_order, levelled_from_arrays, with_used_levels
from pyome.errors import ArgumentError, check_choice
from pyome.families import link_name
from pyome.families.ordinal import ORDINAL_LINKS, CumulativeLink
from pyome.likelihoods.regression import Regression
from pyome.models.model import Model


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
        design = levelled_from_arrays(y, X, weights=weights, offset=offset, check_rank=check_rank)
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
        from pyome.data.formula import design_from_formula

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
