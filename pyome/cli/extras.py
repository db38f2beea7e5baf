"""The flags of `pyome fit` that print one more result below the summary, or add it to the JSON.

To add one, write a function of a `Job` and of the flag's value, and put `@extra` above it::

    @extra("--edges", "edges", action="store_true", help="list the means on an edge")
    def _edges(job: Job, _: bool) -> Any:
        return job.fit.edges

It may return a DataFrame, a Series or a test, which `as_text` and `as_record` then write. A flag
that only qualifies another, as --by does, goes into `QUALIFIERS`. List every new flag in
docs/command-line.md. If it makes a released abbreviation ambiguous, see `flags.SHORT_FLAGS`.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from pyome._writing import write_figure
from pyome.cli.flags import build_model, read_from_flags
from pyome.errors import ArgumentError

if TYPE_CHECKING:
    from pyome.fit import Fit
    from pyome.models.base import Model

#: A picture's dots per inch.
RESOLUTION = 150
#: Each flag that qualifies another: the flags that it can go with, and its own metavar and help.
QUALIFIERS = {
    "--only": ("--test-constraints", "TEXT", "test these constraints, and assume the others"),
    "--by": ("--effects", "COLUMN", "split the effects by a second column"),
    "--plot": ("--effects", "FILE", "draw the effects, as .png, .svg or .pdf"),
    "--at-exposure": (
        "--effects or --compare-levels or --dose-at",
        "N",
        "give every row this exposure; 1 gives rates",
    ),
    "--control": ("--compare-levels", "LEVEL", "compare with this level, not the one before"),
    "--scale": ("--compare-levels", "SCALE", "difference (the default) or ratio"),
    "--mean": ("--dose-at", "M", "the mean to reach, such as 0.5 for an ED50"),
    "--extra-risk": ("--dose-at", "R", "or the extra risk to reach, such as 0.1"),
    "--where": ("--dose-at", "COLUMN=VALUE,...", "hold other columns at these values"),
    "--alpha": ("--compare-levels or --dose-at", "A", "of these two alone (default 0.05)"),
}
#: The members of a test that the JSON holds.
TEST_KEYS = ("statistic", "distribution", "df_num", "df_denom", "pvalue")


class Job(NamedTuple):
    """A fit, with what it was made from."""

    fit: "Fit"
    model: "Model"
    arguments: Namespace
    #: The keywords of `model.fit`, without the constraints.
    settings: dict[str, Any]


class Extra(NamedTuple):
    """A result that a flag asks for."""

    flag: str
    #: Its key in the JSON.
    key: str
    compute: Callable[[Job, Any], Any]
    #: The keywords of `add_argument`. There are none if another extra declares the same flag.
    declaration: dict[str, Any]


#: In the order in which they are printed.
EXTRAS: list[Extra] = []


def extra(flag: str, key: str, **declaration: Any) -> Callable[[Any], Any]:
    """A decorator that adds a function to `EXTRAS`."""
    return lambda compute: EXTRAS.append(Extra(flag, key, compute, declaration))


@extra("--test-constraints", "constraint_tests", action="store_true", help="test the constraints")
def _constraint_tests(job: Job, _: bool) -> Any:
    seed, bootstrap = job.arguments.seed, job.arguments.bootstrap or 0
    return job.fit.test_constraints(only=job.arguments.only, seed=seed, bootstrap=bootstrap)


@extra("--test-terms", "terms", action="store_true", help="test each term as a whole")
def _terms(job: Job, _: bool) -> Any:
    return job.fit.test_terms(seed=job.arguments.seed)


@extra("--relativities", "relativities", action="store_true", help="each level's ratio to the base")
def _relativities(job: Job, _: bool) -> Any:
    return job.fit.relativities(method=job.arguments.interval)


@extra("--score", "held_out", metavar="FILE", help="the mean deviance of this file's rows")
def _score(job: Job, file: str) -> Any:
    import pandas as pd

    from pyome.data.reference_grid import needed_columns

    types = needed_columns(job.fit._likelihood.design)
    factors = [name for name, dtype in types.items() if isinstance(dtype, pd.CategoricalDtype)]
    flags = Namespace(**vars(job.arguments) | {"file": file})
    data = read_from_flags(flags, job.arguments.formula, factors)
    return pd.Series({"score": job.fit.score(data)}, name="held out")


@extra("--effects", "effects", metavar="COLUMN", help="the fitted mean at each level, or on a grid")
def _effects(job: Job, column: str) -> Any:
    method = "profile" if job.arguments.interval == "profile" else "constrained"
    options: dict[str, Any] = {"by": job.arguments.by, "method": method}
    options["exposure"] = _number(job, "--at-exposure")
    if job.arguments.plot is not None:
        _draw(lambda: job.fit.plot_effect(column, **options).figure, job.arguments.plot)
    return job.fit.effects(column, **options)


def _draw(plot: Callable[[], Any], path: str) -> None:
    """Write the figure that `plot` makes."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # A file needs no screen.
    write_figure(figure := plot(), path, dpi=RESOLUTION)
    pyplot.close(figure)


def _dose_options(job: Job) -> dict[str, Any]:
    alpha = _number(job, "--alpha")
    return {"alpha": 0.05 if alpha is None else alpha, "exposure": _number(job, "--at-exposure")}


@extra("--compare-levels", "levels", metavar="COLUMN", help="simultaneous comparisons of levels")
def _levels(job: Job, column: str) -> Any:
    control, scale = job.arguments.control, job.arguments.scale or "difference"
    return job.fit.compare_levels(column, control=control, scale=scale, **_dose_options(job))


@extra("--dose-at", "dose", metavar="COLUMN", help="the dose of a --mean or an --extra-risk")
def _dose(job: Job, column: str) -> Any:
    mean, risk = _number(job, "--mean"), _number(job, "--extra-risk")
    pairs = [each.partition("=") for each in (job.arguments.where or "").split(",") if each]
    where = {name.strip(): value.strip() for name, _, value in pairs}
    return job.fit.dose_at(column, mean=mean, extra_risk=risk, where=where, **_dose_options(job))


def _number(job: Job, flag: str) -> float | None:
    """The value of a qualifier that is a number, or None if it was not given."""
    text = _given(job.arguments, flag)
    try:
        return None if text is None else float(text)
    except ValueError:
        raise ArgumentError(f"{flag} takes a number, not {text!r}.") from None


def _hypothesis(text: str) -> tuple[str, str]:
    """The name and the constraints. A colon with no space after it belongs to an interaction."""
    name, colon, constraints = text.partition(": ")
    return (name.strip(), constraints) if colon and "[" not in name else (text, text)


@extra(
    "--goric",
    "goric",
    action="append",
    type=_hypothesis,
    metavar="'NAME: TEXT'",
    help='rank constraints, such as "rising: increasing(dose)" (repeatable)',
)
def _goric(job: Job, hypotheses: list[tuple[str, str]]) -> Any:
    return _ranked(job, hypotheses)


@extra(
    "--complement",
    "complement",
    type=_hypothesis,
    metavar="'NAME: TEXT'",
    help="set these constraints against their complement",
)
def _complement(job: Job, hypothesis: tuple[str, str]) -> Any:
    return _ranked(job, [hypothesis], complement=True)


def _ranked(job: Job, hypotheses: list[tuple[str, str]], complement: bool = False) -> Any:
    # Only a design that its constraints identify needs them in every hypothesis.
    common = job.arguments.constraint if job.arguments.no_check_rank else None
    return job.model.compare_constraints(
        dict(hypotheses),
        constraints=common,
        complement=complement,
        seed=job.arguments.seed,
        **job.settings,
    )


@extra("--wald-test", "t_test", action="append", metavar="TEXT", help='such as "a == b"')
def _each_equality(job: Job, equalities: list[str]) -> Any:
    return job.fit.t_test(equalities).summary_frame()


@extra("--wald-test", "wald_test")
def _all_equalities(job: Job, equalities: list[str]) -> Any:
    return job.fit.wald_test(equalities)


@extra("--lr-test", "lr_test", metavar="FORMULA", help="a likelihood-ratio test of a nested model")
def _nested_model(job: Job, formula: str) -> Any:
    other = build_model(Namespace(**vars(job.arguments) | {"formula": formula}))
    return job.fit.compare_lr_test(other.fit(**job.settings))


@extra(
    "--test-proportional-hazards",
    "proportional_hazards",
    nargs="?",
    const="km",
    choices=["km", "rank", "identity", "log"],
    help="of a Cox model, against this transform of time (default km)",
)
def _proportional_hazards(job: Job, transform: str) -> Any:
    return job.fit.test_proportional_hazards(transform)


@extra("--residuals", "residuals", metavar="KIND", help="such as deviance or schoenfeld")
def _residuals(job: Job, kind: str) -> Any:
    found = job.fit.residuals(kind)
    return found.to_frame() if found.ndim == 1 else found


@extra("--diagnostics", "diagnostics", action="store_true", help="each row's influence")
def _diagnostics(job: Job, _: bool) -> Any:
    return job.fit.diagnostics(seed=job.arguments.seed)


@extra("--plot-diagnostics", "diagnostics_plot", metavar="FILE", help="draw the residuals")
def _diagnostics_plot(job: Job, path: str) -> None:
    _draw(lambda: job.fit.plot_diagnostics(seed=job.arguments.seed), path)


def add_flags(parser: ArgumentParser) -> None:
    """Declare the flag of each extra, and of each qualifier."""
    add = parser.add_argument_group("more results").add_argument
    for each in EXTRAS:
        if each.declaration:
            add(each.flag, **each.declaration)
    for flag, (_, metavar, text) in QUALIFIERS.items():
        add(flag, metavar=metavar, help=text)


def _given(arguments: Namespace, flag: str) -> Any:
    """The flag's value, or None if it was not given."""
    value = getattr(arguments, flag.removeprefix("--").replace("-", "_"))
    return None if value is False else value


def requested(arguments: Namespace) -> list[Extra]:
    """The extras that were asked for. Their flags are checked now, before the fit."""
    for flag, (needed, *_) in QUALIFIERS.items():
        is_alone = all(_given(arguments, other) is None for other in needed.split(" or "))
        if _given(arguments, flag) is not None and is_alone:
            raise ArgumentError(f"{flag} has to go with {needed}, which says what to show.")
    for path in {arguments.plot, arguments.plot_diagnostics} - {None}:
        from pyome.studies.comparison_plots import check_destination

        check_destination(path)
    if len(dict(arguments.goric or ())) < len(arguments.goric or ()):
        raise ArgumentError("Give each --goric a name of its own.")
    return [each for each in EXTRAS if _given(arguments, each.flag) is not None]


def results(job: Job, extras: list[Extra]) -> dict[str, Any]:
    """The result of each extra, by its key. One that only writes a file has none."""
    found = {each.key: each.compute(job, _given(job.arguments, each.flag)) for each in extras}
    return {key: result for key, result in found.items() if result is not None}


def as_text(result: Any) -> str:
    """A DataFrame as a table, a Series as a table of one row, and a test as it prints."""
    import pandas as pd

    from pyome._document import Table, printable

    if isinstance(result, pd.Series):
        result = pd.DataFrame([result.to_dict()], index=[result.name or ""])
    if not isinstance(result, pd.DataFrame):
        return str(result)
    return "\n".join([Table.of(result).text(), *map(printable, result.attrs.get("notes", ()))])


def as_record(result: Any) -> Any:
    """For the JSON. A DataFrame is a list of its rows, each with its labels under "at"."""
    import pandas as pd

    if isinstance(result, pd.DataFrame):
        labels = result.index.to_frame().to_dict("records")
        rows = zip(labels, result.to_dict("records"), strict=True)
        return [{"at": label, **values} for label, values in rows]
    if isinstance(result, pd.Series):
        return result.to_dict()
    return {name: getattr(result, name) for name in TEST_KEYS}
