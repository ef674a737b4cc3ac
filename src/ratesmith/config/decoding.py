"""Turn the bytes of a config or a data file into text."""

from __future__ import annotations

import logging
import math
import re

from charset_normalizer import from_bytes

log = logging.getLogger("ratesmith")

# What another code page, or UTF-8 with a stray byte, looks like if it is read as Windows-1252.
_GARBLED = re.compile(r"[^\0-\x7fÀ-ÏÑ-Üß-ïñ-üŒœ£€¥°§«»²½\xa0\u2013-\u2026]|[À-ü]{3}|[ÂÃâ][^\0-\x7f]")


def decode(raw: bytes, name: str, encoding: str | None = None) -> str | None:
    """The text of a file that is Unicode, or else is in `encoding`. None if it is neither.

    With no `encoding`, Windows-1252 serves unless its text looks garbled. No other code page is tried,
    because a few labels are too little to tell one from another.
    """
    allowed = ["utf_8", "utf_16", "utf_32", encoding or "cp1252"]
    found = from_bytes(raw, cp_isolation=allowed, threshold=math.inf, preemptive_behaviour=False)
    # Not found.best(), which can rank a garbled reading above valid UTF-8. No text starts with a NUL.
    readings = (reading for reading in found if "\0" not in str(reading)[:4])
    best = min(readings, key=lambda reading: reading.encoding != "utf_8", default=None)
    if best and best.encoding == "cp1252" and not encoding:
        if _GARBLED.search(str(best)):
            return None
        sample = re.search(r"[^\0-\x7f].{0,20}", str(best))
        log.warning("%s is not UTF-8, and was read as Windows-1252: %r.", name, sample and sample[0])
    return str(best) if best else None
