"""Many lines of a file at once, split into words: what makes large files quick to read."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from treekkt.runtime.arrays import Array

# So many characters, and their words, stay in the cache.
_PIECE = 1 << 18
_OTHER_SPACE = re.compile(r"[^\S\n]")
_IS_IN_WORD = bytes(code > 127 or not chr(code).isspace() for code in range(256))


class NotPlainError(Exception):
    """Some of the lines need to be read one by one. They may be wrong, or only unusual."""


def require_plain(condition: Any) -> None:
    if not np.all(condition):
        raise NotPlainError


def is_comment(text: str) -> bool:
    words = text.split()
    return text[0] == "*" or words[0] in ("*", "#") or (words[0][0] in "*#" and len(words) == 1)


def pieces(text: str) -> Iterator[str]:
    """Runs of whole lines."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield text[start:end]
        start = end


@dataclass(frozen=True)
class Lines:
    """Line k has the `count[k]` words from ``words[first[k]]`` on, and the `number[k]` in its file."""

    words: Array
    first: Array
    count: Array
    number: Array

    @staticmethod
    def of(text: str, first_number: int) -> Lines:
        """Without empty lines and comments."""
        data = b"\n" + (text if text.isascii() else _OTHER_SPACE.sub(" ", text)).encode() + b"\n"
        in_word, characters = np.frombuffer(data.translate(_IS_IN_WORD), bool), np.frombuffer(data, np.uint8)
        word_start = np.flatnonzero(in_word[1:] > in_word[:-1]) + 1
        first = np.searchsorted(word_start, np.flatnonzero(characters == ord("\n")))
        count = np.diff(first)
        kept = np.flatnonzero(count)
        initial = characters[word_start[first[kept]]]
        if (marked := np.flatnonzero((initial == ord("*")) | (initial == ord("#")))).size:
            texts = text.split("\n")
            kept = np.delete(kept, [at for at in marked.tolist() if is_comment(texts[kept[at]])])
        return Lines(np.fromiter(text.split(), object, word_start.size), first[kept], count[kept], kept + first_number)

    def __len__(self) -> int:
        return self.first.size

    def __getitem__(self, chosen: slice | Array) -> Lines:
        return Lines(self.words, self.first[chosen], self.count[chosen], self.number[chosen])

    def field(self, position: int) -> Array:
        """One word of each line, which must have it."""
        return self.words[self.first + position]

    def pairs(self) -> tuple[Array, Lines]:
        """For lines of a name and one or two pairs: the line of each pair, and the pairs as lines of their own."""
        require_plain((self.count == 3) | (self.count == 5))
        line = np.repeat(np.arange(len(self)), self.count // 2)
        is_second = np.r_[False, line[1:] == line[:-1]][: line.size]
        return line, Lines(self.words, self.first[line] + 1 + 2 * is_second, np.full(line.size, 2), self.number[line])


def numbers(words: Array, below: float = np.inf) -> Array:
    """Numbers as C spells them, of a magnitude `below` the limit."""
    listed = words.tolist()
    try:
        values = np.fromiter(map(float, listed), float, len(listed))
    except ValueError:
        raise NotPlainError from None
    require_plain("_" not in "".join(listed) and np.abs(values) < below)
    return values


def looked_up(table: Mapping[Any, int], keys: Array | Iterable[Hashable]) -> Array:
    try:
        return np.fromiter(map(table.__getitem__, keys.tolist() if isinstance(keys, np.ndarray) else keys), np.int64)
    except KeyError:
        raise NotPlainError from None
