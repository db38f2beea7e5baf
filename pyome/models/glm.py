"""`pyome.GLM`."""

from typing import Any, Self

from pyome.data.build import design_from_arrays
from pyome.errors import ArgumentError
from pyome.families import get_family
from pyome.families.glm import Family
from pyome.likelihoods.glm import glm_likelihood
from pyome.models.base import Model


class GLM(Model):
    """A generalized linear model: g(E y) = Xθ + offset + log(exposure). X gets no intercept.

    With `trials`, y counts successes. `weights` are prior weights, as in R's `glm`.
    `freq_weights` say how many identical rows each row stands for.
    `check_rank=False` allows collinear columns, which equality constraints or a penalty settle.
    """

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
        """`weights` and the arguments after it may name columns. A formula runs as Python code."""
        from pyome.data.build import design_from_formula

        chosen = _family(family, link, exposure)
        design = design_from_formula(
            formula,
            data,
            binary=chosen.counts_successes,
            takes_offsets=True,
            weights=weights,
            offset=offset,
            trials=trials,
            freq_weights=freq_weights,
            exposure=exposure,
            check_rank=check_rank,
        )
        return cls._from_design(design, lambda kept: glm_likelihood(kept, chosen))


def _family(family: str | Family, link: str | None, exposure: Any) -> Family:
    chosen = get_family(family, link)
    if exposure is not None and chosen.link_name != "log":
        raise ArgumentError(
            f"An exposure multiplies the mean, which needs the log link, not {chosen.link_name}."
            ' Give link="log", which is also the default of family="poisson".'
        )
    return chosen
