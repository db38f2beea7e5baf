"""`pyome.Ordinal` and `pyome.Multinomial`: regressions for a response that is a level."""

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
from pyome.likelihoods.ordinal import OrdinalRegression
from pyome.likelihoods.regression import Regression
from pyome.models.base import Model, remembers_call
from pyome.models.mixed import mixed_likelihood


class Ordinal(Model):
    """A regression for ordered levels: P(y ≤ k) = F(cut_k − xᵀβ − offset), as R's ``clm``.

    A positive coefficient favours higher levels. The cuts take the place of the intercept, and come
    last in θ, with names such as ``1|2``.

    Parameters
    ----------
    y : array
        Numbers, an ordered Categorical, or labels with an evident order, such as low and high.
    X : DataFrame, array or sparse matrix
        The predictors, with a row for each observation. It needs no column of ones.
    link : {"logit", "probit", "cloglog"}, default "logit"
        The inverse of F. The logit gives proportional odds.
    weights : array, optional
        If all are whole numbers, they count observations. Any others are sampling weights.
    offset : array, optional
        Added to the linear predictor.
    check_rank : bool, default True
        False allows collinear columns, which equality constraints or a penalty must then identify.

    Examples
    --------
    >>> import pyome
    >>> pyome.Ordinal([1, 2, 1, 3, 2, 3], {"dose": [0, 0, 1, 1, 2, 2]}).names
    ('dose', '1|2', '2|3')
    """

    _categorical_response = True

    @remembers_call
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
        super().__init__(_ordinal_likelihood(design, link))

    @classmethod
    @remembers_call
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
        """An ordinal regression from a formula and a table.

        Observations with a missing value are dropped, and the summary counts them. A formula runs
        as Python code, so use only one that you trust.

        Parameters
        ----------
        formula : str
            Such as ``"grade ~ dose"``. ``C(grade, levels=[...])`` gives the order, lowest first.
            As in lme4, a term ``(1 | g)`` or ``(1 + x | g)`` adds random effects.
        data : DataFrame or dict
            The columns. A polars or Arrow table will do too, and so will a Dask DataFrame.
        link : {"logit", "probit", "cloglog"}, default "logit"
            The inverse of F. The logit gives proportional odds.
        weights : array or column name, optional
            If all are whole numbers, they count observations. Any others are sampling weights.
        offset : array or column name, optional
            Added to the linear predictor.
        check_rank : bool, default True
            False allows collinear columns, which equality constraints or a penalty must then
            identify.

        Returns
        -------
        Ordinal
            The model, ready to `fit`.

        Examples
        --------
        >>> import pyome
        >>> housing = pyome.example_data("housing")
        >>> model = pyome.Ordinal.from_formula("Sat ~ Infl + Cont", housing, weights="Freq")
        >>> fit = model.fit(constraints="increasing(Infl)")
        >>> fit.predict({"Infl": ["High"], "Cont": ["High"]}).round(2).to_numpy().tolist()
        [[0.17, 0.22, 0.61]]
        """
        from pyome.data.build import design_from_formula

        design = design_from_formula(
            formula,
            data,
            categorical=True,
            intercept=True,
            takes_offsets=True,
            takes_groups=True,
            weights=weights,
            offset=offset,
            check_rank=check_rank,
        )
        design = in_rising_order(with_used_levels(design))
        return cls._from_design(design, lambda kept: _ordinal_likelihood(kept, link))


def _ordinal_likelihood(design: Design, link: str) -> Regression:
    link = link_name(link)
    check_choice("link of an ordinal model", link, ORDINAL_LINKS)
    build = OrdinalRegression if design.grouping is None else mixed_likelihood
    return build(design, CumulativeLink(design, link))


class Multinomial(Model):
    """A regression for levels with no order: log(P(y = k)/P(y = first)) = xᵀβ_k.

    Each level but the first has its own coefficients, with names such as ``y[car]:income``.

    Parameters
    ----------
    y : array
        Each observation's level.
    X : DataFrame, array or sparse matrix
        The predictors, with a row for each observation. No intercept is added.
    weights : array, optional
        If all are whole numbers, they count observations. Any others are sampling weights.
    check_rank : bool, default True
        False allows collinear columns, which equality constraints or a penalty must then identify.

    Examples
    --------
    >>> import pyome
    >>> model = pyome.Multinomial(["bus", "car", "car", "train"], {"Intercept": [1, 1, 1, 1]})
    >>> model.fit().predict().iloc[0].round(2).to_dict()
    {'bus': 0.25, 'car': 0.5, 'train': 0.25}
    """

    _categorical_response = True

    @remembers_call
    def __init__(self, y: Any, X: Any, weights: Any = None, *, check_rank: bool = True) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use Multinomial.from_formula(formula, data).")
        design = categorical_from_arrays(y, X, weights=weights, check_rank=check_rank)
        super().__init__(_multinomial_likelihood(design))

    @classmethod
    @remembers_call
    def from_formula(
        cls, formula: str, data: Any, weights: Any = None, *, check_rank: bool = True
    ) -> Self:
        """A multinomial regression from a formula and a table.

        Observations with a missing value are dropped, and the summary counts them. A formula runs
        as Python code, so use only one that you trust.

        Parameters
        ----------
        formula : str
            Such as ``"mode ~ income"``. ``C(mode, Treatment("car"))`` chooses the reference level.
        data : DataFrame or dict
            The columns. A polars or Arrow table will do too, and so will a Dask DataFrame.
        weights : array or column name, optional
            If all are whole numbers, they count observations. Any others are sampling weights.
        check_rank : bool, default True
            False allows collinear columns, which equality constraints or a penalty must then
            identify.

        Returns
        -------
        Multinomial
            The model, ready to `fit`.

        Examples
        --------
        >>> import pyome
        >>> housing = pyome.example_data("housing")
        >>> pyome.Multinomial.from_formula("Sat ~ Cont", housing, weights="Freq").names[:2]
        ('Sat[2]:Intercept', 'Sat[2]:Cont[T.Low]')
        """
        from pyome.data.build import design_from_formula

        design = design_from_formula(
            formula, data, categorical=True, weights=weights, check_rank=check_rank
        )
        return cls._from_design(design, _multinomial_likelihood)


def _multinomial_likelihood(design: Design) -> Regression:
    design = with_used_levels(design)
    return Regression(design, BaselineLogits(design))
