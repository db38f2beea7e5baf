"""The quasi-Poisson family."""

from pyome._arrays import Floats
from pyome.data.design import Design
from pyome.families.power import Poisson
from pyome.families.quasi import Quasi
from pyome.families.response import refuse_rows


class QuasiPoisson(Quasi, Poisson):
    """The Poisson's score, with the variance φ·μ. The response is any number from 0 up."""

    name = "quasipoisson"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        refuse_rows(design, design.y < 0, "a quasipoisson response cannot be negative")
        return design.y, design.weights
