"""The call that built a model. It is in public names, so any later release can repeat it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class ModelCall(NamedTuple):
    model_class: Any
    arguments: Mapping[str, Any]

    @classmethod
    def of(cls, model_class: Any, arguments: Mapping[str, Any]) -> "ModelCall":
        return cls(model_class, {name: _snapshot(value) for name, value in arguments.items()})

    def repeat(self) -> Any:
        """A new model."""
        by_formula = "formula" in self.arguments
        return (self.model_class.from_formula if by_formula else self.model_class)(**self.arguments)


def _snapshot(value: Any) -> Any:
    """A vector as it is now, since a loop may refill it. A matrix is too large to copy."""
    if isinstance(value, pd.DataFrame):
        return value.copy(deep=False)
    is_vector = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1
    return value.copy() if is_vector or isinstance(value, list | dict) else value
