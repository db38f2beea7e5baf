"""What a mixed model says of its groups: their covariance, their effects, and notes on both."""

import numpy as np
import pandas as pd

from pyome._document import Table, number
from pyome._numerics import Floats
from pyome.fitting.estimate import Estimate
from pyome.inference.predict.groups import TYPICAL
from pyome.inference.results import Results
from pyome.likelihoods.mixed.base import MixedRegression


def _fitted(estimate: Estimate, purpose: str = "") -> tuple[MixedRegression, Floats]:
    """The likelihood, and L with exact zeros on the boundary."""
    model = MixedRegression.required(estimate.spec.likelihood, purpose)
    factor, L = model.factor, np.zeros(model.factor.root.shape)
    L[factor.rows, factor.columns] = estimate.without_dust(estimate.theta)[-len(factor.names) :]
    return model, L


def group_covariance(estimate: Estimate) -> pd.DataFrame:
    """Σ = LLᵀ."""
    model, L = _fitted(estimate, "group_covariance")
    names = list(model.grouping.names)
    return pd.DataFrame(L @ L.T, names, names)


def group_effects(estimate: Estimate) -> pd.DataFrame:
    """The conditional modes of b."""
    model, L = _fitted(estimate, "group_effects")
    effects = model.posterior(estimate.point).modes @ L.T
    return pd.DataFrame(effects + 0.0, model.groups, list(model.grouping.names))


def variance_table(fit: Results) -> Table:
    """The variances, standard deviations and correlations, as in lme4's summary."""
    covariance, model = group_covariance(fit._estimate), _fitted(fit._estimate)[0]
    deviations, rows = np.sqrt(np.diag(covariance)), []
    with np.errstate(invalid="ignore"):
        correlations = covariance.to_numpy() / np.outer(deviations, deviations)
    for k, (name, deviation) in enumerate(zip(covariance, deviations, strict=True)):
        earlier = " ".join(f"{each:.3f}" for each in correlations[k, :k])
        rows.append([name, number(deviation**2), number(deviation), earlier])
    if model.residual_names:
        rows.append(["Residual", number(fit.scale), number(np.sqrt(fit.scale)), ""])
    header = [f"Random effects of {model.grouping.column}", "Variance", "Std. dev.", "Correlation"]
    width = 3 + (len(covariance) > 1)
    return Table(header[:width], [row[:width] for row in rows])


def group_notes(fit: Results, method: str) -> list[str]:
    """What a summary says of a mixed model. `method` is that of its intervals."""
    model, L = _fitted(fit._estimate)
    found = []
    if not L.diagonal().all():
        flat = [name for name, row in zip(model.grouping.names, L, strict=True) if not row.any()]
        what = "Their correlation is 1 or -1." if len(L) == 2 else "Their covariance is singular."
        if flat:
            what = f"The variance of {' and '.join(flat)} is 0."
        found.append(f"The random effects are on the boundary. {what}")
    if fit.method == "reml":
        found.append(
            "The log-likelihood is the restricted one, so its AIC compares only fits with the same"
            " fixed effects."
        )
    if len(L) > 1:
        found.append(
            "The chol parameters are the Cholesky factor of the random effects' covariance."
        )
    if method != "profile":
        found.append(
            "Variance parameters have no Wald p-value or interval, as those would mislead. One"
            ' that is 0 has profile limits. conf_int(method="profile"), or --profile, gives all.'
        )
    if model.response.mean_link().power != 1:
        found.append(
            f"Coefficients compare rows within a group. effects() gives means {TYPICAL}. predict()"
            " is conditional on a known group, and averages over the groups for a new one."
        )
    return found
