"""The flags that commands share: how to read the file, which model to build, how to solve it.

Each `add_..._flags` declares a group of flags, and the functions after it convert them to the
arguments of the Python interface. `--help` must be quick, so nothing heavy is imported at the top.
"""

import math
import re
import unicodedata
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pyome
from pyome._progress import working
from pyome.errors import ArgumentError, DataError
from pyome.files.formats import as_texts, read_file
from pyome.files.table_options import MAX_UNPACKED_MB, TableOptions
from pyome.partitions.sources import names_many_files, open_parquet

if TYPE_CHECKING:
    import pandas as pd

    from pyome.models.base import Model

#: The reading flags that take one value, and those that may be repeated, with their help.
_SINGLE = ("encoding", "sep", "decimal", "names", "header_line", "last_line", "sheet", "member")
_REPEATABLE = {
    "missing": (
        "TEXT",
        "one more spelling of a missing value; --missing '' keeps words such as NA as categories",
    ),
    "labels": ("COLUMN", "read as labels, though it looks like numbers"),
    "numbers": ("COLUMN", "read as numbers, despite leading zeros or value labels"),
}
#: Other commands' flags that name a column, or several, whose values name groups.
_GROUPING_FLAGS = ("cluster", "strata")
#: The dot of a formula such as "y ~ .".
_EVERY_COLUMN = re.compile(r"(?<![\w.`'\"])\.(?![\w.`'\"])")
_NAME = r"""(?:`([^`]*)`|Q\(["'](.*?)["']\)|([\w.]+))"""
#: A column that a formula treats as labels: in C(), factor() or strata(), or compared with text.
_AS_LABELS = re.compile(
    rf"""\b(?:C|factor|strata)\(\s*{_NAME}\s*[,)]|{_NAME}\s*[=!]=\s*["']"""
    rf"""|["']\s*[=!]=\s*{_NAME}"""
)
NO_ASSIST = "give the solver the inequalities, a uniform start and no scaling"
#: By command, abbreviations that a release took, and that newer flags would make ambiguous.
_SHARED = {
    "--e": "--encoding",
    "--en": "--encoding",
    "--f": "--family",
    "--me": "--method",
    "--po": "--points",
    "--st": "--start",
}
SHORT_FLAGS = {
    "fit": _SHARED
    | {"--l": "--link", "--se": "--sep", "--w": "--weights", "--r": "--ratios"}
    | {"--pl": "--plot", "--plo": "--plot", "--con": "--constraint", "--ex": "--exposure"}
    | dict.fromkeys(("--te", "--tes", "--test", "--test-"), "--test-constraints"),
    "predict": {"--n": "--numbers"},
    "explain": _SHARED | {"--la": "--latex", "--t": "--trials"},
    "compare": _SHARED | {"--l": "--link", "--n": "--nl", "--ti": "--time-limit"},
}


class Kind(NamedTuple):
    """A value of --model."""

    #: The class's name in `pyome`.
    name: str
    #: The flags that become keywords of its `from_formula`. None of them may have a default.
    flags: tuple[str, ...]


MODELS = {
    "glm": Kind(
        "GLM",
        (
            "family",
            "link",
            "weights",
            "offset",
            "trials",
            "freq_weights",
            "exposure",
            "nb_alpha",
            "power",
        ),
    ),
    "ordinal": Kind("Ordinal", ("link", "weights", "offset")),
    "multinomial": Kind("Multinomial", ("weights",)),
    "cox": Kind("Cox", ("event", "entry", "strata", "ties", "weights", "freq_weights", "offset")),
    "gme": Kind("GME", ("error_support", "error_prior", "offset")),
    "estimates": Kind("Estimates", ("df",)),
}


def chosen_model(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """The model's class, and the keywords that the flags give its `from_formula`."""
    flags = dict.fromkeys(flag for kind in MODELS.values() for flag in kind.flags)
    given = {flag: value for flag in flags if (value := getattr(arguments, flag)) is not None}
    model, family = arguments.model, given.get("family", "").lower()
    # In other programs, these models are families.
    if family in MODELS and model in (None, family):
        model = given.pop("family").lower()
    model = model or ("cox" if arguments.formula.lstrip().startswith("Surv(") else "glm")
    for flag in given:
        if flag not in MODELS[model].flags:
            takers = " or ".join(name for name, kind in MODELS.items() if flag in kind.flags)
            raise ArgumentError(
                f"--{flag.replace('_', '-')} goes with --model {takers}, not with --model {model}."
            )
    if model == "glm":
        _build_family(given)
    return getattr(pyome, MODELS[model].name), given


def _build_family(given: dict[str, Any]) -> None:
    """Put a flag's number into the family that it belongs to."""
    from pyome.families import NegativeBinomial, Tweedie, family_name

    name = family_name(given.get("family", ""))
    if name == Tweedie.name and "power" not in given:
        raise ArgumentError("--family tweedie needs its power, such as --power 1.5.")
    for flag, family in (("nb_alpha", NegativeBinomial), ("power", Tweedie)):
        if flag in given:
            if name != family.name:
                raise ArgumentError(f"--{flag.replace('_', '-')} goes with --family {family.name}.")
            given["family"] = family(given.pop(flag))


def add_table_flags(parser: ArgumentParser, metavar: str | None = None) -> None:
    parser.add_argument(
        "file",
        metavar=metavar,
        help="CSV or other text, a workbook, Parquet, Feather, or a file of R, Stata, SPSS or SAS."
        " It may be compressed, or - for standard input. To fit, a folder of Parquet will do",
    )
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as cp1252")
    add("--sep", metavar="CHAR", help="separator: a character, tab or space")
    add("--decimal", metavar="MARK", help="decimal mark: . or ,")
    add(
        "--names",
        type=lambda text: as_texts(text.split(",")),
        metavar="A,B,C",
        help="column names for a file that has no header, separated by commas",
    )
    add("--header-line", type=int, metavar="N", help="line or row of the column names, from 1")
    add("--last-line", type=int, metavar="N", help="last line or row of the data")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number")
    add("--member", metavar="NAME", help="file in an archive, or data frame in an RData file")
    for flag, (metavar, text) in _REPEATABLE.items():
        add(f"--{flag}", action="append", default=[], metavar=metavar, help=f"{text} (repeatable)")
    add(
        "--max-unpacked",
        type=float,
        default=MAX_UNPACKED_MB,
        metavar="MB",
        help=f"limit on a compressed file's unpacked size (default {MAX_UNPACKED_MB})",
    )


def reading_options(namespace: Namespace) -> dict[str, Any]:
    """The flags that were given and that would hold for another file of the same kind.

    --last-line belongs to one file. --labels and --numbers show in the types of the fit's columns.
    """
    given = {flag: getattr(namespace, flag) for flag in (*_SINGLE, "missing")}
    return {flag: value for flag, value in given.items() if value and flag != "last_line"}


def read_from_flags(
    namespace: Namespace,
    formula: str | None = None,
    labels: Iterable[str] = (),
    *,
    keeps_empty_rows: bool = False,
    copied: Iterable[str] = (),
) -> "pd.DataFrame":
    """Read the file, needing only the columns that the formula or another flag mentions.

    `labels` adds to --labels, as a fitted model's factors must when it predicts.
    """
    given = vars(namespace)
    own = {flag: given[flag] for flag in (*_SINGLE, "max_unpacked")}
    own |= {flag: as_texts(given[flag]) for flag in _REPEATABLE}
    own["labels"] += tuple(name for name in labels if name not in own["numbers"])
    own |= {"keeps_empty_rows": keeps_empty_rows, "copied": tuple(copied)}
    if formula is None:
        return read_file(namespace.file, TableOptions(**own))
    groups = [name for flag in _GROUPING_FLAGS for name in as_texts(given.get(flag) or ())]
    groups += as_texts("".join(names) for names in _AS_LABELS.findall(formula))
    others = [v for key, v in given.items() if isinstance(v, str) and key not in ("file", *own)]
    uses = None if _EVERY_COLUMN.search(formula) else _mentioned_in([formula, *groups, *others])
    return read_file(namespace.file, TableOptions(**own, uses=uses, groups_by=groups.__contains__))


def _mentioned_in(texts: list[str]) -> Callable[[str], bool]:
    joined = unicodedata.normalize("NFC", "\n".join(texts))
    return lambda name: (
        name in joined and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", joined))
    )


def add_model_flags(parser: ArgumentParser) -> None:
    add_table_flags(parser)
    parser.add_argument("formula", help='such as "y ~ log(x) + group". It runs as Python code')
    add = parser.add_argument_group("the model").add_argument
    add("--model", type=str.lower, choices=MODELS, help="the kind of regression (default glm)")
    add(
        "--family",
        help="of a GLM: binomial (the default), gaussian, poisson, gamma, inverse_gaussian,"
        " negative_binomial, quasipoisson, quasibinomial or tweedie",
    )
    add("--nb-alpha", type=float, metavar="ALPHA", help="holds the negative binomial's alpha fixed")
    add("--power", type=float, help="of the mean in the Tweedie variance, such as 1.5")
    add("--link", help="identity, log, logit, probit, cloglog, inverse, inverse_squared or sqrt")
    add(
        "--weights",
        metavar="COLUMN",
        help="prior weights, or counts of an ordinal or multinomial row",
    )
    add("--freq-weights", metavar="COLUMN", help="how many identical rows a row stands for")
    add("--exposure", metavar="COLUMN", help="multiplies the mean, under the log link")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--trials", metavar="COLUMN", help="or a number; the response then counts successes")
    add(
        "--event",
        metavar="COLUMN",
        help='of a Cox model: 1 for the event and 0 for a censored time, or as in "status == 2"',
    )
    add("--df", type=float, help="of --model estimates: the degrees of freedom of their variances")
    add("--entry", metavar="COLUMN", help="of a Cox model: when the row starts to be at risk")
    add("--strata", action="append", metavar="COLUMN", help="of a Cox model (repeatable)")
    add("--ties", choices=["efron", "breslow"], help="of a Cox model (default efron)")
    add(
        "--error-support",
        type=float,
        nargs="+",
        metavar="V",
        help="of GME: its points, its two ends, or C for -C 0 C (default 3 standard deviations)",
    )
    add("--error-prior", type=float, nargs="+", metavar="U", help="a weight for each of those")
    add(
        "--no-check-rank",
        action="store_true",
        help="allow collinear columns, which equality constraints or a penalty must then settle",
    )
    add(
        "--constraint",
        action="append",
        metavar="TEXT",
        help='such as "a >= b" or "increasing(dose)" (repeatable)',
    )
    add = parser.add_argument_group("the entropy problem").add_argument
    methods = ["auto", "exact", "penalized", "firth", "median", "reml"]
    add("--method", default="auto", choices=methods)
    add(
        "--penalty",
        type=penalty,
        default=1.0,
        metavar="TAU",
        help="of a penalized fit: a number (default 1), or auto to choose it from the data",
    )
    add("--support", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for every parameter")
    add("--points", type=int, default=7, metavar="K", help="points in each support (default 7)")
    add("--prior", type=float, nargs="+", metavar="W", help="a weight for each of the K points")


def penalty(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"give a positive number or auto, not {text!r}") from None


def add_solver_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--solver", default="ipopt", metavar="NAME", help="one that `pyome solvers` lists")
    add(
        "--option",
        action="append",
        default=[],
        type=_option,
        metavar="NAME=VALUE",
        help="passed to the solver (repeatable)",
    )
    add("--start", default="auto", choices=["auto", "uniform"])
    add("--no-assist", dest="assist", action="store_false", help=NO_ASSIST)


def _model_data(arguments: Namespace) -> Any:
    """The table of the file, or a Dask DataFrame if there are many files."""
    if not names_many_files(arguments.file):
        return read_from_flags(arguments, arguments.formula)
    if given := [flag for flag in (*_SINGLE, *_REPEATABLE) if getattr(arguments, flag)]:
        raise ArgumentError(
            f"--{given[0].replace('_', '-')} is for one file. In a folder or a pattern of Parquet"
            " files, each column is read as the type that it has."
        )
    return open_parquet(arguments.file)


def build_model(arguments: Namespace) -> "Model":
    kind, given = chosen_model(arguments)
    if kind.__name__ == "Estimates":
        return kind(*_estimates_and_covariance(arguments), **given)
    with working("Reading the file"):
        data, trials = _model_data(arguments), given.get("trials")
    if trials is not None and trials not in data.columns and trials.isdecimal():
        given["trials"] = int(trials)
    if arguments.no_check_rank:
        given["check_rank"] = False
    formula = arguments.formula
    if cluster := getattr(arguments, "cluster", None):
        from pyome.data.formula.parse import leaving_out

        formula = leaving_out(formula, cluster)
    return kind.from_formula(formula, data, **given)


def _estimates_and_covariance(arguments: Namespace) -> tuple["pd.Series", "pd.DataFrame"]:
    """Read a file that has a row for each parameter, with its name in the first column.

    The formula is "estimate ~ se" for independent estimates with standard errors. It is "estimate"
    alone if the covariance matrix has a column under each parameter's name.
    """
    import numpy as np
    import pandas as pd

    table = read_from_flags(arguments)
    table = table.set_index(table.iloc[:, 0].astype(str).rename(None))
    estimate, _, error = (part.strip(" `") for part in arguments.formula.partition("~"))
    for name in (estimate, *([error] if error else table.index)):
        if name not in table or table[name].dtype.kind not in "iuf":
            raise DataError(
                f"The file has no column of numbers named {name!r}. With --model estimates, its"
                ' first column names the parameters. Write "estimate ~ se" for the columns of'
                ' independent estimates and their standard errors, or "estimate" alone if the'
                " covariance matrix has a column for each parameter."
            )
    if not error:
        return table[estimate], table[list(table.index)]
    if not (table[error] > 0).all():
        raise DataError(f"Every standard error in the column {error!r} must be above 0.")
    variances = np.diag(table[error].to_numpy(float) ** 2)
    return table[estimate], pd.DataFrame(variances, table.index, table.index)


def formulation_arguments(arguments: Namespace) -> dict[str, Any]:
    """Keywords for `fit`, `compile` and `compare_solvers`."""
    from pyome.formulation.supports import MAX_POINTS

    support, points, prior = arguments.support, arguments.points, arguments.prior
    if support and not -math.inf < support[0] < support[1] < math.inf:
        raise ArgumentError("--support takes a finite low end, and then a higher one.")
    if not 2 <= points <= MAX_POINTS:
        raise ArgumentError(f"--points must be from 2 to {MAX_POINTS}.")
    if prior and (len(prior) != points or not all(0 < weight < math.inf for weight in prior)):
        raise ArgumentError(f"--prior takes a positive weight for each of the {points} points.")
    names = ("support", "points", "prior", "method", "penalty")
    return {name: getattr(arguments, name) for name in names} | {
        "constraints": arguments.constraint
    }


def solver_arguments(arguments: Namespace) -> dict[str, Any]:
    chosen = {name: getattr(arguments, name) for name in ("solver", "start", "assist")}
    return chosen | {"options": dict(arguments.option)}


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"write it as NAME=VALUE, not {text!r}")
    for number in (int, float):
        with suppress(ValueError):
            return name, number(value)
    return name, {"True": True, "False": False}.get(value, value)


def written_out(words: Sequence[str]) -> list[str]:
    """The command line with `SHORT_FLAGS` in full. Words after `--` are never flags."""
    command = next((word for word in words if not word.startswith("-")), "")
    in_full = SHORT_FLAGS.get(command, {})
    end = words.index("--") if "--" in words else len(words)
    split = (word.partition("=") for word in words[:end])
    return [in_full.get(flag, flag) + sign + value for flag, sign, value in split] + [*words[end:]]


def check_output(flag: str, path: str | None, *inputs: str) -> None:
    """Refuse a path that is a folder, lies in no folder, or is one of the command's `inputs`."""
    if path is None:
        return
    target = Path(path).expanduser()
    if path == "-" or target.is_dir():
        raise ArgumentError(f"{flag} takes the name of a file, and {path!r} is none.")
    if not target.parent.is_dir():
        raise ArgumentError(f"There is no folder {target.parent} for {flag}.")
    for source in (Path(each).expanduser() for each in inputs):
        if target.is_file() and source.exists() and target.samefile(source):
            raise ArgumentError(f"{flag} would write over {source}, which is being read.")
