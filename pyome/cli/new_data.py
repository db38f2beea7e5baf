"""Read the file for `pyome predict` in the way that the fitted file was read.

The fit's reading flags apply again, and each column gets the type that it had in the fit. This
module needs pandas, so it is imported only when the command runs.
"""

import io
import re
import warnings
from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pyome.cli.flags import read_from_flags, reading_options
from pyome.data.reference_grid import needed_columns
from pyome.errors import ArgumentError, DataError, DataWarning, did_you_mean, warn
from pyome.files.columns import OFTEN_MISSING, TRUTH_WORDS
from pyome.files.formats import as_texts, read_bytes
from pyome.files.table_options import copy_name
from pyome.likelihoods.regression import Regression

#: If the new file cannot be read with all of the fit's flags, it is of another kind, and is read
#: with only these. The codes for missing values always hold: -999 must never become a number.
FEWER_FLAGS = (("missing", "decimal"), ("missing",))


def read_new_data(
    regression: Regression, arguments: Namespace, fitted: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the table to predict from, and the columns of --keep as the file has them.

    `fitted` holds the reading flags of the fit. Each applies unless the user gives it again.
    """
    arguments = Namespace(**vars(arguments))
    inherited = _inherited(fitted, reading_options(arguments))
    if inherited and not Path(arguments.file).expanduser().is_file():
        # A pipe gives its content only once, and it may have to be read again.
        name = "standard input" if arguments.file == "-" else arguments.file
        arguments.file = io.BytesIO(read_bytes(arguments.file))
        arguments.file.name = name
    if "encoding" in inherited and _is_utf8(read_bytes(arguments.file)):
        del inherited["encoding"]
    tried: list[dict[str, Any]] = []
    errors = []
    for kept in (inherited, *FEWER_FLAGS):
        if (flags := {flag: inherited[flag] for flag in kept if flag in inherited}) in tried:
            continue
        tried.append(flags)
        if isinstance(arguments.file, io.BytesIO):
            arguments.file.seek(0)
        try:
            with warnings.catch_warnings(record=True) as caught:
                tables = _read(regression, Namespace(**vars(arguments) | flags))
        except (ArgumentError, DataError) as error:
            errors.append(error)
            continue
        for each in caught:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
        if unused := [flag for flag in inherited if flag not in flags]:
            warn(
                f"The fit's {_spelled(unused)} did not suit the new data, which were read without.",
                DataWarning,
            )
        return tables
    if len({str(error) for error in errors}) == 1:
        raise errors[0]
    raise DataError(
        f"{errors[0]} That is with the fit's {_spelled(list(inherited))}. Without: {errors[-1]}"
    ) from errors[0]


def _inherited(fitted: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The fit's flags that the user's do not replace."""
    replaced = set(given)
    # Together these say where the names are, so the fit's one must not be mixed with the user's.
    if replaced & {"names", "header_line"}:
        replaced |= {"names", "header_line"}
    lost = [code for code in fitted.get("missing", ()) if code not in given.get("missing", [code])]
    if lost:
        warn(
            f"--missing replaces that of the fit, so {lost[0]!r} no longer counts as missing. Give"
            f" --missing={lost[0]!r} too if it should.",
            DataWarning,
        )
    return {flag: value for flag, value in fitted.items() if flag not in replaced}


def _spelled(flags: list[str]) -> str:
    return " and ".join(f"--{flag.replace('_', '-')}" for flag in flags)


def _is_utf8(content: bytes) -> bool:
    """Text in another encoding is almost never valid UTF-8, unless it is UTF-16 or plain ASCII."""
    with suppress(UnicodeDecodeError):
        return "\0" not in content.decode()
    return False


def _read(regression: Regression, arguments: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give each column the type that it had in the fit.

    So the code 250.10 does not become 250.1, and a level called NA is not missing.
    """
    design = regression.design
    types = needed_columns(design) | (_strata(regression) if arguments.times else {})
    others = [design.offset_column, design.exposure_column, arguments.offset, arguments.exposure]
    if (grouping := design.grouping) is not None:
        # The group's column may be absent, and may hold new groups.
        types = needed_columns(replace(design, encoder=grouping.encoder)) | types
        others.append(grouping.column)
    levels = {
        name: [str(level) for level in dtype.categories]
        for name, dtype in types.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }
    numbers = [n for n, dtype in types.items() if dtype.kind in "iuf" and n not in arguments.labels]
    flags = Namespace(**vars(arguments) | {"numbers": [*arguments.numbers, *numbers]})
    if any(level.lower() in OFTEN_MISSING for known in levels.values() for level in known):
        flags.missing = [*arguments.missing, ""]
    formula = " + ".join(f"`{name}`" for name in [*types, *filter(None, others)])
    copies = {name: copy_name(name) for name in as_texts(arguments.keep)}
    try:
        data = read_from_flags(flags, formula, levels, keeps_empty_rows=True, copied=copies)
    except DataError as error:
        raise DataError(_without_flags(str(error), types)) from error
    for name, copy in copies.items():
        if copy not in data:
            hint = did_you_mean(name, data.columns)
            raise DataError(f"The file has no column {name!r}, which --keep names.{hint}")
    kept = pd.DataFrame({name: data.pop(copy) for name, copy in copies.items()}, data.index)
    for name in types:
        if name in data and data[name].dtype.kind == "O":
            data[name] = _with_fitted_truths(data[name], levels.get(name))
    return data, kept


def _without_flags(message: str, types: dict[str, Any]) -> str:
    """Reword an error of the reader, which takes the fit's columns for --labels and --numbers."""
    for name in types:
        if f"no column {name!r}, which" in message:
            return re.sub("--(labels|numbers) names", "the fit needs", message)
        if f"Column {name!r} has" in message:
            advice = "but the fit needs numbers there. Correct the cell, or name it in --missing"
            return message.replace("so --numbers cannot apply to it", advice)
    return message


def _strata(regression: Regression) -> dict[str, Any]:
    follow_up = getattr(regression.response, "follow_up", None)
    return {} if follow_up is None else follow_up.strata_columns(regression.design)


def _with_fitted_truths(cells: pd.Series, levels: list[str] | None) -> pd.Series:
    """Spell yes, no, true and false as the fit's levels do. The reader puts them in lower case."""
    if not set(cells.dropna().unique()) <= TRUTH_WORDS:
        return cells
    fitted: dict[str, Any] = {"true": 1, "false": 0}
    if levels is not None:
        words = [level.lower() for level in levels]
        fitted = {w: level for w, level in zip(words, levels, strict=True) if words.count(w) == 1}
    return cells.astype(object).map(lambda cell: fitted.get(cell, cell))
