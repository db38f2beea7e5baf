"""`pyome.GME`: the linear model by generalized maximum entropy."""

from collections.abc import Mapping
from typing import Any, NoReturn, Self

import numpy as np

from pyome._numerics import Floats
from pyome.data.build import design_from_arrays
from pyome.data.design import Design
from pyome.errors import ArgumentError, SupportError
from pyome.families.gme import ErrorEntropy, explained
from pyome.formulation.supports import check_points, check_prior, read_numbers
from pyome.likelihoods.gme import BoundedErrors, no_inference
from pyome.likelihoods.separation import Separation
from pyome.models.base import Constraints, Model, remembers_call

#: The automatic error support reaches this many standard deviations of y (Pukelsheim 1994).
SIGMAS = 3.0
ERROR_POINTS = 3


class GME(Model):
    """Generalized maximum entropy: maximize H(p) + H(w) subject to y_i = x_iᵀθ + vᵀw_i.

    It suits collinear columns or few observations, where a range is known for each coefficient.
    Give those as the `support` of `fit`. The estimate depends on them, and has no standard errors.

    Parameters
    ----------
    y : array
        The response.
    X : DataFrame, array or sparse matrix
        The predictors, with a row for each observation. No intercept is added.
    error_support : list, pair or float, optional
        The points v: three or more rising ones, a (low, high) pair, or a number c for (−c, c).
        A pair gets three even points, or as many as `error_prior` has. The default is 0 and ±3
        sample standard deviations of y, less any offset.
    error_prior : list, optional
        A positive weight for each of those points.
    offset : array, optional
        Added to the linear predictor.
    check_rank : bool, default False
        True refuses columns that are collinear, or that outnumber the observations.

    Examples
    --------
    >>> import pyome
    >>> X = {"a": [1, 2, 3], "copy": [1, 2, 3]}
    >>> pyome.GME([2, 4, 6], X, error_support=1).fit(support=(0, 2)).params.round(3).tolist()
    [1.0, 1.0]
    """

    @remembers_call
    def __init__(
        self,
        y: Any,
        X: Any,
        error_support: Any = None,
        error_prior: Any = None,
        offset: Any = None,
        *,
        check_rank: bool = False,
    ) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use GME.from_formula(formula, data).")
        design = design_from_arrays(y, X, binary=False, offset=offset, check_rank=check_rank)
        super().__init__(BoundedErrors(design, _errors(design, error_support, error_prior)))

    @classmethod
    @remembers_call
    def from_formula(
        cls,
        formula: str,
        data: Any,
        error_support: Any = None,
        error_prior: Any = None,
        offset: Any = None,
        *,
        check_rank: bool = False,
    ) -> Self:
        """A linear model by generalized maximum entropy, from a formula and a table.

        Observations with a missing value are dropped, and the summary counts them. A formula runs
        as Python code, so use only one that you trust.

        Parameters
        ----------
        formula : str
            Such as ``"Volume ~ Girth + Height"``. It has an intercept.
        data : DataFrame or dict
            The columns. A polars or Arrow table will do too.
        error_support : list, pair or float, optional
            The points v: three or more rising ones, a (low, high) pair, or a number c for (−c, c).
            A pair gets three even points, or as many as `error_prior` has. The default is 0 and ±3
            sample standard deviations of y, less any offset.
        error_prior : list, optional
            A positive weight for each of those points.
        offset : array or column name, optional
            Added to the linear predictor.
        check_rank : bool, default False
            True refuses columns that are collinear, or that outnumber the observations.

        Returns
        -------
        GME
            The model, ready to `fit`.

        Examples
        --------
        >>> import pyome
        >>> trees = pyome.example_data("trees")
        >>> model = pyome.GME.from_formula("Volume ~ Girth + Height", trees, error_support=45)
        >>> model.fit(support=(-100, 100)).params.round(2).tolist()
        [-23.01, 4.91, -0.15]
        """
        from pyome.data.build import design_from_formula

        design = design_from_formula(
            formula, data, takes_offsets=True, offset=offset, check_rank=check_rank
        )
        errors = _errors(design, error_support, error_prior)
        return cls._from_design(design, lambda kept: BoundedErrors(kept, errors))

    def separation(self, constraints: Constraints = None) -> Separation:
        """No separation, whatever the `constraints`: the estimate lies within its supports."""
        return Separation()

    def compare_constraints(self, hypotheses: Mapping[str, Any], **arguments: Any) -> NoReturn:
        """Refused for any `hypotheses` and `arguments`, since the GORIC needs a likelihood."""
        raise no_inference("GORIC")


def _errors(design: Design, support: Any, prior: Any) -> ErrorEntropy:
    weights = None if prior is None else read_numbers(prior, "error_prior")
    points = _ends(design, support)
    check_points("the errors", points)
    if len(points) == 2:
        count = ERROR_POINTS if weights is None else len(weights)
        points = np.linspace(points[0], points[1], count)
    if weights is not None:
        check_prior("the errors", weights, len(points))
        weights /= weights.max()
    return ErrorEntropy(points, weights, support is None)


def _ends(design: Design, support: Any) -> Floats:
    if support is None:
        y = explained(design.y, design.offset)
        if not np.ptp(y) > 0:
            raise SupportError(
                f"{design.response} does not vary, so its standard deviation cannot size the"
                " errors. Give error_support."
            )
        return SIGMAS * y.std(ddof=1) * np.array([-1.0, 1.0])
    if isinstance(support, list | tuple) and len(support) == 1:
        support = support[0]
    if isinstance(support, int | float | np.number) and not isinstance(support, bool):
        if not 0 < support < np.inf:
            raise SupportError(f"A single number as error_support must be > 0, not {support}.")
        support = -float(support), support
    return read_numbers(support, "error_support")
