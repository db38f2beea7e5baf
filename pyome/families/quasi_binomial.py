"""The quasi-binomial family."""

import numpy as np

from pyome._arrays import Floats
from pyome.data.design import Design
from pyome.families.binomial import Binomial
from pyome.families.quasi import Quasi
from pyome.families.response import refuse_rows


class QuasiBinomial(Quasi, Binomial):
    """The binomial's score, with the variance φ·μ(1 − μ). The response is any share."""

    name = "quasibinomial"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        y, trials, weights = design.y, design.trials, design.weights
        if trials is None:
            advice = (
                "a quasibinomial response is a share from 0 to 1. Divide a percentage by 100, and"
                " for counts of successes give the trials"
            )
            refuse_rows(design, (y < 0) | (y > 1), advice)
            return y, weights
        refuse_rows(design, y < 0, "successes cannot be negative")
        above = y > trials
        most = trials[above.argmax()]
        refuse_rows(design, above, f"successes cannot exceed the trials, which are {most:.12g}")
        return y / np.maximum(trials, 1), trials if weights is None else trials * weights
