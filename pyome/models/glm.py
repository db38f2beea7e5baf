"""`pyome.GLM`: generalized linear models."""

from typing import Any, Self

from pyome.data.build import design_from_arrays
from pyome.errors import ArgumentError
from pyome.families import get_family
from pyome.families.glm import Family
from pyome.likelihoods.glm import glm_likelihood
from pyome.models.base import Model, remembers_call
from pyome.models.mixed import mixed_likelihood


class GLM(Model):
    """A generalized linear model: g(E y) = Xθ + offset + log(exposure).

    `GLM.from_formula` builds one from a table.

    Parameters
    ----------
    y : array
        The response. A binomial one may be 0 and 1, booleans, or two labels.
    X : DataFrame, array or sparse matrix
        The predictors, with a row for each observation. No intercept is added.
    family : str or family, default "binomial"
        "binomial", "poisson", "gaussian", "gamma", "inverse_gaussian", "negative_binomial",
        "quasipoisson" or "quasibinomial", or an object such as `families.Tweedie(1.5)`.
    link : str, optional
        "logit", "probit", "cloglog", "log", "identity", "sqrt", "inverse" or
        "inverse_squared", if the family takes it. The default is that of R's ``glm``.
    weights : array, optional
        Prior weights, as in R's ``glm``: a weight of 3 divides the variance by 3.
    offset : array, optional
        Added to the linear predictor.
    trials : array, optional
        For the binomial families, the number of trials. The response then counts successes.
    freq_weights : array, optional
        How many identical observations each row stands for.
    exposure : array, optional
        The time or the number at risk, which multiplies the mean. It needs the log link.
    check_rank : bool, default True
        False allows collinear columns, which equality constraints or a penalty must then identify.

    Examples
    --------
    >>> import pyome
    >>> X = {"Intercept": [1, 1, 1, 1], "treated": [0, 0, 1, 1]}
    >>> pyome.GLM([2, 4, 5, 7], X, "poisson").fit().predict().round(3).tolist()
    [3.0, 3.0, 6.0, 6.0]
    """

    _categorical_response = False

    @remembers_call
    def __init__(
        self,
        y: Any,
        X: Any,
        family: str | Family = "binomial",
        link: str | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        freq_weights: Any = None,
        exposure: Any = None,
        *,
        check_rank: bool = True,
    ) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use GLM.from_formula(formula, data).")
        chosen = _family(family, link, exposure)
        design = design_from_arrays(
            y,
            X,
            binary=chosen.counts_successes,
            weights=weights,
            offset=offset,
            trials=trials,
            freq_weights=freq_weights,
            exposure=exposure,
            check_rank=check_rank,
        )
        super().__init__(glm_likelihood(design, chosen))

    @classmethod
    @remembers_call
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: str | Family = "binomial",
        link: str | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        freq_weights: Any = None,
        exposure: Any = None,
        *,
        check_rank: bool = True,
    ) -> Self:
        """A generalized linear model from a formula and a table.

        Observations with a missing value are dropped, and the summary counts them. A formula runs
        as Python code, so use only one that you trust.

        Parameters
        ----------
        formula : str
            As in R or statsmodels, such as ``"y ~ age + C(dose)"``. It has an intercept. As in
            lme4, a term ``(1 | g)`` or ``(1 + x | g)`` adds random effects for the groups in g.
        data : DataFrame or dict
            The columns. A polars or Arrow table will do too, and so will a Dask DataFrame.
        family : str or family, default "binomial"
            "binomial", "poisson", "gaussian", "gamma", "inverse_gaussian", "negative_binomial",
            "quasipoisson" or "quasibinomial", or an object such as `families.Tweedie(1.5)`.
        link : str, optional
            "logit", "probit", "cloglog", "log", "identity", "sqrt", "inverse" or
            "inverse_squared", if the family takes it. The default is that of R's ``glm``.
        weights : array or column name, optional
            Prior weights, as in R's ``glm``: a weight of 3 divides the variance by 3.
        offset : array or column name, optional
            Added to the linear predictor.
        trials : array or column name, optional
            For the binomial families, the number of trials. The response then counts successes.
        freq_weights : array or column name, optional
            How many identical observations each row stands for.
        exposure : array or column name, optional
            The time or the number at risk, which multiplies the mean. It needs the log link.
        check_rank : bool, default True
            False allows collinear columns, which equality constraints or a penalty must then
            identify.

        Returns
        -------
        GLM
            The model, ready to `fit`.

        Examples
        --------
        >>> import pyome
        >>> yarn = pyome.example_data("warpbreaks")
        >>> pyome.GLM.from_formula("breaks ~ wool", yarn, "poisson").fit().params.round(3).to_dict()
        {'Intercept': 3.435, 'wool[T.B]': -0.206}
        """
        from pyome.data.build import design_from_formula

        chosen = _family(family, link, exposure)
        design = design_from_formula(
            formula,
            data,
            binary=chosen.counts_successes,
            takes_offsets=True,
            takes_groups=True,
            weights=weights,
            offset=offset,
            trials=trials,
            freq_weights=freq_weights,
            exposure=exposure,
            check_rank=check_rank,
        )
        build = glm_likelihood if design.grouping is None else mixed_likelihood
        return cls._from_design(design, lambda kept: build(kept, chosen))


def _family(family: str | Family, link: str | None, exposure: Any) -> Family:
    chosen = get_family(family, link)
    if exposure is not None and chosen.link_name != "log":
        raise ArgumentError(
            f"An exposure multiplies the mean, which needs the log link, not {chosen.link_name}."
            ' Give link="log", which is also the default of family="poisson".'
        )
    return chosen
