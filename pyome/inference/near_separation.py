"""Data that are nearly separated: the maximum-likelihood estimate is finite, but wild."""

import numpy as np

from pyome.fitting.ascent import whitening
from pyome.inference.covariance import Covariance, CovarianceChoice

#: A slope is wild if its standard error exceeds this many log odds per unit of its column's spread,
VAGUE = 2.0
#: and is this many times what it would be if all slopes were 0. Few rows or collinear columns
#: raise both errors alike, so only fitted values near the ends of their range can do that.
COLLAPSE = 3.0


def wild_slopes(covariance: Covariance) -> list[str]:
    estimate, likelihood = covariance.estimate, covariance.likelihood
    if estimate.penalty or estimate.method.adjusts or likelihood.has_dispersion:
        return []
    if (units := likelihood.slope_units()) is None:
        return []
    if covariance.choice.kind != "nonrobust":
        covariance = Covariance(estimate, CovarianceChoice("nonrobust"))
    errors = np.linalg.norm(covariance.user_factor, axis=1)
    wild = errors > VAGUE * units
    if wild.any():
        axes = whitening(likelihood.expected_information(likelihood.starts()[0]))[0]
        wild &= errors > COLLAPSE * np.linalg.norm(likelihood.basis.to_user(axes), axis=1)
    return [likelihood.names[j] for j in np.flatnonzero(wild)]


def near_separation_notes(covariance: Covariance) -> list[str]:
    if not (names := wild_slopes(covariance)):
        return []
    shown = ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)
    others = "".join(f', or method="{name}"' for name in covariance.likelihood.adjustments[:1])
    return [
        f"The data are nearly separated: a few rows decide the estimates of {shown}, which are"
        " likely to be far too large. Wald tests and intervals mislead here. Consider"
        f' method="penalized" with penalty="auto"{others}.'
    ]
