"""`pyome fit`."""

import json
import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pyome._writing import write_figure
from pyome.cli import flags as model_flags
from pyome.cli.flags import build_model, check_output, reading_options
from pyome.errors import ArgumentError
from pyome.likelihoods.capabilities import Reporting

# What `pyome fit` can add to a summary: effects and their picture, and tests between models.

if TYPE_CHECKING:
    from pyome.fit import Fit
    from pyome.models.base import Model

#: A picture's dots per inch.
RESOLUTION = 150


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("effects").add_argument
    add("--effects", metavar="COLUMN", help="add the fitted mean at each level, or on a grid")
    add("--by", metavar="COLUMN", help="split the effects by a second column")
    add("--plot", metavar="FILE", help="draw the effects, as .png, .svg or .pdf")
    add = parser.add_argument_group("other hypotheses").add_argument
    add(
        "--goric",
        action="append",
        type=_hypothesis,
        metavar="'NAME: TEXT'",
        help='rank constraints, such as "rising: increasing(dose)" (repeatable)',
    )
    add("--wald-test", action="append", metavar="TEXT", help='of equalities, such as "a == b"')
    add("--lr-test", metavar="FORMULA", help="a likelihood-ratio test against this nested model")


def _hypothesis(text: str) -> tuple[str, str]:
    # A colon with no space after it may belong to an interaction's name.
    name, colon, constraints = text.partition(": ")
    return (name.strip(), constraints) if colon and "[" not in name else (text, text)


def check_flags(arguments: Namespace) -> None:
    """Fail before the fit, and not after it."""
    if arguments.effects is None and (arguments.by is not None or arguments.plot is not None):
        raise ArgumentError("--plot and --by go with --effects COLUMN, which says what to show.")
    if arguments.plot is not None:
        from pyome.studies.comparison_plots import check_destination

        check_destination(arguments.plot)
    names = [name for name, _ in arguments.goric or ()]
    if len(set(names)) < len(names):
        raise ArgumentError("Give each --goric a name of its own.")


def find_extras(
    model: "Model",
    fit: "Fit",
    settings: dict[str, Any],
    arguments: Namespace,
) -> dict[str, Any]:
    """What the flags ask for, by its key in the JSON. `settings` are the arguments of `fit`."""
    found: dict[str, Any] = {}
    free = {name: value for name, value in settings.items() if name != "constraints"}
    if arguments.effects is not None:
        found["effects"] = fit.effects(arguments.effects, **_effect_options(arguments))
    if arguments.goric:
        # Only a design that its constraints identify needs them in every hypothesis.
        common = settings["constraints"] if arguments.no_check_rank else None
        found["goric"] = model.compare_constraints(
            dict(arguments.goric), seed=arguments.seed, constraints=common, **free
        )
    if arguments.wald_test:
        found["t_test"] = fit.t_test(arguments.wald_test).summary_frame()
        found["wald_test"] = fit.wald_test(arguments.wald_test)
    if arguments.lr_test is not None:
        other = build_model(Namespace(**vars(arguments) | {"formula": arguments.lr_test}))
        found["lr_test"] = fit.compare_lr_test(other.fit(**free))
    if arguments.plot is not None:
        _write_plot(fit, arguments)
    return found


def _effect_options(arguments: Namespace) -> dict[str, Any]:
    profiled = arguments.profile or arguments.interval == "profile"
    return {"by": arguments.by, "method": "profile" if profiled else "constrained"}


def _write_plot(fit: "Fit", arguments: Namespace) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # A file needs no screen.
    figure = fit.plot_effect(arguments.effects, **_effect_options(arguments)).figure
    write_figure(figure, arguments.plot, dpi=RESOLUTION)
    pyplot.close(figure)


def as_text(extra: Any) -> str:
    from pyome._document import Table, number

    if not hasattr(extra, "index"):
        return str(extra)
    index = extra.index.to_frame()
    rows = [
        [*(number(key) if isinstance(key, float) else str(key) for key in keys), *map(number, row)]
        for keys, row in zip(index.itertuples(index=False), extra.to_numpy(), strict=True)
    ]
    return Table([*index.columns, *extra.columns], rows, index.shape[1]).text()


def as_json(fit: "Fit", interval: str | None, found: dict[str, Any]) -> str:
    """The fit's JSON, with one more key for each of `found`."""
    from pyome.reporting.export import strict_json, to_json

    record = json.loads(to_json(fit, interval))
    for key, extra in found.items():
        if isinstance(extra, dict):
            record[key] = extra
        elif hasattr(extra, "index"):
            labels = extra.index.to_frame().to_dict("records")
            rows = zip(labels, extra.to_dict("records"), strict=True)
            record[key] = [{"at": label, **values} for label, values in rows]
        else:
            names = ("statistic", "distribution", "df_num", "df_denom", "pvalue")
            record[key] = {name: getattr(extra, name) for name in names}
    return strict_json(record)


# `pyome fit`.

if TYPE_CHECKING:
    from pyome.fit import Fit


def add_parser(subparsers: Any) -> ArgumentParser:
    parser: ArgumentParser = subparsers.add_parser(
        "fit", help="fit a regression to a file", description="Fit a regression to a file."
    )
    model_flags.add_model_flags(parser)
    model_flags.add_solver_flags(parser)
    add = parser.add_argument_group("the report").add_argument
    add("--cov-type", choices=["nonrobust", "HC0", "HC1", "HC3", "cluster"], help="standard errors")
    add("--cluster", metavar="COLUMN", help="cluster-robust standard errors, by this column")
    add(
        "--interval",
        choices=["wald", "profile", "constrained"],
        help="by default constrained if an inequality binds, and otherwise wald",
    )
    add("--profile", action="store_true", help="short for --interval profile")
    add("--ratios", action="store_true", help="add odds or rate ratios")
    add("--test-constraints", action="store_true", help="add likelihood-ratio tests of them")
    add("--bootstrap", type=int, metavar="N", help="the same tests, from N simulated data sets")
    add("--seed", type=int, default=0, help="for whatever is simulated (default 0)")
    add("--json", action="store_true", help="print the fit as one JSON object")
    add("--table", choices=["csv", "markdown", "latex"], help="print only the coefficient table")
    add("--save", metavar="FILE", help="write the fit, for `pyome predict` and pyome.load")
    add_flags(parser)
    return parser


def run(arguments: Namespace) -> None:
    clustered = arguments.cluster is not None
    cov_type = arguments.cov_type or ("cluster" if clustered else "nonrobust")
    if clustered != (cov_type == "cluster"):
        raise ArgumentError("--cluster COLUMN goes with --cov-type cluster, and with no other.")
    if arguments.profile and arguments.interval not in (None, "profile"):
        raise ArgumentError(f"--profile does not go with --interval {arguments.interval}.")
    interval = "profile" if arguments.profile else arguments.interval
    if arguments.bootstrap == 0:
        raise ArgumentError("--bootstrap takes the number of data sets: at least 19, and best 999.")
    arguments.test_constraints |= arguments.bootstrap is not None
    if arguments.json and (interval == "profile" or arguments.ratios or arguments.test_constraints):
        raise ArgumentError(
            "--profile, --ratios and --test-constraints do not go with --json."
            " Nor do --interval profile and --bootstrap."
        )
    _check_table(arguments)
    check_output("--save", arguments.save, arguments.file)
    check_flags(arguments)
    model = model_flags.build_model(arguments)
    settings = {
        **model_flags.formulation_arguments(arguments),
        **model_flags.solver_arguments(arguments),
        "cov_type": cov_type,
        "cov_kwds": {"groups": arguments.cluster} if clustered else None,
    }
    fit = model.fit(**settings)
    if arguments.save is not None:
        fit._reading_options = reading_options(arguments)
        fit.save(arguments.save)
    if arguments.table is not None:
        _print_table(fit, interval, arguments)
        return
    extras = find_extras(model, fit, settings, arguments)
    if not arguments.json:
        print(_report(fit, interval, arguments), *map(as_text, extras.values()), sep="\n\n")
        return
    if interval == "constrained":
        extras["constrained_conf_int"] = fit.conf_int(method=interval).to_dict("index")
    print(as_json(fit, interval, extras))


def _check_table(arguments: Namespace) -> None:
    others = ("json", "bootstrap", "test_constraints", "effects", "goric", "wald_test", "lr_test")
    for flag in others if arguments.table else ():
        if getattr(arguments, flag):
            raise ArgumentError(
                "--table prints the coefficients alone, so it does not go with"
                f" --{flag.replace('_', '-')}."
            )


def _print_table(fit: "Fit", interval: str | None, arguments: Namespace) -> None:
    """The summary's notes, such as on dropped rows, go to standard error."""
    from pyome._document import printable
    from pyome.reporting.summary import notes

    write = getattr(fit, f"to_{arguments.table}")
    sys.stdout.write(write(interval=interval, ratios=arguments.ratios))
    for note in notes(fit, interval):
        print(f"pyome: note: {printable(note)}", file=sys.stderr)


def _report(fit: "Fit", interval: str | None, arguments: Namespace) -> str:
    from pyome._document import Table

    parts = [str(fit.summary(interval=interval))]
    if arguments.ratios and not Reporting.of(fit._likelihood).shows_ratios:
        parts.append(Table.of(fit.ratios(method=interval)).text())
    if arguments.test_constraints:
        tests = fit.test_constraints(seed=arguments.seed, bootstrap=arguments.bootstrap or 0)
        parts.append(str(tests))
    return "\n\n".join(parts)
