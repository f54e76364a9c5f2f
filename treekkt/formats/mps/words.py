"""The words of a piece of text, found by a kernel. Only the distinct ones that are asked for become strings."""

import math
import re
from typing import NamedTuple

import numpy as np

from treekkt.runtime.arrays import Array
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Floats, Int8s, Int32s, Int64s
from treekkt.runtime.kernels import inline, kernel
from treekkt.runtime.vectors import bits_float, float_bits

_OTHER_SPACE = re.compile(r"[^\S\n]")
_NEWLINE, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _CAPITAL_E, _SMALL_E = b"\n +-.09Ee"
# Integers below this, and powers of ten up to the next, are exact as doubles.
_EXACT_INTEGER = 2**53
_EXACT_POWER = 22
_POWERS_OF_FIVE = 5 ** np.arange(_EXACT_POWER + 1)


class _Spans(NamedTuple):
    """The places of the words in a text. Word k is ``text[start[k]:end[k]]``. The text ends with a newline."""

    text: Int8s
    start: Int32s
    end: Int32s


class Words:
    """The words of a text. Line k has the words from ``line_start[k]`` up to ``line_start[k + 1]``."""

    def __init__(self, text: str) -> None:
        data = np.frombuffer(bytearray((text if text.isascii() else _OTHER_SPACE.sub(" ", text)) + "\n", "utf-8"), "i1")
        self._spans = _Spans(data, *np.empty((2, data.size // 2 + 1), np.int32))
        line_start = np.empty(data.size + 1, np.int64)
        self.line_start = line_start[: _find_words(self._spans, line_start) + 1]

    def initials(self, chosen: Array) -> Array:
        """Return the first byte of each."""
        return self._spans.text[self._spans.start[chosen]]

    def distinct(self, chosen: Array) -> tuple[list[str], Array]:
        """Return the distinct ones among the `chosen` words, and which of them each one is."""
        which = np.empty(chosen.size, np.int64)
        joined = np.empty(self._spans.text.size, np.int8)
        table = np.zeros(2 << chosen.size.bit_length(), np.int32)
        place = np.zeros(chosen.size + 1, np.int32)
        length = _join_distinct(self._spans, chosen, table, place, joined, which)
        return joined[:length].tobytes().decode().split("\n")[:-1], which

    def spelled(self, chosen: Array) -> Array:
        strings, which = self.distinct(chosen)
        return np.fromiter(strings, object, len(strings))[which]

    def values(self, chosen: Array) -> Array:
        """Return the values of the chosen words, with NaN for any that is no number as C spells it."""
        values = np.empty(chosen.size)
        _read_decimals(self._spans, chosen, _POWERS_OF_FIVE, values)
        if (rest := np.flatnonzero(np.isnan(values))).size:
            values[rest] = [_value(word) for word in self.spelled(chosen[rest])]
        return values


def _value(word: str) -> float:
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        return math.nan


@inline
def _is_space(byte: int) -> bool:
    """Return whether `str.split` takes this byte for white space."""
    return 28 <= byte <= _SPACE or 9 <= byte <= 13


@kernel
def _find_words(spans: _Spans, line_start: Int64s) -> int:
    """Fill `spans` and `line_start`, and return the number of lines."""
    text, start, end = spans
    words = lines = at = line_start[0] = 0
    while at < text.size:
        if not _is_space(text[at]):
            start[words] = at
            while not _is_space(text[at]):
                at += 1
            end[words] = at
            words += 1
        if text[at] == _NEWLINE:
            lines += 1
            line_start[lines] = words
        at += 1
    return lines


@inline
def _starts_with(text: Int8s, start: Int8s) -> bool:
    at = 0
    while at < start.size and text[at] == start[at]:
        at += 1
    return at == start.size


@kernel
def _join_distinct(spans: _Spans, chosen: Int64s, table: Int32s, place: Int32s, joined: Int8s, which: Int64s) -> int:
    """Put the distinct words into `joined` as lines, number k from ``place[k]`` on, and return their length.

    `table` comes in as zeros, and has a power of 2 as its size. It holds their numbers plus 1, by linear probing.
    """
    count = 0
    for item in range(chosen.size):
        word = spans.text[spans.start[chosen[item]] : spans.end[chosen[item]]]
        hashed = 0
        for at in range(word.size):
            hashed = 257 * hashed + word[at]
        slot = mix(hashed, 0) & (table.size - 1)
        while table[slot] != 0:
            known = joined[place[table[slot] - 1] : place[table[slot]] - 1]
            if known.size == word.size and _starts_with(known, word):
                break
            slot = (slot + 1) & (table.size - 1)
        if table[slot] == 0:
            for at in range(word.size):
                joined[place[count] + at] = word[at]
            joined[place[count] + word.size] = _NEWLINE
            place[count + 1] = place[count] + word.size + 1
            count += 1
            table[slot] = count
        which[item] = table[slot] - 1
    return place[count]


@inline
def _rounded(digits: int, exponent: int, powers_of_five: Int64s) -> float:
    """Return the double that is nearest to ``digits * 10**exponent``, or NaN where that would take longer integers."""
    places = abs(exponent)
    if places > _EXACT_POWER:
        return math.nan
    fives = powers_of_five[places]
    power = bits_float(float_bits(float(fives)) + (places << 52))
    if digits < _EXACT_INTEGER:  # One rounding (Clinger, 1990).
        return digits * power if exponent > 0 else digits / power
    # The quotient is off by a unit or two. Its remainder is small, so it is right though the products wrap around.
    bits = float_bits(digits / power)
    fraction = bits & (2**52 - 1)
    shift = 1075 - (bits >> 52) - places
    if exponent > 0 or shift < 0 or not 4 < fraction < 2**52 - 4:
        return math.nan
    remainder = (digits << shift) - (2**52 + fraction) * fives
    return bits_float(bits + (2 * remainder + fives) // (2 * fives))


@inline
def _decimal(word: Int8s, powers_of_five: Int64s) -> float:
    """Return the value of a decimal number of up to 18 digits, and NaN for any other word."""
    at = 1 if word[0] == _MINUS or word[0] == _PLUS else 0
    digits = count = places = points = 0
    while at < word.size and digits < 10**17 and (_ZERO <= word[at] <= _NINE or word[at] == _POINT):
        if word[at] == _POINT:
            points += 1
        else:
            digits = 10 * digits + (word[at] - _ZERO)
            count += 1
            places += points
        at += 1
    exponent = 0
    if at + 3 <= word.size <= at + 4 and (word[at] == _SMALL_E or word[at] == _CAPITAL_E):
        direction = -1 if word[at + 1] == _MINUS else 1
        at += 2 if word[at + 1] == _MINUS or word[at + 1] == _PLUS else 1
        while at < word.size and _ZERO <= word[at] <= _NINE:
            exponent = 10 * exponent + direction * (word[at] - _ZERO)
            at += 1
    if at < word.size or count == 0 or points > 1:
        return math.nan
    value = _rounded(digits, exponent - places, powers_of_five)
    return -value if word[0] == _MINUS else value


@kernel
def _read_decimals(spans: _Spans, chosen: Int64s, powers_of_five: Int64s, values: Floats) -> None:
    for item in range(chosen.size):
        values[item] = _decimal(spans.text[spans.start[chosen[item]] : spans.end[chosen[item]]], powers_of_five)
