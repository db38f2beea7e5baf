"""Find the encoding of a text file, and decode it.

A byte-order mark, or the pattern of zero bytes, identifies UTF-16 and UTF-32. Bytes that are valid
UTF-8 are almost never anything else. The remaining files are in a Windows code page, which the
bytes alone do not identify. So every plausible code page is kept, and it is an error only if they
disagree about text that is needed.
"""

import codecs
import re
import unicodedata
from itertools import islice

import pandas as pd

from pyome.errors import ArgumentError, DataError
from pyome.files.table_options import TableOptions

# Western, Central European, Cyrillic, Greek and Turkish.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254")

_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
# The number of bytes, or of words, that are examined.
_SAMPLE = 4096
# In UTF-16, digits and separators put a zero in every other byte, always on the same side.
# At least 1/8 of the bytes must be such zeros, and the other side may have 1/4 as many.
_UTF16_ZEROS, _UTF16_STRAY_ZEROS = 1 / 8, 1 / 4


def possible_encodings(content: bytes, given: str | None) -> list[str]:
    """Return the encoding if it is known, or else every code page that can decode the content."""
    if given is not None:
        return [given]
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return [encoding]
    sample = content[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    many, few = max(even, odd), min(even, odd)
    if many > _UTF16_ZEROS * len(sample) and few < _UTF16_STRAY_ZEROS * many:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    if content.isascii() or _is_mostly_utf8(content):
        return ["utf-8"]
    return [page for page in _CODE_PAGES if _decodes(content, page)] or ["utf-8"]


def as_utf8(content: bytes, encoding: str) -> bytes:
    """Return the text in UTF-8, with a line feed at the end of each line."""
    is_ascii = encoding == "utf-8" and content.isascii()
    if is_ascii and not any(mark in content for mark in (b"\0", b"\r", b"\x1a")):
        return content  # a large file is then not copied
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
    return text.replace("\r\n", "\n").replace("\r", "\n").encode(errors="replace")


def check_encodings_agree(
    frame: pd.DataFrame, encoding: str, alternatives: list[str], options: TableOptions
) -> None:
    """Raise an error if another code page would read a needed name or label differently."""
    for name in filter(options.needs, frame.columns):
        labels = [] if frame[name].dtype.kind in "iuf" else frame[name].dropna().unique()
        for text in (t for t in (name, *labels) if isinstance(t, str) and not t.isascii()):
            raw = text.encode(encoding, "replace")
            readings = {text: encoding}
            for other in alternatives:
                readings.setdefault(raw.decode(other, "replace"), other)
            if len(readings) > 1:
                choices = [f"--encoding {readings[each]} reads {each!r}" for each in readings]
                raise DataError(
                    f"It is not UTF-8, and its code page is unclear in column {name!r}:"
                    f" {'; '.join(choices)}. Give the right one, or save the file as UTF-8."
                )


def garbled_words(content: bytes, encoding: str) -> int:
    """Count the words that this encoding spells as no language does, like 'Zьrich' or 'Ìîñêâà'."""
    words = re.finditer(rb"[A-Za-z]{0,2}[\x80-\xff][A-Za-z\x80-\xff]*", content)
    return sum(_is_garbled(word[0].decode(encoding)) for word in islice(words, _SAMPLE))


def _is_garbled(word: str) -> bool:
    """Return True if the word mixes scripts, has only accented letters, or contains a symbol."""
    letters = [each for each in word if each.isalpha() and each not in "µºª"]
    scripts = {unicodedata.name(letter).split()[0] for letter in letters}
    if len(scripts) > 1:
        return True
    accents_only = len(letters) > 3 and not any(map(str.isascii, letters))
    return (scripts == {"LATIN"} and accents_only) or bool(re.search(r"[a-z][³¹£¥¿¼¾][a-z]", word))


def _is_mostly_utf8(content: bytes) -> bool:
    """Return True for UTF-8, even with a few damaged bytes, which do not make it a code page."""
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
