"""pyome's regressions as scikit-learn estimators."""

import warnings
from itertools import count
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

from pyome._numerics import Floats
from pyome.constraints.read import read_constraints
from pyome.errors import ArgumentError, ConstraintError, DataError, DataWarning, import_extra, warn
from pyome.families import get_family
from pyome.families.base import are_counts, fractional
from pyome.fit import Fit
from pyome.fitting.identification import identified
from pyome.inference.covariance_warnings import FRACTIONAL_WEIGHTS
from pyome.models.base import Model
from pyome.models.categorical import Multinomial
from pyome.models.glm import GLM

if not TYPE_CHECKING:
    import_extra("sklearn", "sklearn", "pyome.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    validate_data,
)

__all__ = ["MEClassifier", "MERegressor"]

_INTERCEPT = "Intercept"


class _Estimator(BaseEstimator):
    constraints: Any
    method: str
    penalty: float | str
    fit_intercept: bool
    support: Any
    solver: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, **checks: Any) -> tuple[pd.DataFrame, Any]:
        """X and y after scikit-learn's checks. A table with text columns stays a table."""
        if _has_text(X):
            y = validate_data(self, y=y, **checks)
            check_consistent_length(X, y)
            return self._table(X, reset=True), y
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, ensure_min_samples=2, **checks
        )
        return self._named(X), y

    def _new(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self, "result_")
        if self.result_._likelihood.design.formula:
            return self._table(X, reset=False)
        return self._named(
            validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        )

    def _feature_names(self) -> Any:
        return getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        """A table with text columns. A formula would drop incomplete rows, so they are refused."""
        validate_data(self, X, reset=reset, skip_check_array=True)
        table = pd.DataFrame(X).set_axis(self._feature_names(), axis=1).reset_index(drop=True)
        if (incomplete := table.columns[table.isna().any()]).size:
            raise DataError(f"The column {incomplete[0]!r} of X has missing values. Impute them.")
        return table

    def _build(self, model_class: Any, X: pd.DataFrame, y: Any, **arguments: Any) -> Any:
        """The model of y on X. Each text column becomes a factor, as in a formula."""
        if not _has_text(X):
            return model_class(y, X, check_rank=False, **arguments)
        response = next(name for k in count() if (name := "y" + "_" * k) not in X)
        formula = f"{response} ~ {int(self.fit_intercept)} + ."
        data = X.assign(**{response: y})
        return model_class.from_formula(formula, data, check_rank=False, **arguments)

    def _named(self, X: Any) -> pd.DataFrame:
        """The design, under the names that constraints use."""
        frame = pd.DataFrame(
            X.toarray() if sparse.issparse(X) else X, columns=self._feature_names()
        )
        if self.fit_intercept:
            if _INTERCEPT in frame:
                raise DataError(f"X has a column {_INTERCEPT!r}. Use fit_intercept=False.")
            frame.insert(0, _INTERCEPT, 1.0)
        return frame

    def _solve(self, model: Model) -> Fit:
        method, penalty = self.method, self.penalty
        if method == "auto" and not _is_determined(model, self.constraints):
            method = "penalized"
            # A fixed penalty is measured against a dispersion, which a perfect fit does not have.
            penalty = "auto" if model._likelihood.has_dispersion else penalty
            warn(
                "The columns of X and any intercept are collinear, or outnumber the rows, so the"
                f' data do not determine the coefficients. This fit is method="penalized" with'
                f" penalty={penalty!r}. Ask for that yourself, or drop columns, as"
                ' OneHotEncoder(drop="first") does.',
                DataWarning,
            )
        with warnings.catch_warnings():
            # That concerns only standard errors, and the summary of `result_` still says it.
            warnings.filterwarnings("ignore", FRACTIONAL_WEIGHTS, DataWarning)
            return model.fit(
                self.support,
                constraints=self.constraints,
                method=method,
                penalty=penalty,
                solver=self.solver,
            )

    def _split(self, table: Floats) -> tuple[Floats, Floats]:
        """The slopes and the intercepts, from a row of coefficients for each predictor."""
        if self.fit_intercept:
            return table[:, 1:], table[:, 0]
        return table, np.zeros(len(table))


class MEClassifier(ClassifierMixin, _Estimator):
    """Logistic regression under constraints, and multinomial for more than two classes.

    In a DataFrame, a column of text is a factor, so "increasing(band)" orders its levels.

    Parameters
    ----------
    constraints : str or list of str, optional
        They name the features, or x0, x1, … if those have no names. With more than two
        classes, the coefficient of x for the class b is "y[b]:x".
    method, penalty, support, solver
        As for `GLM.fit`.
    fit_intercept : bool
        Whether to add an intercept.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        A row for each class, of which the first is 0, or one row for the second of two classes.
    classes_ : ndarray
        The classes, in the order of those rows.
    result_ : Fit
        pyome's own fit, with its summary and tests.
    """

    def __init__(
        self,
        constraints: Any = None,
        method: str = "auto",
        *,
        penalty: float | str = 1.0,
        fit_intercept: bool = True,
        support: Any = None,
        solver: str = "ipopt",
    ) -> None:
        self.constraints, self.method, self.penalty = constraints, method, penalty
        self.fit_intercept, self.support, self.solver = fit_intercept, support, solver

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the classes y to the features X. A `sample_weight` of 2 counts a row twice."""
        X, y = self._checked(X, y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = _weights(sample_weight, len(y))
        used = np.flatnonzero(np.bincount(codes, weights))
        if len(used) < 2:
            raise DataError(f"y has only one class, {classes[used[0]]}, in the rows that count.")
        labels = pd.Categorical.from_codes(codes, list(map(str, classes)))
        if len(classes) == 2:
            result = self._solve(self._build(GLM, X, codes, **_as_argument(weights)))
        else:
            result = self._solve(self._build(Multinomial, X, labels, weights=weights))
        table = np.zeros((len(classes), len(result.params) // (len(used) - 1)))
        table[used[1:]] = result.params.to_numpy().reshape(len(used) - 1, -1)
        self.coef_, self.intercept_ = self._split(table[1:] if len(classes) == 2 else table)
        if len(classes) > 2:
            # A class with no weight is never predicted.
            self.intercept_[np.setdiff1d(np.arange(len(classes)), used)] = -np.inf
        self.classes_, self.result_ = classes, result
        return self

    def decision_function(self, X: Any) -> Floats:
        """For each row of X, the log odds of each class against the first, or of the second."""
        new, design = self._new(X), self.result_._likelihood.design
        columns = design.new_rows(new).X.dense() if design.formula else new.to_numpy()
        scores = columns[:, -self.coef_.shape[1] :] @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Floats:
        """For each row of X, each class's probability, in the order of `classes_`."""
        return softmax(self._scores(X), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row of X."""
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    def _scores(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        return np.column_stack([np.zeros(len(scores)), scores]) if scores.ndim == 1 else scores


class MERegressor(RegressorMixin, _Estimator):
    """A generalized linear model under constraints, by default least squares.

    In a DataFrame, a column of text is a factor, so "increasing(band)" orders its levels.

    Parameters
    ----------
    constraints : str or list of str, optional
        They name the features, or x0, x1, … if those have no names.
    method, penalty, support, solver
        As for `GLM.fit`.
    family, link
        As for `GLM`. A Poisson or binomial response that is not whole, and has no exposures or
        trials as its weights, is fitted by the quasi family that has the same score equations.
    fit_intercept : bool
        Whether to add an intercept.

    Attributes
    ----------
    coef_ : ndarray
        The coefficients on the scale of the link, in the order of ``result_.params``. A factor
        has one for each level but its first.
    intercept_ : float
        The intercept, or 0 if there is none.
    result_ : Fit
        pyome's own fit, with its summary and tests.
    """

    def __init__(
        self,
        constraints: Any = None,
        method: str = "auto",
        *,
        family: Any = "gaussian",
        link: str | None = None,
        penalty: float | str = 1.0,
        fit_intercept: bool = True,
        support: Any = None,
        solver: str = "ipopt",
    ) -> None:
        self.constraints, self.method, self.penalty = constraints, method, penalty
        self.family, self.link = family, link
        self.fit_intercept, self.support, self.solver = fit_intercept, support, solver

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the response y to the features X. A `sample_weight` of 2 counts a row twice."""
        X, y = self._checked(X, y, y_numeric=True)
        result = self._solve(self._model(X, y, _weights(sample_weight, len(y))))
        size = len(
            result._likelihood.design.names
        )  # A negative binomial's alpha comes after these.
        slopes, intercepts = self._split(result.params.to_numpy()[None, :size].copy())
        self.coef_, self.intercept_, self.result_ = slopes[0], float(intercepts[0]), result
        return self

    def _model(self, X: pd.DataFrame, y: Floats, weights: Floats | None) -> Model:
        family, arguments = get_family(self.family, self.link), _as_argument(weights)
        if family.name in ("poisson", "binomial") and fractional(y).any():
            if weights is not None and not fractional(y * weights).any():
                # These are rates or proportions, weighted by their exposures or trials.
                arguments = {"weights": weights}
            else:
                # As PoissonRegressor does, solve the same score equations for any such response.
                family = get_family(f"quasi{family.name}", family.link_name)
        return self._build(GLM, X, y, family=family, **arguments)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            family = get_family(self.family, self.link)
        except ArgumentError:
            return tags  # `fit` reports it. scikit-learn reads the tags of any estimator.
        tags.target_tags.positive_only = family.mean_range[0] == 0 or family.link_name != "identity"
        return tags

    def predict(self, X: Any) -> Floats:
        """The mean of each row of X. It is nan, with a warning, where the link gives none."""
        new, family = self._new(X), get_family(self.family, self.link)
        try:
            return self.result_.predict(new).to_numpy(copy=True)
        except DataError:
            eta, (low, high) = self.result_.predict(new, "link").to_numpy(), family.eta_range
        inside, means = (low < eta) & (eta < high), np.full(len(eta), np.nan)
        means[inside] = family.mean([eta[inside]])
        warn(
            f"The {family.link_name} link gives no mean for {np.count_nonzero(~inside):,} of"
            f" {len(eta):,} rows, which are too far from the data, so they are predicted as nan."
            f' link="{"logit" if family.counts_successes else "log"}" gives a mean for every row.',
            DataWarning,
        )
        return means


def _has_text(X: Any) -> bool:
    """Whether X is a DataFrame with a column of categories, or of text that is not numbers."""

    def is_text(column: pd.Series) -> bool:
        if isinstance(column.dtype, pd.CategoricalDtype):
            # Categories that are all numbers are those numbers, as elsewhere in scikit-learn.
            column = column.cat.categories.to_series()
        return (
            column.dtype.kind in "OU" and pd.to_numeric(column, "coerce").count() < column.count()
        )

    return isinstance(X, pd.DataFrame) and any(is_text(column) for _, column in X.items())


def _weights(given: Any, size: int) -> Floats | None:
    if given is None:
        return None
    weights = check_array(
        np.full(size, given) if np.isscalar(given) else given,
        ensure_2d=False,
        dtype=np.float64,
        input_name="sample_weight",
    )
    if weights.shape != (size,):
        raise DataError(f"sample_weight has shape {weights.shape}, but there are {size:,} rows.")
    if (weights < 0).any() or not weights.any():
        raise DataError("A sample weight cannot be negative, and they cannot all be zero.")
    return weights


def _as_argument(weights: Floats | None) -> dict[str, Any]:
    """In scikit-learn, a weight of 2 means the same as the row twice."""
    counts = weights is not None and are_counts(weights)
    return {"freq_weights" if counts else "weights": weights}


def _is_determined(model: Model, constraints: Any) -> bool:
    """Whether the columns have full rank, or equalities make up for what they lack."""
    if model._likelihood.null_space is None:
        return True
    stated = read_constraints(constraints, model._likelihood, l1_constraints=True)
    try:
        identified(model._likelihood, stated)
    except ConstraintError:
        return False
    return True
