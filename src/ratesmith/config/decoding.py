"""Decode a config or a data file. An encoding is chosen only on clear evidence, never by a guess."""

from __future__ import annotations

import codecs
import logging
import re

log = logging.getLogger("ratesmith")

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GUESS_FROM_BYTES = 100_000  # a judgement: enough to guess an encoding from, and quick to examine
_WESTERN_SIGNS = set("£€¥°§«»²½\u00d7\u00a0\u2018\u2019\u201c\u201d\u2013\u2014\u2026")
_WESTERN_LETTERS = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüœß")


class UndecodableError(ValueError):
    """The file's encoding cannot be told, or its bytes do not fit it. The caller adds the remedy."""


def _marked(raw: bytes) -> str | None:
    """The UTF-16 or UTF-32 encoding that a file's first bytes show, if they show one."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows itself: every other byte of a Latin header is zero.
    for encoding, zeros in (("utf-16-le", raw[1:8:2]), ("utf-16-be", raw[0:8:2])):
        if zeros == bytes(4) and raw[:8].count(0) == 4:
            return encoding
    return None


def _looks_western(raw: bytes) -> bool:
    """Whether, read as cp1252, it holds only common signs and accents inside Latin words."""
    for run in set(re.findall(rb"[A-Za-z]?[\x80-\xff]+[A-Za-z]?", raw)):
        text = run.decode("cp1252", errors="replace")
        letters = [char for char in text if not char.isascii() and char not in _WESTERN_SIGNS]
        in_a_word = len(letters) <= 1 or (len(letters) == 2 and any(map(str.isascii, text)))
        has_utf8 = not run.decode(errors="ignore").isascii()
        if has_utf8 or not in_a_word or not all(letter.lower() in _WESTERN_LETTERS for letter in letters):
            return False
    return True


def _likeliest(sample: bytes) -> str:
    """A sentence that suggests an encoding for an error message, or nothing if there is no good guess."""
    from charset_normalizer import from_bytes

    guess = from_bytes(sample).best()
    return f" It may be {guess.encoding}." if guess and guess.encoding not in ("ascii", "utf_8") else ""


def to_utf8(raw: bytes, name: str, encoding: str | None = None) -> bytes:
    """The text as UTF-8 with no byte-order mark. `encoding` is for a file that is not Unicode."""
    marked = _marked(raw)
    try:
        if marked:
            return raw.decode(marked).encode()
        raw = raw.removeprefix(codecs.BOM_UTF8)
        if not raw.isascii():
            raw.decode()
        return raw
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    if marked:
        raise UndecodableError(f"{name} starts as {marked} but is damaged or cut short.")
    if encoding is None and _looks_western(raw):
        log.warning("%s is not UTF-8, and was read as Western European text (cp1252).", name)
        encoding = "cp1252"
    try:
        return raw.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        start = getattr(error, "start", start)
    line = raw.count(b"\n", 0, start) + 1
    guess = _likeliest(raw[raw.rfind(b"\n", 0, start) + 1 :][:_GUESS_FROM_BYTES])
    raise UndecodableError(
        f"{name} is not in the {encoding or 'UTF-8'} encoding (first: line {line}).{guess}"
    )
