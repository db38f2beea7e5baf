"""An ordinal regression's cuts: they must rise, and the data may leave ℓ flat in one of them."""

from itertools import pairwise

import numpy as np

from pyome._numerics import Floats
from pyome.families.categorical import CumulativeLink
from pyome.likelihoods.regression import Regression

#: Constraints must leave two cuts this far apart. Where they meet, a level has no probability.
LEAST_GAP = 1e-6
#: A probability this small changes ℓ by less than its rounding error.
NEGLIGIBLE_PROBABILITY = 1e-14


class OrdinalRegression(Regression):
    """The cuts are the last entries of θ."""

    response: CumulativeLink

    def open_limits(self) -> dict[str, Floats]:
        steps = np.diff(np.eye(len(self.names))[self.layout.own], axis=0)
        return {
            f"{low} < {high} (the cuts must rise)": np.append(step, -LEAST_GAP)
            for (low, high), step in zip(pairwise(self.names[self.layout.own]), steps, strict=True)
        }

    def flat_parameters(self, point: Floats) -> dict[str, str]:
        link, y, eta = self.response.link, self.data.y, self.inputs(point)[0]
        widest = link.eta(1 - NEGLIGIBLE_PROBABILITY) - link.eta(NEGLIGIBLE_PROBABILITY)
        return {
            cut: f"the predictors set the levels below the cut {cut} so far from those above it"
            " that the likelihood is flat in that cut"
            for k, cut in enumerate(self.response.ancillary_names)
            if eta[y > k].min(initial=np.inf) - eta[y <= k].max(initial=-np.inf) > widest
        }

    def why_stuck(self, point: Floats) -> str:
        if not (np.diff(point[self.layout.own]) > 0).all():
            return (
                'The cuts must rise, and there they do not. Use start="auto", or give the cuts'
                " supports whose centres rise."
            )
        for cause in self.flat_parameters(point).values():
            return (
                f"The data cannot place a cut: {cause}. Fit the rows on each side apart, or use"
                ' method="penalized".'
            )
        return ""
