"""Find the model's names in constraint text, and explain a name that is not one of them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from pyome.constraints.shapes.effects import Levels, Subjects, columns_of
from pyome.constraints.shapes.inequalities import SIGNS
from pyome.data.reference_grid import Predictor, encoder_of
from pyome.errors import ConstraintError, did_you_mean

NONLINEAR = (
    "A constraint given as text must be linear in the parameters. For a nonlinear one, call"
    " m = model.compile(), add a Pyomo constraint on m.theta, and call pyome.solve(m)."
)
_OPERATORS_ONLY = re.compile(r"[-−+*/^()<>=≥≤≠!,;`\s]*")
_PADDED_LEVEL = re.compile(r"(\[(?:[A-Z]\.)?)0+(?=\d+(?:\.\d+)?\])")
_QUOTE_OR_BRACKET = re.compile(r"""(["'`]).*?\1|[(){}]""")
_LONGEST_VARIABLE = 1000
_LONGEST_QUOTED = 200
_MOST_LISTED = 12
_SHOWN_EACH_SIDE = 60


def error_at(text: str, position: int, problem: str) -> ConstraintError:
    """An error that shows the line of the text, with a caret under the position."""
    before, after = text[:position].rpartition("\n")[2], text[position:].partition("\n")[0]
    if len(before) > _SHOWN_EACH_SIDE:
        before = "..." + before[-_SHOWN_EACH_SIDE:]
    if len(after) > _SHOWN_EACH_SIDE:
        after = after[:_SHOWN_EACH_SIDE] + "..."
    line = "".join(each if each.isprintable() else " " for each in before + after)
    return ConstraintError(f"{problem}\n    {line}\n    {' ' * sum(map(_width, before))}^")


def _width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def continues_name(character: str) -> bool:
    """Whether a name followed by this character is only the start of a longer name."""
    return character.isalnum() or character in "_.:[(" or unicodedata.combining(character) > 0


class Spellings:
    """Each name as it is printed and in backticks, for longest-match lookup."""

    def __init__(self, names: Sequence[str]) -> None:
        # The level 02 may also be written 2, unless another name would then be spelt the same.
        short = [_PADDED_LEVEL.sub(r"\1", name) for name in names]
        counts = Counter(short)
        known = {name: index for index, name in enumerate(short) if counts[name] == 1}
        known |= {name: index for index, name in enumerate(names)}
        self.position = {f"`{name}`": index for name, index in known.items()}
        self.position |= {name: index for name, index in known.items() if _stands_bare(name)}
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

    def __init__(self, names: Sequence[str], subjects: Subjects) -> None:
        shaped: dict[str, Levels | Predictor] = {**subjects.numbers, **subjects.factors}
        # Names that differ only in how an accent is encoded have to be compared as they are.
        self._composes = all(
            len({unicodedata.normalize("NFC", name) for name in group}) == len(set(group))
            for group in (names, shaped)
        )
        self.subjects, self.names = subjects, [self.normalize(name) for name in names]
        self.shaped = {self.normalize(name): subject for name, subject in shaped.items()}
        self.factors = {self.normalize(name): each for name, each in subjects.factors.items()}
        self.name_spellings = Spellings(self.names)
        self.subject_spellings = Spellings(list(self.shaped))

    @cached_property
    def columns(self) -> dict[str, Predictor]:
        return {self.normalize(name): each for name, each in self.subjects.columns.items()}

    @cached_property
    def _by_parts(self) -> dict[tuple[str, ...], int]:
        return {_parts(name): j for j, name in enumerate(self.names) if ":" in name}

    def rearranged_at(self, text: str, start: int) -> tuple[int, int] | None:
        """The position of a:b, and the end of the word, if the text has b:a here."""
        word = word_at(text, start)
        if ":" not in word or (position := self._by_parts.get(_parts(word))) is None:
            return None
        if not text.startswith("`", start):
            return position, start + len(word)
        return (position, start + len(word) + 2) if text.startswith(f"`{word}`", start) else None

    def normalize(self, text: str) -> str:
        """The text with accents encoded in one way, so that names compare as they look."""
        return unicodedata.normalize("NFC", text) if self._composes else text

    def respell(self, text: str) -> str:
        """Constraint text with each of the formula's variables spelt as in the parameters' names.

        A formula may have I(dose**2) where the name has I(dose ** 2). The text is only parsed.
        """
        text, design = self.normalize(text), self.subjects.design
        if design is None or design.table is None:
            return text
        from pyome.data.formula.expressions import canonical  # imports formulaic

        variables = {self.normalize(name) for name in encoder_of(design).formula.variables}
        heads = {name.partition("(")[0] + "(" for name in variables if "(" in name}
        openings = "|".join(map(re.escape, [*heads, "{", "`"]))
        parts, end = [], 0
        for match in re.finditer(rf"(?<![\w.])(?:{openings})", text):
            if match.start() < end or self.name_spellings.longest_at(text, match.start()):
                continue
            found = _enclosed(text, match.start())
            if found.startswith("`"):
                # Backticks around a whole name stay. Those around a part of it must go.
                is_part = text.endswith(":", 0, match.start())
                is_part |= text.startswith((":", "[T."), match.start() + len(found))
                name = found[1:-1] if is_part else ""
            else:
                name = found if found in variables else canonical(found.strip("{}"))
            if name in variables:
                parts += [text[end : match.start()], name]
                end = match.start() + len(found)
        return "".join([*parts, text[end:]])

    def number(self, value: float) -> str:
        """The shortest spelling of a number ≥ 0 that is not also a parameter's name."""
        text = repr(float(value)).removesuffix(".0")
        while text in self.name_spellings.position:
            text = "0" + text if "." in text or "e" in text else text + ".0"
        return text

    def why_not_a_column(self, text: str, start: int, before: str, after: str) -> str:
        """The error for text that should have been a column, `before`, a value and `after`."""
        word = word_at(text, start).partition("[")[0]
        if word in self.columns:
            return f"Give {word} a value, as in {word}{before}...{after}."
        known = dict.fromkeys(column.name for column in self.columns.values())
        hint = did_you_mean(word, self.columns) or f" It uses: {_listed(known) or 'none'}."
        return f"The model uses no column {word!r}.{hint}"

    def why_not_a_parameter(self, text: str, start: int) -> str:
        """The error for a word that stands where a parameter should."""
        word, aliasing = word_at(text, start), self.subjects.aliasing
        prefixes, dropped = self.subjects.prefixes, aliasing.dropped if aliasing else []
        if aliasing and _parts(word) in {_parts(a + b) for a in prefixes for b in dropped}:
            return (
                f"{word!r} has no coefficient to constrain. {aliasing.reason} The parameters are:"
                f" {_listed(self.names)}."
            )
        if problem := self._misused_factor(text, start):
            return problem
        if word.casefold() in ("inf", "infinity", "nan", "∞"):
            return f"{word!r} is not a finite number. Leave out a bound that does not apply."
        unknown = f"{word!r} is not a parameter of this model."
        nearest = did_you_mean(word, self.names)
        head, _, inside = word.partition("(")
        if inside and (ordering := did_you_mean(head, [*SIGNS, "abs", "sum", "mean", "fitted"])):
            return unknown + ordering
        if word.endswith(")") and self._mentions_parameter(inside):
            return f"{unknown}{nearest} {NONLINEAR}"
        return unknown + (nearest or f" The parameters are: {_listed(self.names)}.")

    def why_not_a_subject(self, text: str, start: int) -> str:
        """The error for a word that stands where a shape's column should."""
        word = self.name_spellings.longest_at(text, start) or word_at(text, start)
        terms, numbers = self.subjects.terms, self.subjects.numbers
        for name, column in numbers.items():
            is_term = word in column.variables and column.design.table is not None
            if is_term and len(columns_of(column.design, word)) > 1:
                return (
                    f"A shape is of one column, and {word} reads several. Constrain its"
                    f" coefficient, as in {word} >= 0, or compute it as a column before the fit."
                )
            if word in column.variables:
                return f"A shape is of the column, however the formula wraps it. Write {name} here."
        problem = f"{word!r} is not a factor or a numeric column that can take a shape."
        if not self.shaped:
            return f"{problem} This model has none: order parameters by name, as in a <= b <= c."
        return (
            f"{problem}{did_you_mean(word, self.shaped)}"
            + f" The factors are: {_listed(terms)}." * bool(terms)
            + f" The numeric columns are: {_listed(numbers)}." * bool(numbers)
        )

    def _misused_factor(self, text: str, start: int) -> str:
        """The error for a factor, or a level that has no coefficient, in a parameter's place."""
        start += text.startswith("`", start)
        for name, factor in self.factors.items():
            if not text.startswith(name, start):
                continue
            end, levels = start + len(name), factor.order.levels
            if end == len(text) or not continues_name(text[end]):
                return (
                    f"{name!r} is a factor, not one parameter. Write increasing({name}) or"
                    f" decreasing({name}), or name its levels:"
                    f" {_listed(f'{name}[{level}]' for level in levels)}."
                )
            for level in levels:
                if text.startswith(self.normalize(f"[T.{level}]"), end):
                    if text.startswith(":", end + len(f"[T.{level}]")):
                        return ""
                    has_own = any(f"{factor.term}[T.{level}]" in each for each in self.names)
                    treated = any(f"{factor.term}[T." in each for each in self.names)
                    if treated and not has_own:
                        return (
                            f"{level!r} is the reference level of {name}, so it has no parameter."
                            f" Its effect is 0: write {name}[{level}], or 0, in its place."
                        )
                    return f"No parameter has this name. For the level, write {name}[{level}]."
        return ""

    def _mentions_parameter(self, text: str) -> bool:
        starts = (match.start() for match in re.finditer(r"(?<!\w)\S", text))
        return any(self.name_spellings.longest_at(text, start) for start in starts)


def name_before(sign: str, names: Iterable[str], text: str, start: int) -> tuple[str, int] | None:
    """The one of these names that stands here with `sign` after it, and where that sign ends."""
    for name in names:
        for spelt in (name, f"`{name}`"):
            if text.startswith(spelt, start):
                ending = re.compile(r"\s*=(?!=)" if sign == "=" else re.escape(sign))
                if found := ending.match(text, start + len(spelt)):
                    return name, found.end()
    return None


def _parts(name: str) -> tuple[str, ...]:
    """The variables of an interaction, sorted. A colon within brackets separates nothing."""
    parts, depth = [""], 0
    for character in name:
        depth = max(0, depth + (character in "([") - (character in ")]"))
        if character == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return tuple(sorted(parts))


def _enclosed(text: str, start: int) -> str:
    """The text from here to the backtick or bracket that closes the first one, or ""."""
    text, depth = text[start : start + _LONGEST_VARIABLE], 0
    if text.startswith("`"):
        return text[: text.find("`", 1) + 1]
    for match in _QUOTE_OR_BRACKET.finditer(text):
        depth += (match[0] in "({") - (match[0] in ")}")
        if not depth:
            return text[: match.end()]
    return ""


def _stands_bare(name: str) -> bool:
    """Whether a name can be written without backticks."""
    return name == name.strip() and not _OPERATORS_ONLY.fullmatch(name)


def word_at(text: str, start: int) -> str:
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
