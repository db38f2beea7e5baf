"""Shortened flags that release 0.1.0 took, and that newer flags would make ambiguous."""

from collections.abc import Sequence

_SHARED = {
    "--e": "--encoding",
    "--f": "--family",
    "--me": "--method",
    "--po": "--points",
    "--st": "--start",
}
SHORT_FLAGS = {
    "fit": _SHARED | {"--l": "--link", "--se": "--sep", "--w": "--weights"},
    "explain": _SHARED | {"--la": "--latex", "--t": "--trials"},
    "compare": _SHARED | {"--l": "--link", "--n": "--nl", "--ti": "--time-limit"},
}


def written_out(words: Sequence[str]) -> list[str]:
    """The command line with those flags in full. Words after `--` are never flags."""
    command = next((word for word in words if not word.startswith("-")), "")
    in_full = SHORT_FLAGS.get(command, {})
    end = words.index("--") if "--" in words else len(words)
    split = (word.partition("=") for word in words[:end])
    return [in_full.get(flag, flag) + sign + value for flag, sign, value in split] + [*words[end:]]
