"""The check of a number that the user gives a family, such as a power."""

import math
from numbers import Real
from typing import Any

from pyome.errors import ArgumentError


def family_constant(name: str, given: Any, least: float) -> float:
    if (
        isinstance(given, bool)
        or not isinstance(given, Real)
        or not least <= float(given) < math.inf
    ):
        raise ArgumentError(f"{name} must be a finite number of at least {least}, not {given!r}.")
    return float(given)
