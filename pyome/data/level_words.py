"""Rank labels that are words: the common English scales, months, weekdays and letters.

Labels come in lower case. A reading is a sort key for each label, and whether it is beyond doubt.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from string import ascii_lowercase
from typing import Any

#: What comes before every dose or amount.
NOTHING = (
    *("none", "no", "nil", "zero", "never", "absent", "placebo", "control", "ctrl", "vehicle"),
    *("sham", "untreated", "unexposed", "baseline"),
)

# In a scale, "<" parts the steps, and "|" parts the names of one step.
_AMOUNTS = (
    "lowest < very low|vlow < low|lo < lower middle|low medium|medium low"
    " < medium|med|mid|middle|moderate|mod|intermediate|average"
    " < upper middle|medium high < high|hi < very high|vhigh < highest",
    "tiny < very small|extra small|x small < small < medium|med|mid < large|big"
    " < very large|extra large|x large < huge",
    "minimal|trace < very mild < mild|slight < moderate|mod < moderately severe < severe|marked"
    " < very severe < extreme|critical|profound|life threatening < fatal",
    "very light < light < medium|moderate < heavy|vigorous < very heavy",
    "very weak < weak < medium|moderate < strong < very strong",
    "very short < short < medium < long|tall < very long|very tall",
    "few|little|a little < some < many|much|a lot < all",
    "treated|treatment|drug|active|intervention|exposed",
)
_OTHER_SCALES = (
    "very low < low < normal < high < very high",
    "lower < middle < upper",
    "below average < average < above average",
    "normal < mild < moderate < severe < very severe",
    "underweight < normal|normal weight|healthy weight < overweight < obese",
    "never < almost never|very rarely < rarely|seldom < occasionally < sometimes"
    " < often|frequently < very often|very frequently < usually|most of the time"
    " < almost always < always",
    "never < yearly|annually < quarterly < monthly < fortnightly < weekly < daily < hourly",
    "not at all < slightly|a little|a little bit < somewhat < moderately < quite a bit"
    " < very|very much|a lot < extremely",
    "very poor|very bad|terrible < poor|bad < fair|average|ok < good < very good < excellent",
    "much worse < worse < same|the same|unchanged|no change < better|improved < much better",
    "never < former|ex|past < current",
    "early < mid|middle < late",
    "young < middle|middle aged < old",
    "before|pre < during < after|post",
    "no < yes",
    "n < y",
    "false < true",
    "absent < present",
)
_OPPOSITES = (
    ("disagree", "agree"),
    ("dissatisfied", "satisfied"),
    ("unsatisfied", "satisfied"),
    ("unlikely", "likely"),
    ("unimportant", "important"),
    ("unhappy", "happy"),
    ("negative", "positive"),
)
# Two of these could stand for anything: M and S are also married and single.
_INITIALS = ("xxs < xs < s < m < l < xl < xxl < xxxl", "vl < l < m < h < vh")
MONTHS = (
    "january|jan < february|feb < march|mar < april|apr < may < june|jun < july|jul < august|aug"
    " < september|sep|sept < october|oct < november|nov < december|dec"
)
_WEEKDAYS = (
    "monday|mon < tuesday|tue|tues < wednesday|wed < thursday|thu|thur|thurs < friday|fri"
    " < saturday|sat < sunday|sun"
)


def worded_readings(labels: Sequence[str]) -> Iterator[tuple[list[Any], bool]]:
    words = [" ".join(re.split(r"[-.,\s]+", label)).strip() for label in labels]
    scales = [f"{'|'.join(NOTHING)} < {scale}" for scale in _AMOUNTS]
    scales += [*_OTHER_SCALES, *(_two_sided(*pair) for pair in _OPPOSITES)]
    for names in (words, _without_shared_words(words)):
        for scale in (*scales, *(_INITIALS if len(names) > 2 else ())):
            yield from ((ranks, True) for ranks in _on_scale(names, scale))
        for scale, length in ((MONTHS, 12), (_WEEKDAYS, 7)):
            yield from ((ranks, not _may_wrap(ranks, length)) for ranks in _on_scale(names, scale))
        # Only a run from A: other letters are likely to be initials.
        if sorted(names) == list(ascii_lowercase[: len(names)]):
            yield names, True


def _on_scale(names: Sequence[str], scale: str) -> Iterator[list[int]]:
    """The names' ranks, if every one is on the scale."""
    ranks = {name: k for k, step in enumerate(scale.split(" < ")) for name in step.split("|")}
    if all(name in ranks for name in names):
        yield [ranks[name] for name in names]


def _two_sided(against: str, towards: str) -> str:
    degrees = ("slightly ", "somewhat ", "", "very ", "strongly ", "extremely ", "completely ")
    middle = f"neutral|undecided|neither|neither {towards} nor {against}"
    middle += f"|neither {against} nor {towards}"
    below = [degree + against for degree in reversed(degrees)]
    return " < ".join([*below, middle, *(degree + towards for degree in degrees)])


def _without_shared_words(labels: Sequence[str]) -> list[str]:
    """Turn "low dose" and "high dose" into "low" and "high", and leave any "placebo"."""
    split = [label.split() for label in labels if label not in NOTHING]
    if len(split) < 2:
        return list(labels)
    before, after = _shared_start(split), _shared_start([words[::-1] for words in split])
    # A shared "not" turns a scale around.
    if {"not", "non", "no", "less", "least"} & {*before, *after}:
        return list(labels)
    cores = (" ".join(words[len(before) : len(words) - len(after)]) for words in split)
    return [label if label in NOTHING else next(cores) for label in labels]


def _shared_start(split: list[list[str]]) -> list[str]:
    alike = takewhile(lambda words: len(set(words)) == 1, zip(*split, strict=False))
    return [words[0] for words in alike]


def _may_wrap(ranks: list[int], length: int) -> bool:
    """Whether they lie closer together across the turn of the year or week, as Dec and Jan do."""
    gaps = [later - earlier for earlier, later in pairwise(sorted(ranks))]
    return max(gaps, default=0) > length - sum(gaps)
