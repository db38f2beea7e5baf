"""The functions that a formula can call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS


@dataclass(frozen=True, eq=False)
class AsFactor:
    """The arguments of C(...), held until the levels have been checked and counted."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _of_one_argument(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """NumPy would take the second argument of log(x, base) as the place for its result."""

    def call(*arguments: Any) -> Any:
        if len(arguments) != 1:
            raise TypeError("the function takes one argument")
        return function(arguments[0])

    return call


_ELEMENTARY = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs")
_TRIGONOMETRIC_AND_ROUNDING = ("sin", "cos", "tan", "tanh", "floor", "ceil", "sign")
_FROM_FORMULAIC = ("I", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC + _CONTRASTS},
    **{
        name: _of_one_argument(getattr(np, name))
        for name in _ELEMENTARY + _TRIGONOMETRIC_AND_ROUNDING
    },
    **{builtin.__name__: builtin for builtin in (round, int, float, bool, str)},
    "np": np,
    "C": AsFactor,
    "factor": AsFactor,
}


def is_stateful(function: str) -> bool:
    """Whether it learns from the fitted data, as center learns their mean."""
    return getattr(FUNCTIONS[function], "__is_stateful_transform__", False)
