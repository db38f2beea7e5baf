"""`pyome.Estimates`: constraints on estimates from any other analysis, and the checks of them."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.columns import listing
from pyome.data.design import Factor, check_distinct, check_size
from pyome.errors import ArgumentError, DataError, did_you_mean
from pyome.likelihoods.estimates import NormalEstimates
from pyome.models.base import Model, remembers_call

#: Two correlations that mirror each other may differ by this much, as after inverting a matrix.
SYMMETRY_TOLERANCE = 1e-6
#: A correlation matrix with an eigenvalue below this is singular to within rounding error.
LEAST_EIGENVALUE = 1e-12
#: A result's own standard errors must agree with its covariance to this relative tolerance.
STANDARD_ERROR_TOLERANCE = 1e-6
#: A level's coefficient, as in dose[low] or C(dose)[T.low]. S., D. and H. mark other contrasts.
LEVEL_NAME = re.compile(
    r"(?P<term>C\((?P<column>\w+)(?:,.*)?\)|[^\[\]()]+)"
    r"\[(?P<contrast>T\.)?(?![SDH]\.)(?P<level>.+)\]"
)


class Estimates(Model):
    """Estimates from any analysis, with their covariance, to constrain, test and rank.

    The log-likelihood is ℓ(θ) = −½(θ − params)ᵀ·cov⁻¹·(θ − params). So a constrained fit is the
    nearest θ in the metric of the covariance, `test_constraints` gives Wald tests, and
    `compare_constraints` gives the GORICA. They are as good as the Normal approximation is.

    Parameters
    ----------
    params : Series, dict or array
        The estimates, by name. Those of an array are named by `cov`, or else x1, x2 and so on.
    cov : DataFrame or array
        Their covariance matrix. A DataFrame is matched by its labels, in any order.
    df : float, optional
        The degrees of freedom of `cov`. Tests and intervals then use t and F, not z and χ².
    references : dict, optional
        By factor, the level that has no coefficient, such as ``{"dose": "placebo"}``. A shape
        such as ``increasing(dose)`` needs it for names such as ``dose[T.low]``. Names such as
        ``dose[low]`` are taken to be all the levels, unless a reference is given.

    Raises
    ------
    DataError
        If `cov` has other labels or another shape, or is not symmetric and positive definite.

    Examples
    --------
    >>> import numpy as np
    >>> import pyome
    >>> means = {"dose[0]": 1.0, "dose[10]": 3.0, "dose[20]": 2.0}
    >>> model = pyome.Estimates(means, np.diag([0.25, 0.25, 0.25]))
    >>> model.fit(constraints="increasing(dose)").params.round(3).tolist()
    [1.0, 2.5, 2.5]
    """

    @remembers_call
    def __init__(
        self,
        params: Any,
        cov: Any,
        df: float | None = None,
        *,
        references: Mapping[str, Any] | None = None,
    ) -> None:
        if hasattr(params, "params") or hasattr(params, "params_"):
            raise ArgumentError("For a fitted model, use Estimates.from_result(result).")
        if df is not None and (isinstance(df, bool) or not (isinstance(df, Real) and df > 0)):
            raise ArgumentError(f"df must be a positive number or None, not {df!r}.")
        names, values, matrix = _aligned(params, cov)
        covariance, factors = _checked(matrix, names), _factors(names, references or {})
        df = None if df == np.inf else df
        super().__init__(NormalEstimates(names, values, covariance, df, factors))

    @classmethod
    def from_result(cls, result: Any) -> Self:
        """The estimates and covariance of a model that statsmodels or lifelines has fitted.

        A robust covariance is used if the result has one, and degrees of freedom if it uses t.
        Of a mixed model, only the fixed effects are taken. Where names have two parts, as in a
        multinomial model, they are joined by a colon.

        Parameters
        ----------
        result : object
            What a statsmodels model's ``fit`` returns, or a fitted lifelines model.

        Returns
        -------
        Estimates
            With the reference levels of the result's formula, so that shapes can name its factors.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> import pyome
        >>> result = smf.ols("breaks ~ wool + tension", pyome.example_data("warpbreaks")).fit()
        >>> model = pyome.Estimates.from_result(result)
        >>> fit = model.fit(constraints="decreasing(tension, order=[L, M, H])")
        >>> bool(fit.test_constraints().type_a.pvalue < 0.001)
        True
        """
        if hasattr(result, "cov_params") and hasattr(result, "params"):
            params, cov, errors, df, specs = _from_statsmodels(result)
        elif hasattr(result, "variance_matrix_") and hasattr(result, "params_"):
            params, cov, errors, df, specs = _from_lifelines(result)
        else:
            raise ArgumentError(
                f"A {type(result).__name__} is no fitted result of statsmodels or lifelines, or has"
                " no covariance. Fit the model first, or use Estimates(params, cov)."
            )
        if (abs(errors**2 - cov.diagonal()) > STANDARD_ERROR_TOLERANCE * errors**2).any():
            raise DataError(
                "The result's covariance matrix does not give its standard errors. lifelines, for"
                " one, keeps no robust covariance. Give the right one to Estimates(params, cov),"
                " or use pyome.Cox with a cov_type."
            )
        return cls(params, cov, df, references=_references(params.index, specs))


def _name(label: Any) -> str:
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _numbers(given: Any, what: str) -> Floats:
    try:
        return np.array(given, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must hold only numbers ({error}).") from None


def _aligned(params: Any, cov: Any) -> tuple[tuple[str, ...], Floats, Floats]:
    """The names, the estimates, and the covariance matrix in the same order."""
    params = pd.Series(params) if isinstance(params, Mapping) else params
    values, matrix = np.atleast_1d(_numbers(params, "params")), _numbers(cov, "cov")
    size = len(values)
    if values.ndim > 1 or not size:
        raise DataError(f"params must be one list of estimates, but its shape is {values.shape}.")
    check_size(size, size)
    axes = [cov.index, cov.columns] if isinstance(cov, pd.DataFrame) else []
    own = [params.index] if isinstance(params, pd.Series) else []
    # pandas numbers what was given no labels.
    labelled = [axis for axis in own + axes if not axis.equals(pd.RangeIndex(len(axis)))]
    names = tuple(map(_name, labelled[0])) if labelled else tuple(f"x{j + 1}" for j in range(size))
    check_distinct(names)
    if matrix.shape != (size, size):
        raise DataError(
            f"There are {size} estimates, so cov must be {size} by {size}, but its shape is"
            f" {matrix.shape}. For independent estimates, give np.diag(standard_errors**2)."
        )
    # If only its rows or only its columns have labels, they are the labels of both.
    axes = [axis for axis in axes if any(axis is each for each in labelled)]
    for k, axis in enumerate(axes[:1] + axes[-1:]):
        labels = list(map(_name, axis))
        if missing := [name for name in names if name not in labels]:
            raise DataError(
                f"The labels of cov differ from the names of params: its {('rows', 'columns')[k]}"
                f" lack {listing(missing)}, and have {listing(labels)}."
            )
        matrix = matrix.take(pd.Index(labels).get_indexer(names), axis=k)
    for what, finite in (("estimate", np.isfinite(values)), ("covariance", np.isfinite(matrix))):
        if not finite.all():
            j = int((~finite).reshape(size, -1).sum(axis=1).argmax())
            raise DataError(f"The {what} of {names[j]} is missing or infinite. Leave it out.")
    return names, values, matrix


def _checked(matrix: Floats, names: tuple[str, ...]) -> Floats:
    """The covariance matrix, made exactly symmetric. Its correlations are what is judged."""
    variances = matrix.diagonal()
    if (variances <= 0).any():
        j = int(variances.argmin())
        raise DataError(
            f"cov is not positive definite: the variance of {names[j]} is {variances[j]:g}. Leave"
            " out an estimate that is fixed, such as that of a reference level."
        )
    correlations = matrix / np.sqrt(variances) / np.sqrt(variances)[:, None]
    asymmetry = abs(correlations - correlations.T)
    if asymmetry.max() > SYMMETRY_TOLERANCE:
        i, j = divmod(int(asymmetry.argmax()), len(names))
        raise DataError(
            f"cov is not symmetric: it has {matrix[i, j]:g} for {names[i]} with {names[j]}, but"
            f" {matrix[j, i]:g} for {names[j]} with {names[i]}."
        )
    eigenvalues, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
    if eigenvalues[0] < LEAST_EIGENVALUE:
        loadings = abs(vectors[:, 0])
        involved = [names[j] for j in np.flatnonzero(loadings > loadings.max() / 10)]
        raise DataError(
            f"cov is not positive definite: a combination of {listing(involved)} has"
            f" {'a negative' if eigenvalues[0] < -LEAST_EIGENVALUE else 'no'} variance. Check for"
            " rounded or mistyped covariances, or leave out an estimate that the others determine."
        )
    return (matrix + matrix.T) / 2


def _levels(names: Any) -> dict[str, dict[int, re.Match[str]]]:
    """By term, the position and the parts of each name that is a level of a main effect."""
    terms: dict[str, dict[int, re.Match[str]]] = {}
    for j, name in enumerate(names):
        if ":" not in name and (match := LEVEL_NAME.fullmatch(name)):
            terms.setdefault(match["term"], {})[j] = match
    return terms


def _factors(names: tuple[str, ...], references: Mapping[str, Any]) -> dict[str, Factor]:
    """The factors that shapes can name: those whose levels are all known."""
    factors, unused = {}, dict(references)
    for term, matches in _levels(names).items():
        first = next(iter(matches.values()))
        levels = [match["level"] for match in matches.values()]
        effects, column = np.eye(len(names))[list(matches)], first["column"] or term
        if (reference := unused.pop(term if term in unused else column, None)) is not None:
            if str(reference) in levels:
                raise ArgumentError(f"The level {reference} of {term} has a coefficient already.")
            levels, effects = [str(reference), *levels], np.vstack([0 * effects[0], effects])
        elif first["contrast"]:
            continue
        interacts = any(":" in name and f"{term}[" in name for name in names)
        factors[term] = Factor(tuple(levels), effects, interacts, column=column)
    for name in unused:
        raise ArgumentError(
            f"references names {name!r}, but no estimate has a name such as {name}[T.level]."
            + did_you_mean(str(name), _levels(names))
        )
    return factors


def _from_statsmodels(result: Any) -> tuple[pd.Series, Floats, Floats, Any, list[Any]]:
    """The estimates, their covariance, standard errors and df, and the formula's specification."""
    params, cov = getattr(result, "fe_params", result.params), result.cov_params()
    values, model = np.ravel(params, order="F"), getattr(result, "model", None)
    labels = getattr(cov, "index", getattr(model, "exog_names", None))
    if labels is None or len(labels) < len(values):
        labels = [f"x{j + 1}" for j in range(len(values))]
    kept = slice(len(values))
    errors = np.ravel(result.bse_fe if hasattr(result, "fe_params") else result.bse, order="F")
    uses_t, data = getattr(result, "use_t", False), getattr(model, "data", None)
    df = float(getattr(result, "df_resid_inference", result.df_resid)) if uses_t else None
    specs = [getattr(data, name, None) for name in ("model_spec", "design_info")]
    estimates = pd.Series(values, list(map(_name, labels))[kept])
    return estimates, np.asarray(cov)[kept, kept], errors, df, specs


def _from_lifelines(result: Any) -> tuple[pd.Series, Floats, Floats, Any, list[Any]]:
    """The same for lifelines, whose tests all use z."""
    estimates = pd.Series(np.ravel(result.params_), list(map(_name, result.params_.index)))
    errors = result.summary["se(coef)"].to_numpy()
    specs = getattr(getattr(result, "regressors", None), "mappings", {}).values()
    return estimates, np.asarray(result.variance_matrix_), errors, None, list(specs)


def _references(names: Any, specs: list[Any]) -> dict[str, str]:
    """Each factor's one level with no coefficient, from a formula of patsy or formulaic."""
    categories = {}
    for spec in specs:
        for factor, info in getattr(spec, "factor_infos", {}).items():
            categories[factor.name()] = info.categories
        for term, (_, state) in getattr(spec, "encoder_state", {}).items():
            categories[term] = state.get("categories")
    references = {}
    for term, matches in _levels(names).items():
        listed = {match["level"] for match in matches.values()}
        if len(others := set(map(str, categories.get(term) or ())) - listed) == 1:
            references[term] = others.pop()
    return references
