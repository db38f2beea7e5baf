"""What the solve itself found, under the parameters' names: θ, p and the multipliers."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome._pickling import Picklable
from pyome.fitting.estimate import Estimate
from pyome.inference import error_terms
from pyome.inference.constraint_table import constraint_table
from pyome.inference.edges import edge_table
from pyome.likelihoods.base import Likelihood
from pyome.solvers.run import SolverReport


@dataclass(frozen=True, eq=False)
class Multipliers(Picklable):
    """Those of L = H + λ0ᵀ(1 − Σp) + ηᵀ(zᵀp − θ) + λᵀ(U + Σ ν·∇g), in the user's units."""

    #: λ. nan in a penalized fit, which has no score constraint.
    score: pd.Series
    #: λ0.
    normalization: pd.Series
    #: η, the exponent in p_jk ∝ w_jk·exp(η_j·z_jk).
    expectation: pd.Series
    #: ν, for each scalar constraint in written order.
    constraints: pd.Series
    #: True if the solver gave no duals, so that they were recovered from the KKT system.
    recovered: bool
    #: In a GME fit, the λ of each row of data, with w ∝ exp(λ·v). None in any other.
    rows: pd.Series | None = None


@lru_cache(maxsize=16)
def _index(names: tuple[str, ...]) -> pd.Index:
    # Making an index of strings takes a twentieth of a small fit's time.
    return pd.Index(names)


class SolvedValues:
    """The part of a fit that needs no covariance. `Results` sets these attributes."""

    _estimate: Estimate
    _likelihood: Likelihood
    solver: SolverReport

    @cached_property
    def _names(self) -> pd.Index:
        return _index(self._likelihood.names).view()

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _by_point(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(np.where(self._estimate.supports.used, values, np.nan), self._names)

    @property
    def params(self) -> pd.Series:
        return self._series(self._estimate.without_dust(self._estimate.theta))

    @property
    def penalty(self) -> float | None:
        """The τ that was used, whether given or chosen. None if the fit is not penalized."""
        if self._likelihood.own_method or not self._estimate.penalty:
            return None
        return self._estimate.penalty

    @property
    def probabilities(self) -> pd.DataFrame:
        """p̂, a row for each parameter. A shorter support is padded with nan."""
        return self._by_point(self._estimate.p)

    @property
    def support(self) -> pd.DataFrame:
        return self._by_point(self._estimate.supports.points)

    @property
    def prior(self) -> pd.DataFrame:
        return self._by_point(self._estimate.supports.prior)

    @property
    def entropy(self) -> float:
        """H(p̂), or −KL(p̂‖w) with a prior: the value of the model's `entropy`."""
        return self._estimate.supports.entropy(self._estimate.p)

    @property
    def error_probabilities(self) -> pd.DataFrame:
        """Of a GME fit: ŵ, with a row for each row of data and a column for each error point."""
        return error_terms.error_probabilities(self._estimate)

    @property
    def error_entropy(self) -> float:
        """Of a GME fit: H(ŵ), or −KL(ŵ‖u) with a prior."""
        return error_terms.error_entropy(self._estimate)

    @property
    def normalized_entropy(self) -> error_terms.NormalizedEntropy:
        """Of a GME fit: entropy over that of the prior, as `signal`, `noise` and `parameters`."""
        return error_terms.normalized_entropy(self._estimate)

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's slack, whether it binds, and its multiplier."""
        return constraint_table(self._estimate)

    @property
    def edges(self) -> pd.DataFrame:
        """The rows whose fitted mean is at an end of its range, each with its multiplier."""
        return edge_table(self._estimate)

    @property
    def multipliers(self) -> Multipliers:
        score, normalization, expectation = map(self._series, self._estimate.duals)
        nu = self.constraints["multiplier"]
        rows = error_terms.row_multipliers(self._estimate)
        return Multipliers(score, normalization, expectation, nu, self.solver.recovered, rows)
