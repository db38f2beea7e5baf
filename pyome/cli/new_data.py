"""Read the file for `pyome predict`, each column as the fitted one was read."""

import re
from argparse import Namespace
from typing import Any

import pandas as pd

from pyome.cli.table_flags import read_from_flags
from pyome.data.needed_columns import needed_columns
from pyome.errors import DataError
from pyome.files.columns import OFTEN_MISSING, TRUTH_WORDS
from pyome.likelihoods.regression import Regression


def read_new_data(regression: Regression, arguments: Namespace) -> pd.DataFrame:
    """So the code 250.10 does not become 250.1, and a level called NA is not missing."""
    design = regression.design
    types = needed_columns(design) | (_strata(regression) if arguments.times else {})
    others = [design.offset_column, design.exposure_column, arguments.offset, arguments.exposure]
    levels = {
        name: [str(level) for level in dtype.categories]
        for name, dtype in types.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }
    labels = [*levels, *(name for name in arguments.keep if name not in [*types, *others])]
    numbers = [n for n, dtype in types.items() if dtype.kind in "iuf" and n not in arguments.labels]
    flags = Namespace(**vars(arguments) | {"numbers": [*arguments.numbers, *numbers]})
    if any(level.lower() in OFTEN_MISSING for known in levels.values() for level in known):
        flags.missing = [*arguments.missing, ""]
    formula = " + ".join(f"`{name}`" for name in [*types, *filter(None, others)])
    try:
        data = read_from_flags(flags, formula, labels=labels, keeps_empty_rows=True)
    except DataError as error:
        raise DataError(_without_flags(str(error), types, labels)) from error
    for name in types:
        if name in data and data[name].dtype.kind == "O":
            data[name] = _with_fitted_truths(data[name], levels.get(name))
    return data


def _without_flags(message: str, types: dict[str, Any], labels: list[str]) -> str:
    """The reader takes the fit's columns to come from --labels and --numbers."""
    for name in [*types, *labels]:
        if f"no column {name!r}, which" in message:
            user = "the fit needs" if name in types else "--keep names"
            return re.sub("--(labels|numbers) names", user, message)
        if name in types and f"Column {name!r} has" in message:
            advice = "but the fit needs numbers there. Correct the cell, or name it in --missing"
            return message.replace("so --numbers cannot apply to it", advice)
    return message


def _strata(regression: Regression) -> dict[str, Any]:
    follow_up = getattr(regression.response, "follow_up", None)
    return {} if follow_up is None else follow_up.strata_columns(regression.design)


def _with_fitted_truths(cells: pd.Series, levels: list[str] | None) -> pd.Series:
    """The reader puts a column of only yes, no, true and false in lower case."""
    if not set(cells.dropna().unique()) <= TRUTH_WORDS:
        return cells
    fitted: dict[str, Any] = {"true": 1, "false": 0}
    if levels is not None:
        words = [level.lower() for level in levels]
        fitted = {w: level for w, level in zip(words, levels, strict=True) if words.count(w) == 1}
    return cells.astype(object).map(lambda cell: fitted.get(cell, cell))
