"""`pyome predict`, which writes a saved fit's predictions for the rows of a file, as CSV."""

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pyome._writing import write_file
from pyome.cli.flags import add_table_flags, check_output
from pyome.errors import ArgumentError, DataWarning, warn

if TYPE_CHECKING:
    import pandas as pd

    from pyome.fit import Fit


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "predict",
        help="predict from a saved fit",
        description="Write each row's prediction and its confidence interval, as CSV. The"
        " reading flags of `pyome fit --save` apply again, unless you give others.",
    )
    parser.add_argument(
        "fit",
        metavar="FILE",
        help="from `pyome fit --save`. Its formula runs as Python code: use only one you trust",
    )
    add_table_flags(parser, "NEW_DATA")
    add = parser.add_argument_group("the predictions").add_argument
    add("--which", choices=["mean", "link"], help="the scale (default mean)")
    add("--alpha", type=float, default=0.05, help="1 less the intervals' level (default 0.05)")
    add(
        "--interval",
        choices=["wald", "profile", "constrained"],
        help="by default constrained if an inequality binds, and otherwise wald",
    )
    add("--offset", metavar="COLUMN", help="or a number; by default, the fit's own column")
    add("--exposure", metavar="COLUMN", help="or a number, such as 1 for a rate")
    add(
        "--groups",
        choices=["own", "average", "typical"],
        default="own",
        help="with random effects: a row's own group (default), their average, or a typical one",
    )
    add("--times", type=float, nargs="+", metavar="T", help="a Cox model's survival at these times")
    add(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMN",
        help="copy it to the output unchanged, such as an ID (repeatable)",
    )
    add("--output", metavar="FILE", help="write here, and not to standard output")
    return parser


def run(arguments: Namespace) -> None:
    import pandas as pd

    from pyome.cli.new_data import read_new_data
    from pyome.likelihoods.regression import Regression
    from pyome.reporting.export import as_csv
    from pyome.saving.file import load

    check_output("--output", arguments.output, arguments.fit, arguments.file)
    if arguments.times and (arguments.which or arguments.exposure):
        raise ArgumentError("--times gives survival, so it does not go with --which or --exposure.")
    fit = load(arguments.fit)
    regression = Regression.required(fit._likelihood, "Prediction")
    data, kept = read_new_data(regression, arguments, fit._reading_options or {})
    found = _predictions(fit, data, arguments)
    if twice := {data.index.name, *found}.intersection(arguments.keep):
        raise ArgumentError(f"--keep cannot copy {min(twice)!r}: the output has such a column.")
    _warn_of_empty_rows(found)
    text = as_csv(pd.concat([kept, found], axis=1))
    if arguments.output is None:
        sys.stdout.write(text)
    else:
        write_file(arguments.output, text)


def _predictions(fit: "Fit", data: "pd.DataFrame", arguments: Namespace) -> "pd.DataFrame":
    """A row for each of the data. Several levels or times give columns such as mean[low]."""
    from pyome.likelihoods.capabilities import ErrorSupports

    # A GME fit has no intervals, and says so only if some are asked for.
    has_intervals = not isinstance(fit._likelihood, ErrorSupports)
    wanted = has_intervals or arguments.interval in ("profile", "constrained")
    settings = {"interval": wanted, "alpha": arguments.alpha, "method": arguments.interval}
    settings["offset"] = _column_or_number(arguments.offset, data)
    if arguments.times:
        curves = fit.survival(data, list(dict.fromkeys(arguments.times)), **settings)
        wide = {
            f"{part}[{time:.15g}]": curves[part].iloc[k].to_numpy()
            for k, time in enumerate(curves.index)
            for part in curves.columns.unique(0)
        }
        return data[[]].assign(**wide)
    settings["exposure"] = _column_or_number(arguments.exposure, data)
    found = fit.predict(data, arguments.which or "mean", groups=arguments.groups, **settings)
    if "groups" in found.attrs:
        print(f"pyome: note: The predictions are {found.attrs['groups']}.", file=sys.stderr)
    if found.ndim == 1:
        return found.to_frame()
    if found.columns.nlevels == 1:
        return found
    parts, levels = found.columns.unique(0), found.columns.unique(1)
    pairs = [(part, level) for level in levels for part in parts]
    return found[pairs].set_axis([f"{part}[{level}]" for part, level in pairs], axis=1)


def _column_or_number(given: str | None, data: "pd.DataFrame") -> str | float | None:
    if given is None or given in data:
        return given
    try:
        return float(given)
    except ValueError:
        return given


def _warn_of_empty_rows(found: "pd.DataFrame") -> None:
    empty = found.isna().all(axis=1)
    if empty.any():
        late = ", or the times are past the follow-up" * found.columns[0].startswith("survival")
        warn(
            f"No prediction for {empty.sum():,} of {len(found):,} rows, first in"
            f" {found.index.name or 'row'} {empty.idxmax()}: a value is missing{late}.",
            DataWarning,
        )
