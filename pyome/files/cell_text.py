"""What the text of one cell can mean."""

import re
import unicodedata

# No category is spelt like these.
ALWAYS_MISSING = frozenset({"", "NaN", "nan", "<NA>", "#N/A", "#NV", "#NULL!", "\\N"})
# In lower case. Missing among numbers, but among words they could be a category.
OFTEN_MISSING = frozenset(
    {"na", "n/a", "n.a.", "n.a", "#n/a", "nan", "null", ".", "..", "...", "?"}
    | {"-", "--", "---", "–", "—", "−"}
)
TRUTH_WORDS = frozenset({"yes", "no", "true", "false"})

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_CURRENCY = "[$€£¥₹]"
_DECORATED = re.compile(rf"([-+]?)({_CURRENCY}?) ?([-+]?[0-9.,].*?) ?(%|{_CURRENCY})?")
_OWED = re.compile(r"\(([^-+]+)\)|([^-+]+)-")
_NOT_NUMERIC = re.compile(r"[^-+−0-9.,eE'’ %$€£¥₹]")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:[eE][-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{thousands} '’])(?:[0-9]{{2,3}}\1)*[0-9]{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}

# The kinds of cell. A number that needs a certain decimal mark has that mark as its kind.
WORD, PLAIN, EITHER, GAP = "word", "plain", "either", "gap"


def clean(text: str) -> str:
    """The text without padding or invisible marks, in one Unicode form and with plain spaces."""
    if text.isascii():
        return text.strip()
    text = re.sub("[\u00a0\u2009\u202f]", " ", text.translate(_INVISIBLE))
    text = unicodedata.normalize("NFC", text).strip()
    narrow = text.translate(_FULL_WIDTH)
    return narrow if narrow != text and kind_of(narrow) != WORD else text


def kind_of(text: str) -> str:
    """PLAIN for 12, "." for 1.5, "," for 1,5, EITHER for 1.234 and 1,234, or WORD."""
    if _PLAIN.fullmatch(text):
        return PLAIN
    if _NOT_NUMERIC.search(text):
        return WORD
    digits = split_unit(text)[0]
    point, comma = _WITH_POINT.fullmatch(digits), _WITH_COMMA.fullmatch(digits)
    if point and comma:
        return EITHER if "." in digits or "," in digits else PLAIN
    return "." if point else "," if comma else WORD


def split_unit(text: str) -> tuple[str, str]:
    """The signed digits, and the currency or percent sign that stands beside them."""
    if text[-1:].isdigit() and text.isascii() and "$" not in text:
        return text, ""
    parts = _DECORATED.fullmatch(text.replace("−", "-"))
    return (parts[1] + parts[3], parts[2] + (parts[4] or "")) if parts else (text, "")


def with_minus_first(text: str) -> str:
    """-3 for (3) and 3-, as accounts write it. Any other text stays as it is."""
    parts = _OWED.fullmatch(text)
    negative = f"-{parts[1] or parts[2]}" if parts else text
    return text if kind_of(negative) == WORD else negative


def in_python_form(text: str, decimal: str) -> str:
    """A number as float() reads it. A percentage becomes a fraction, as in a spreadsheet."""
    digits, unit = split_unit(text)
    digits = digits.translate(_TO_PYTHON[decimal])
    if unit != "%":
        return digits
    mantissa, _, exponent = digits.lower().partition("e")
    return f"{mantissa}e{int(exponent or 0) - 2}"
