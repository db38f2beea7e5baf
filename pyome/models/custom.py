"""`pyome.Custom`: a model from the user's own log-density."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyome.data.build import design_from_arrays
from pyome.data.design import Design
from pyome.errors import DataError, did_you_mean, import_extra
from pyome.fitting.newton import warm_start
from pyome.matrix.basis import Polyhedron
from pyome.models.base import Model, remembers_call


class Custom(Model):
    """A model of independent observations, each with a log-density that you write in SymPy.

    The score and the information are derived symbolically. It needs the extra "custom".

    Parameters
    ----------
    log_density : SymPy expression
        One observation's log-density. It must be smooth in the parameters.
    parameters : dict
        Each parameter's symbol or name, with its open range (low, high). None stands for no end.
    data : DataFrame, dict or list
        A column for each other symbol. If there is only one, a list of its values will do.

    Examples
    --------
    >>> import pyome
    >>> import sympy
    >>> y, rate = sympy.symbols("y rate")
    >>> model = pyome.Custom(sympy.log(rate) - rate * y, {rate: (0, None)}, [1.0, 2.0, 3.0])
    >>> model.fit().params.round(3).to_dict()
    {'rate': 0.5}
    """

    @remembers_call
    def __init__(self, log_density: Any, parameters: Mapping[Any, Any], data: Any) -> None:
        import_extra("sympy", "custom", "pyome.Custom")
        from pyome.likelihoods.custom import CustomLikelihood, Density, data_names, read_ranges

        ranges = read_ranges(parameters)
        design = _read_data(data, data_names(log_density, list(ranges)))
        least = dict(zip(design.names, design.X.dense().min(axis=0), strict=True))
        likelihood = CustomLikelihood(Density(log_density, ranges, least), design)
        rough = warm_start.find_warm_start(
            likelihood, Polyhedron.none(len(ranges)), warm_start.CLOSE
        ).newton
        likelihood.scale = rough.point, np.linalg.norm(rough.whitener, axis=1)
        super().__init__(likelihood)


def _read_data(data: Any, names: list[str]) -> Design:
    if not isinstance(data, Mapping | pd.DataFrame):
        if len(names) > 1:
            raise DataError(
                f"data must be a DataFrame or dict with the columns {', '.join(names)}."
            )
        data = {names[0]: data}
    columns = {getattr(key, "name", str(key)): values for key, values in data.items()}
    for name in names:
        if name not in columns:
            raise DataError(
                f"The symbol {name} is neither a parameter nor a column of the data."
                + did_you_mean(name, columns)
            )
    return design_from_arrays(
        columns[names[0]], {name: columns[name] for name in names}, binary=False
    )
