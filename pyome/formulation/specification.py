"""The user's choices that shape the ConcreteModel, checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, check_choice
from pyome.formulation.supports import Supports, resolve_supports
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.capabilities import ErrorSupports, Simulator
from pyome.likelihoods.methods import CHOICES, Method, first_method

FORMS = ("kernel", "algebraic")


@dataclass(frozen=True, eq=False)
class Specification:
    """A likelihood, its constraints, and the arguments of `compile`."""

    likelihood: Likelihood
    constraints: LinearConstraints
    support: Any = None
    points: int = 7
    prior: Any = None
    method: str = "auto"
    #: τ. "auto" sets `chooses_penalty`, and leaves 1 here until a solve has chosen.
    penalty: Any = 1.0
    form: str = "kernel"
    chooses_penalty: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.penalty, str) and self.penalty == "auto":
            vars(self).update(penalty=1.0, chooses_penalty=True)
        if ErrorSupports.of(self.likelihood).own_method:
            self._check_own_method()
        else:
            check_choice("method", self.method, CHOICES)
        check_choice("form", self.form, FORMS)
        if not isinstance(self.penalty, int | float | np.number) or not 0 < self.penalty < np.inf:
            raise ArgumentError(
                f'penalty must be a positive number or "auto", not {self.penalty!r}.'
                ' For no penalty, use method="exact".'
            )
        if self.form == "algebraic" and self.equations is not self.likelihood:
            raise ArgumentError(
                f"The {self.first_method.word} score needs a matrix inverse, which the algebraic"
                ' form cannot express. Use form="kernel", with a solver that runs in process.'
            )

    def _check_own_method(self) -> None:
        word = first_method(own := str(ErrorSupports.of(self.likelihood).own_method)).word
        if not isinstance(self.method, str) or self.method not in ("auto", own):
            raise ArgumentError(
                f"{word} is a method of its own, so it takes no method={self.method!r}. For that,"
                " use a GLM of a family that has that method."
            )
        if self.chooses_penalty or not np.array_equal(self.penalty, 1):
            raise ArgumentError(
                f"{word} has no penalty. To shrink more, narrow the coefficients' supports or widen"
                " error_support."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def first_method(self) -> Method:
        """The method that a solve tries first."""
        return first_method(ErrorSupports.of(self.likelihood).own_method or self.method)

    @cached_property
    def equations(self) -> Equations:
        """What supplies the score of the ConcreteModel."""
        return self.first_method.equations(self.likelihood)

    @cached_property
    def supports(self) -> Supports:
        """The supports before any automatic one is widened."""
        return resolve_supports(self.likelihood, self.support, self.points, self.prior)

    def with_response(self, response: Any) -> Self:
        """The same, with another response in the likelihood."""
        return replace(self, likelihood=Simulator.of(self.likelihood).with_response(response))
