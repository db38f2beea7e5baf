"""Find the model's names in constraint text, and explain a name that is not one of them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from pyome.errors import did_you_mean

if TYPE_CHECKING:
    from pyome.data.design import Factor

ORDERINGS = {"increasing": ">=", "decreasing": "<="}
NONLINEAR = (
    "A constraint given as text must be linear in the parameters. For a nonlinear one, call"
    " m = model.compile(), add a Pyomo constraint on m.theta, and call pyome.solve(m)."
)
_OPERATORS_ONLY = re.compile(r"[-−+*/^()<>=≥≤≠!,;`\s]*")
_LONGEST_QUOTED = 200
_MOST_LISTED = 12


def continues_name(character: str) -> bool:
    """Whether a name followed by this character is only the start of a longer name."""
    return character.isalnum() or character in "_.:[(" or unicodedata.combining(character) > 0


class Spellings:
    """Each name as it is printed and in backticks, for longest-match lookup."""

    def __init__(self, names: Sequence[str]) -> None:
        self.position = {f"`{name}`": index for index, name in enumerate(names)}
        self.position |= {name: index for index, name in enumerate(names) if _stands_bare(name)}
        lengths = defaultdict(set)
        for spelling in self.position:
            lengths[spelling[0]].add(len(spelling))
        self._lengths = {first: sorted(found, reverse=True) for first, found in lengths.items()}

    def longest_at(self, text: str, start: int) -> str:
        """The longest spelling that starts here and ends at a word boundary, or ""."""
        for length in self._lengths.get(text[start : start + 1], ()):
            end = start + length
            ends_word = end == len(text) or (end < len(text) and not continues_name(text[end]))
            if ends_word and text[start:end] in self.position:
                return text[start:end]
        return ""


class Vocabulary:
    """The parameters and factors that a constraint can name."""

    def __init__(self, names: Sequence[str], factors: Mapping[str, "Factor"]) -> None:
        # Names that differ only in how an accent is encoded have to be compared as they are.
        self._composes = all(
            len({unicodedata.normalize("NFC", name) for name in group}) == len(set(group))
            for group in (names, factors)
        )
        self.names = [self.normalize(name) for name in names]
        self.factors = {self.normalize(name): factor for name, factor in factors.items()}
        #: The factors' own names, and the columns that stand for C(column, ...).
        self.terms = {name: name for name in self.factors}
        for name, factor in self.factors.items():
            if factor.column and sum(f.column == factor.column for f in factors.values()) == 1:
                self.terms.setdefault(self.normalize(factor.column), name)
        self.name_spellings = Spellings(self.names)
        self.factor_spellings = Spellings(list(self.terms))

    def normalize(self, text: str) -> str:
        return unicodedata.normalize("NFC", text) if self._composes else text

    def number(self, value: float) -> str:
        """The shortest spelling of a number ≥ 0 that is not also a parameter's name."""
        text = repr(float(value)).removesuffix(".0")
        while text in self.name_spellings.position:
            text = "0" + text if "." in text or "e" in text else text + ".0"
        return text

    def why_not_a_parameter(self, text: str, start: int) -> str:
        word = _word_at(text, start)
        if problem := self._misused_factor(text, start):
            return problem
        if word.casefold() in ("inf", "infinity", "nan", "∞"):
            return f"{word!r} is not a finite number. Leave out a bound that does not apply."
        unknown = f"{word!r} is not a parameter of this model."
        nearest = did_you_mean(word, self.names)
        head, _, inside = word.partition("(")
        if inside and (ordering := did_you_mean(head, ORDERINGS)):
            return unknown + ordering
        if word.endswith(")") and self._mentions_parameter(inside):
            return f"{unknown}{nearest} {NONLINEAR}"
        return unknown + (nearest or f" The parameters are: {_listed(self.names)}.")

    def why_not_a_factor(self, text: str, start: int) -> str:
        word = self.name_spellings.longest_at(text, start) or _word_at(text, start)
        problem = f"increasing() and decreasing() take one factor, and {word!r} is not a factor."
        if not self.factors:
            return f"{problem} This model has none: order parameters by name, as in a <= b <= c."
        nearest = did_you_mean(word, self.terms)
        return f"{problem}{nearest} The factors are: {_listed(self.factors)}."

    def _misused_factor(self, text: str, start: int) -> str:
        start += text.startswith("`", start)
        for name, term in self.terms.items():
            if not text.startswith(name, start):
                continue
            factor = self.factors[term]
            end = start + len(name)
            if end == len(text) or not continues_name(text[end]):
                own = [each for each in self.names if each.startswith(f"{term}[")]
                return (
                    f"{name!r} is a factor, not one parameter. Write increasing({name}) or"
                    f" decreasing({name}), or name its parameters: {_listed(own or self.names)}."
                )
            for level, effect in zip(factor.levels, factor.effects, strict=True):
                spellings = (self.normalize(f"[T.{level}]"), self.normalize(f"[{level}]"))
                if not effect.any() and text.startswith(spellings, end):
                    return (
                        f"{level!r} is the reference level of {name}, so it has no parameter."
                        " Its effect is 0: write 0 in its place."
                    )
        return ""

    def _mentions_parameter(self, text: str) -> bool:
        starts = (match.start() for match in re.finditer(r"(?<!\w)\S", text))
        return any(self.name_spellings.longest_at(text, start) for start in starts)


def _stands_bare(name: str) -> bool:
    return name == name.strip() and not _OPERATORS_ONLY.fullmatch(name)


def _word_at(text: str, start: int) -> str:
    """What the user seems to have meant as one name, brackets and all."""
    text = text[start : start + _LONGEST_QUOTED]
    if text.startswith("`"):
        return text[1:].partition("`")[0]
    depth = 0
    for end, character in enumerate(text):
        if end and not depth and not continues_name(character):
            return text[:end]
        depth = max(0, depth + (character in "([") - (character in ")]"))
    return text


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _MOST_LISTED} more" if len(every) > _MOST_LISTED else ""
    return ", ".join(every[:_MOST_LISTED]) + more
