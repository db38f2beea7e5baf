"""The user's choices that shape the ConcreteModel, checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, check_choice
from pyome.formulation.supports import Supports, resolve_supports
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.firth import FirthScore

METHODS = ("auto", "exact", "penalized", "firth")
FORMS = ("kernel", "algebraic")


@dataclass(frozen=True, eq=False)
class Specification:
    likelihood: Likelihood
    constraints: LinearConstraints
    support: Any = None
    points: int = 7
    prior: Any = None
    method: str = "auto"
    penalty: float = 1.0
    form: str = "kernel"

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("form", self.form, FORMS)
        if not isinstance(self.penalty, int | float | np.number) or not 0 < self.penalty < np.inf:
            raise ArgumentError(
                f"penalty must be a positive number, not {self.penalty!r}."
                ' For no penalty, use method="exact".'
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @cached_property
    def equations(self) -> Likelihood:
        """What supplies the score of the ConcreteModel."""
        return FirthScore(self.likelihood) if self.method == "firth" else self.likelihood

    @cached_property
    def supports(self) -> Supports:
        """The supports before any automatic one is widened."""
        return resolve_supports(self.likelihood, self.support, self.points, self.prior)

    def with_response(self, response: Any) -> Self:
        return replace(self, likelihood=self.likelihood.with_response(response))
