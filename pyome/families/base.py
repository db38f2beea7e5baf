"""What every family offers: one row's log-likelihood, as a function of its linear predictor."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pyome._arrays import Floats, Mask
from pyome.data.design import Design
from pyome.errors import DataError
from pyome.families.links import LINKS
from pyome.families.maths import NUMPY, Maths


class Family(ABC):
    """A distribution with a link. ℓ is minus half a row's deviance, and ′ is d/dη."""

    name: ClassVar[str]
    #: The first is the canonical link, and the default.
    links: ClassVar[tuple[str, ...]]
    has_dispersion: ClassVar[bool] = False
    #: The means that the family allows.
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)

    def __init__(self, link: str) -> None:
        self.link_name, self.link = link, LINKS[link]
        self.canonical = link == self.links[0]

    @abstractmethod
    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        """The checked response on the scale of the mean, and the weights that go with it."""

    @abstractmethod
    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        """ℓ."""

    @abstractmethod
    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        """ℓ′."""

    @abstractmethod
    def observed(self, y: Floats, eta: Floats) -> Floats:
        """−ℓ″."""

    @abstractmethod
    def third(self, y: Floats, eta: Floats) -> Floats:
        """ℓ‴."""

    @abstractmethod
    def expected(self, eta: Floats) -> Floats:
        """w = E[−ℓ″] = μ′²/V(μ)."""

    @abstractmethod
    def expected_growth(self, eta: Floats) -> Floats:
        """w′/w."""

    @abstractmethod
    def variance(self, mu: Floats) -> Floats: ...

    @abstractmethod
    def llf(self, design: Design, deviance: float) -> float:
        """The log-likelihood with all its constants, as R's `logLik` gives it."""

    @abstractmethod
    def nudged(self, y: Floats, share: float) -> Floats:
        """The response moved off the edge of its range by `share` of a typical value."""

    def terms(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """ℓ, ℓ′ and −ℓ″."""
        return self.value(y, eta), self.score(y, eta), self.observed(y, eta)

    def dispersion(self, design: Design, deviance: float) -> float:
        """The φ for which d llf/d deviance = −1/(2φ)."""
        return 1.0

    def eta_range(self) -> tuple[float, float]:
        """The linear predictors that give a mean inside the family's range."""
        low, high = self.mean_range
        if self.link.is_cdf or (low < 0 and self.link_name != "sqrt"):
            return -np.inf, np.inf
        top = float(self.link.eta(high)) if np.isfinite(high) else np.inf
        return (-np.inf if self.link.power is None else 0.0), top

    def on_edge(self, y: Floats) -> tuple[Mask, Mask]:
        """The rows whose ℓ is smooth across the low end of `eta_range`, and across the high end."""
        return np.zeros(len(y), bool), np.zeros(len(y), bool)

    def escapes(self, y: Floats) -> Floats | None:
        """For each row, the sign s for which ℓ rises for ever as η → s·∞, or 0. None if never."""
        return None


def refuse_rows(design: Design, bad: Mask, requirement: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise DataError(
            f"{design.response} is {design.y[first]:.12g} in {design.row(first)},"
            f" but {requirement}. Rows like this: {int(bad.sum())}."
        )


def fractional(counts: Floats) -> Mask:
    return abs(counts - np.rint(counts)) > 1e-7 + 1e-14 * abs(counts)
