"""Find the number that each text in a column stands for. A study does this thousands of times."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

_SLOTS_PER_TEXT = 16  # so that about one text in thirty finds its slot taken
_SHIFTS = range(0, 48, 8)


class Lookup:
    """Numbers for listed texts, for a null, and for any other text.

    Most rows are settled by their 64-bit hash, in a table that has one text to a slot. That is three times as
    fast as Polars' own search, which settles the rest.

    >>> Lookup({"a": 7, "b": 8}, null=0, unlisted=-1)(pl.Series(["b", None, "z", "a"])).tolist()
    [8, 0, -1, 7]
    """

    def __init__(self, listed: Mapping[str, int], *, null: int, unlisted: int) -> None:
        self._texts = pl.Enum(list(listed))
        self._numbers = np.array([*listed.values(), null, unlisted], np.int32)
        self._hashes = pl.Series([*listed, None], dtype=pl.String).hash().to_numpy()
        self._slots = np.zeros(1 << (_SLOTS_PER_TEXT * len(self._hashes)).bit_length(), np.intp)
        # A slot is read from some bits of the hash: those that tell most of the listed texts apart.
        self._shift = max(_SHIFTS, key=lambda shift: len(np.unique(self._slot_of(self._hashes, shift))))
        self._slots[self._slot_of(self._hashes, self._shift)] = np.arange(len(self._hashes))

    def _slot_of(self, hashes: np.ndarray, shift: int) -> np.ndarray:
        slots = hashes.view(np.int64) >> shift
        slots &= len(self._slots) - 1
        return slots

    def __call__(self, texts: pl.Series) -> np.ndarray:
        hashes = texts.hash().to_numpy()
        found = self._slots.take(self._slot_of(hashes, self._shift))
        rest = np.flatnonzero(self._hashes.take(found) != hashes)
        if len(rest):
            others, null = texts.gather(rest), len(self._hashes) - 1
            listed = others.cast(self._texts, strict=False).to_physical().cast(pl.Int32).fill_null(null + 1)
            found[rest] = np.where(others.is_null().to_numpy(), null, listed.to_numpy())
        return self._numbers.take(found)
