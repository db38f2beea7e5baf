"""What `pyome fit` can add to a summary: effects and their picture, and tests between models."""

import json
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from pyome._writing import write_figure
from pyome.cli.model_flags import build_model
from pyome.errors import ArgumentError

if TYPE_CHECKING:
    from pyome.fit import Fit
    from pyome.models.model import Model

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


def extras(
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
    from pyome._report import Table, number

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
    from pyome.reporting.json_record import strict_json, to_json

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
