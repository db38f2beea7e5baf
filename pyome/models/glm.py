"""`pyome.GLM`."""

from typing import Any, Self

from pyome.data.arrays import design_from_arrays
from pyome.errors import ArgumentError
from pyome.families import get_family
from pyome.likelihoods.bounded import glm_likelihood
from pyome.models.model import Model


class GLM(Model):
    """A generalized linear model: g(E y) = Xθ + offset. No intercept is added to X.

    With `trials`, y counts successes. `weights` are prior weights, as in R's `glm`.
    """

    def __init__(
        self,
        y: Any,
        X: Any,
        family: str = "binomial",
        link: str | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> None:
        if isinstance(y, str):
            raise ArgumentError("For a formula, use GLM.from_formula(formula, data).")
        chosen = get_family(family, link)
        design = design_from_arrays(
            y, X, binary=chosen.counts_successes, weights=weights, offset=offset, trials=trials
        )
        super().__init__(glm_likelihood(design, chosen))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: str = "binomial",
        link: str | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Self:
        """`weights`, `offset` and `trials` may name columns. A formula runs as Python code."""
        from pyome.data.formula import design_from_formula

        chosen, model = get_family(family, link), cls.__new__(cls)
        binary = chosen.counts_successes
        design = design_from_formula(
            formula, data, binary=binary, weights=weights, offset=offset, trials=trials
        )
        Model.__init__(model, glm_likelihood(design, chosen))
        return model
