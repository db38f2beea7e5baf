"""Which parameters a plot or an explanation shows."""

from collections.abc import Iterable, Sequence

from pyome.errors import ArgumentError, did_you_mean


def positions(known: Sequence[str], names: Iterable[str] | None) -> list[int]:
    """Where each of `names` is among the parameters. None stands for all of them."""
    if names is None:
        return list(range(len(known)))
    wanted = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not wanted:
        raise ArgumentError(f"names is empty. Give at least one, such as [{known[0]!r}].")
    for name in wanted:
        if name not in known:
            raise ArgumentError(
                f"{name!r} is not a parameter."
                + (did_you_mean(str(name), known) or f" They are: {', '.join(known[:20])}.")
            )
    return [known.index(name) for name in dict.fromkeys(wanted)]


def panels(known: Sequence[str], names: Iterable[str] | None, most: int) -> list[int]:
    """The same for a plot that has room for `most` parameters, unless they are named."""
    if names is None and len(known) > most:
        raise ArgumentError(
            f"The fit has {len(known)} parameters, and this plot has room for {most}."
            f" Choose some, such as names={list(known[:2])!r}."
        )
    return positions(known, names)
