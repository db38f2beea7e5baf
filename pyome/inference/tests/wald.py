"""Wald tests of linear hypotheses, with the names that statsmodels gives their parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyome._document import Table, number, p_value
from pyome._numerics import Floats
from pyome._pickling import Picklable
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.constraints.read import read_constraints
from pyome.errors import (
    ArgumentError,
    ConstraintError,
    ConstraintWarning,
    DataError,
    DataWarning,
    warn,
)
from pyome.inference.covariance import Covariance
from pyome.inference.feasible_set import equality_conflict
from pyome.likelihoods.base import Likelihood

#: A standard error below this fraction of the unconstrained one is 0 but for rounding.
FIXED = 1e-7
#: F on G − 1 degrees of freedom ignores the noise of the covariances between hypotheses. That
#: matters with fewer clusters than this for each hypothesis.
CLUSTERS_PER_HYPOTHESIS = 5


@dataclass(frozen=True, eq=False, repr=False)
class TTest(Picklable):
    """The result of `Fit.t_test`: a separate Wald test of each hypothesis.

    Attributes
    ----------
    effect : Series
        Each hypothesis's left side minus its right side.
    sd : Series
        The standard error of that difference.
    """

    effect: pd.Series
    sd: pd.Series
    _covariance: Covariance
    #: Each hypothesis's own degrees of freedom, in a mixed model.
    _df: Floats | None = None

    @property
    def tvalue(self) -> pd.Series:
        """`effect` over `sd`, or nan where the constraints fix the effect."""
        return self.effect / self.sd.where(self.sd > 0)

    @property
    def pvalue(self) -> pd.Series:
        """Two-sided p-values, from t if there is a dispersion or clusters, and else from z."""
        pvalues = self._covariance.pvalues(self.tvalue.to_numpy(), self._df)
        return pd.Series(pvalues, self.effect.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of the effects.

        Parameters
        ----------
        alpha : float
            The level is 1 − alpha.

        Returns
        -------
        DataFrame
            The columns `lower` and `upper`, with a row for each hypothesis.
        """
        half = self._covariance.quantile(alpha, self._df) * self.sd
        return pd.DataFrame({"lower": self.effect - half, "upper": self.effect + half})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their errors, tests and intervals, in one table.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 − alpha.

        Returns
        -------
        DataFrame
            The columns `effect`, `sd`, `tvalue`, `pvalue`, `lower` and `upper`.
        """
        columns = {name: getattr(self, name) for name in ("effect", "sd", "tvalue", "pvalue")}
        return pd.concat([pd.DataFrame(columns), self.conf_int(alpha)], axis=1)

    def __repr__(self) -> str:
        letter = "z" if self._covariance.df is None else "t"
        rows = [
            [label, number(effect), number(sd), number(t, 3), p_value(p), *map(number, ends)]
            for label, effect, sd, t, p, *ends in self.summary_frame().itertuples()
        ]
        header = ["Hypothesis", "Left - right", "Std. error", letter, f"P>|{letter}|"]
        return Table([*header, "95% lower", "95% upper"], rows).text()


@dataclass(frozen=True, eq=False, repr=False)
class JointTest(Picklable):
    """One test of several hypotheses together.

    Attributes
    ----------
    title : str
        The kind of test.
    statistic : float
        χ² on `df_num` degrees of freedom, or F if there is a `df_denom`.
    df_num : int
        The number of independent hypotheses.
    df_denom : float or None
        The degrees of freedom of the dispersion, or one less than the number of clusters.
    """

    title: str
    statistic: float
    df_num: int
    df_denom: float | None

    @classmethod
    def of(cls, title: str, square: float, df_num: int, df_denom: float | None) -> "JointTest":
        """The test whose statistic is `square` on the scale of χ²."""
        return cls(title, float(square if df_denom is None else square / df_num), df_num, df_denom)

    @property
    def distribution(self) -> str:
        """The null distribution's name, which is "chi2" or "F"."""
        return "chi2" if self.df_denom is None else "F"

    @property
    def pvalue(self) -> float:
        """The probability of a statistic at least this large under the null."""
        if self.df_denom is None:
            return float(special.chdtrc(self.df_num, self.statistic))
        return float(special.fdtrc(self.df_num, self.df_denom, self.statistic))

    def __iter__(self) -> Any:
        """Unpacks as statsmodels' likelihood-ratio test does."""
        return iter((self.statistic, self.pvalue, self.df_num))

    def __repr__(self) -> str:
        df = self.df_num if self.df_denom is None else f"{self.df_num}, {self.df_denom:.7g}"
        shown = f"{self.distribution}({df}) = {self.statistic:.4f}"
        return f"{self.title}: {shown}, p-value {p_value(self.pvalue)}"


def t_test(covariance: Covariance, hypotheses: Any) -> TTest:
    """g/sd(g), for the value g of each hypothesis."""
    tested, factor, errors = _tested(covariance, hypotheses)
    sd, labels = np.linalg.norm(factor, axis=1), pd.Index(tested.labels, name="hypothesis")
    effect = pd.Series(tested.slack(covariance.estimate.theta), labels)
    df = covariance.df_of(lambda each: np.linalg.norm(tested.matrix @ each, axis=1))
    return TTest(effect, pd.Series(np.where(sd < FIXED * errors, 0.0, sd), labels), covariance, df)


def wald_test(covariance: Covariance, hypotheses: Any, use_f: bool | None) -> JointTest:
    """gᵀV⁻¹g, for the values g of the independent hypotheses and their covariance V."""
    tested, factor, errors = _tested(covariance, hypotheses)
    if conflict := equality_conflict(tested):
        raise ConstraintError(f"These hypotheses contradict each other: {'; '.join(conflict)}.")
    estimate, likelihood = covariance.estimate, covariance.likelihood
    whitened = tested.matrix @ likelihood.basis.to_user(estimate.whitened[0])
    if np.isnan(factor).any():
        raise DataError("A Wald test needs a dispersion, and no residual variation is left.")
    kept = independent_rows(whitened)[0]
    vectors, sizes, _ = np.linalg.svd(factor[kept] / errors[kept, None], full_matrices=False)
    if len(sizes) < len(kept) or sizes[-1] < FIXED:
        raise ArgumentError(
            "A combination of these hypotheses has no standard error: the fit's constraints fix"
            " it, or a robust covariance rests on too few clusters. Test fewer of them, or a fit"
            " without the constraints."
        )
    along = (tested.slack(estimate.theta)[kept] / errors[kept]) @ vectors / sizes
    groups = covariance.choice.cluster_count
    if groups and len(kept) > 1 and groups < CLUSTERS_PER_HYPOTHESIS * len(kept):
        warn(
            f"A Wald test of {len(kept)} hypotheses with only {groups} clusters rejects too often."
            " Fit with them as constraints and call test_constraints(), which allows for that.",
            DataWarning,
        )
    df = covariance.df
    if covariance.satterthwaite is not None:
        df = float(covariance.satterthwaite.joint(tested.matrix).df)
    if use_f is not None:
        df = (df or covariance.df_resid) if use_f else None
    return JointTest.of("Wald test", along @ along, len(kept), df)


def _tested(covariance: Covariance, hypotheses: Any) -> tuple[LinearConstraints, Floats, Floats]:
    """The hypotheses, a factor of their covariance, and their errors without any constraints."""
    estimate, likelihood = covariance.estimate, covariance.likelihood
    tested = _read(hypotheses, likelihood)
    if not len(tested):
        raise ArgumentError('Give a hypothesis to test, such as "a == b".')
    if not tested.equality.all():
        raise ConstraintError(
            f"A Wald test is of equalities, and {tested.labels[tested.equality.argmin()]} is none."
            " To test it, fit with it as a constraint and call test_constraints()."
        )
    if tested.matrix[:, covariance.is_variance].any():
        raise ArgumentError(
            "A Wald test of a variance parameter is not valid. Fit with the hypothesis as a"
            " constraint, and call test_constraints(bootstrap=999)."
        )
    if estimate.inequality_binds or estimate.mean_on_edge:
        warn(
            "An inequality binds in this fit, so Wald tests are not valid: the standard errors"
            " treat it as known to hold exactly. Test a fit without it, or use test_constraints().",
            ConstraintWarning,
        )
    free = tested.matrix @ likelihood.basis.to_user(estimate.whitened[0])
    return tested, tested.matrix @ covariance.test_factor, np.linalg.norm(free, axis=1)


def _read(given: Any, likelihood: Likelihood) -> LinearConstraints:
    """Constraints, or as in statsmodels a matrix R for Rθ = 0 or a pair (R, q) for Rθ = q."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        return read_constraints(list(texts), likelihood, hypotheses=True)
    if given is None or hasattr(given, "lb"):
        return read_constraints(given, likelihood)
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix, values = given if is_pair else (given, 0.0)
    names = likelihood.names
    wanted = f"A hypothesis is text, or a matrix with a column for each of {len(names)} parameters."
    try:
        if isinstance(matrix, pd.DataFrame) and set(matrix.columns) == set(names):
            matrix = matrix[list(names)]
        matrix = np.atleast_2d(np.asarray(matrix, float))
        values = np.broadcast_to(np.ravel(np.asarray(values, float)), len(matrix))
    except (TypeError, ValueError):
        raise ConstraintError(wanted) from None
    if matrix.shape[1:] != (len(names),):
        raise ConstraintError(f"{wanted} This one has the shape {matrix.shape}.")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ConstraintError("Each row of the matrix must be finite, and not all 0.")
    labels = tuple(f"row {i}" for i in range(len(matrix)))
    return LinearConstraints(matrix, -values, np.ones(len(matrix), bool), labels)
