"""A row of flags, of which few are set, and the places of those."""

from typing import NamedTuple

import numpy as np

from .jit import inner, leaf
from .records import Array

WORD = 8  # flags that are tested at once, as one integer


class Flags(NamedTuple):
    is_set: Array  # a byte for each flag
    words: Array  # the same memory, so that a run of unset flags is passed over at once


@inner
def new_flags(size: int) -> Flags:
    """At least that many, and none of them set."""
    words = np.empty(size // WORD + 1, np.uint64)  # `np.zeros` takes longer to compile
    for word in range(len(words)):
        words[word] = 0
    return Flags(is_set=words.view(np.uint8), words=words)


@leaf
def list_flagged(flags: Flags, size: int, places: Array) -> int:
    """Fill `places` with those of the first `size` flags that are set, and return their number.

    `places` needs room for `WORD` more than that number.
    """
    count = 0
    for word in range((size + WORD - 1) // WORD):
        if flags.words[word]:
            for place in range(WORD * word, WORD * word + WORD):
                places[np.uint64(count)] = place
                count += flags.is_set[place]
    return count
