"""Find the encodings that a text file could be in."""

import codecs
import re
import unicodedata
from itertools import islice

from pyome.errors import ArgumentError, DataError

# Western, Central European, Cyrillic, Greek and Turkish.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254")

_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_SAMPLE = 4096
# In UTF-16, digits and separators put a zero in every other byte, always on the same side.
_UTF16_ZEROS, _UTF16_STRAY_ZEROS = 1 / 8, 1 / 4


def possible_encodings(content: bytes, given: str | None) -> list[str]:
    """One encoding if the user or the file tells it, and else the code pages that can decode it."""
    if given is not None:
        return [given]
    for marks, encoding in _MARKS.items():
        if content.startswith(marks):
            return [encoding]
    sample = content[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    many, few = max(even, odd), min(even, odd)
    if many > _UTF16_ZEROS * len(sample) and few < _UTF16_STRAY_ZEROS * many:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    if content.isascii() or _is_mostly_utf8(content):
        return ["utf-8"]
    return [page for page in CODE_PAGES if _decodes(content, page)] or ["utf-8"]


def decode(content: bytes, encoding: str) -> str:
    """The text, with every line ending as a line feed."""
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise ArgumentError(
            f"Unknown --encoding {encoding!r}. Usual ones are utf-8, utf-16, cp1252 and cp1250."
        ) from error
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"Line {line} is not {encoding} text. Name the file's encoding with --encoding,"
            " or save it as UTF-8."
        ) from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} holds a zero byte, so it is damaged or in a format that pyome does not"
            " read. If it is text, give its --encoding."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def as_utf8(content: bytes, encoding: str) -> bytes:
    """What `decode` gives, in UTF-8. Plain ASCII is that already, and is not copied."""
    plain = encoding == "utf-8" and content.isascii()
    if plain and not any(mark in content for mark in (b"\0", b"\r", b"\x1a")):
        return content
    return decode(content, encoding).encode(errors="replace")


def oddity(content: bytes, encoding: str) -> int:
    """How many words come out as no language writes them, such as 'Zьrich' or 'Ìîñêâà'."""
    words = re.finditer(rb"[A-Za-z]{0,2}[\x80-\xff][A-Za-z\x80-\xff]*", content)
    return sum(_is_odd(word[0].decode(encoding)) for word in islice(words, _SAMPLE))


def _is_odd(word: str) -> bool:
    letters = [each for each in word if each.isalpha() and each not in "µºª"]
    scripts = {unicodedata.name(letter).split()[0] for letter in letters}
    if len(scripts) > 1:
        return True
    accents_only = len(letters) > 3 and not any(map(str.isascii, letters))
    return (scripts == {"LATIN"} and accents_only) or bool(re.search(r"[a-z][³¹£¥¿¼¾][a-z]", word))


def _is_mostly_utf8(content: bytes) -> bool:
    """A UTF-8 file with a few damaged bytes must not be taken for a code page."""
    if _decodes(content, "utf-8"):
        return True
    text = content.decode(errors="ignore")
    damaged = len(content) - len(text.encode())
    return len(text) - len(text.encode("ascii", "ignore")) >= damaged


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
