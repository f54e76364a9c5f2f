"""Many lines of a file at once, split into words: what makes large files quick to read."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from treekkt.formats.mps.words import Words
from treekkt.runtime.arrays import Array

# So many characters, and their words, stay in the cache.
_PIECE = 1 << 18


class NotPlainError(Exception):
    """Some of the lines need to be read one by one. They may be wrong, or only unusual."""


def require_plain(condition: Any) -> None:
    if not (condition.all() if isinstance(condition, np.ndarray) else condition):
        raise NotPlainError


def is_comment(text: str) -> bool:
    words = text.split()
    return text[0] == "*" or words[0] in ("*", "#") or (words[0][0] in "*#" and len(words) == 1)


def data_lines(text: str, first_number: int) -> Iterator[int]:
    """Yield the numbers of the lines that are neither empty nor comments."""
    return (at for at, line in enumerate(text.split("\n"), first_number) if line.strip() and not is_comment(line))


def pieces(text: str) -> Iterator[str]:
    """Yield the text in runs of whole lines."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield text[start:end]
        start = end


@dataclass(frozen=True)
class Lines:
    """Many lines, split into words.

    Line k has the `count[k]` words from number `first[k]` on, and the `number[k]` in its file.
    """

    words: Words
    first: Array
    count: Array
    number: Array

    @staticmethod
    def of(text: str, first_number: int) -> Lines:
        """Return the lines of a text, without empty ones and comments."""
        words = Words(text)
        first = words.line_start
        count = np.diff(words.line_start)
        kept = np.flatnonzero(count)
        initial = words.initials(first[kept])
        if (marked := np.flatnonzero((initial == ord("*")) | (initial == ord("#")))).size:
            texts = text.split("\n")
            kept = np.delete(kept, [at for at in marked.tolist() if is_comment(texts[kept[at]])])
        return Lines(words, first[kept], count[kept], kept + first_number)

    def __len__(self) -> int:
        return self.first.size

    def __getitem__(self, chosen: slice | Array) -> Lines:
        return Lines(self.words, self.first[chosen], self.count[chosen], self.number[chosen])

    def field(self, position: int) -> Array:
        """Return one word of each line, which must have it."""
        return self.words.spelled(self.first + position)

    def has(self, position: int, word: str) -> Array:
        names, which = self.words.distinct(self.first + position)
        return which == (names.index(word) if word in names else -1)

    def values(self, position: int, below: float = np.inf) -> Array:
        """Return a field of numbers as C spells them, of a magnitude `below` the limit."""
        values = self.words.values(self.first + position)
        require_plain(np.abs(values) < below)
        return values

    def codes(self, position: int, table: Mapping[Any, int]) -> Array:
        """Return a field of names, as `table` numbers them."""
        names, which = self.words.distinct(self.first + position)
        return looked_up(table, names)[which]

    def pairs(self) -> tuple[Array, Lines]:
        """Split lines of a name and one or two pairs.

        Return the line of each pair, and the pairs as lines of their own.
        """
        require_plain((self.count == 3) | (self.count == 5))
        line = np.repeat(np.arange(len(self)), self.count // 2)
        is_second = np.r_[False, line[1:] == line[:-1]][: line.size]
        return line, Lines(self.words, self.first[line] + 1 + 2 * is_second, np.full(line.size, 2), self.number[line])


def looked_up(table: Mapping[Any, int], keys: Iterable[Hashable]) -> Array:
    try:
        return np.fromiter(map(table.__getitem__, keys), np.int64)
    except KeyError:
        raise NotPlainError from None
