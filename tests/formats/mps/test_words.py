"""The kernels that split text and read numbers, against `str.split` and `float`."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from treekkt.formats.mps.words import Words


def value_of(word):
    try:
        return np.nan if "_" in word else float(word)
    except ValueError:
        return np.nan


def assert_read_as_python_does(listed):
    found = Words(" ".join(listed)).values(np.arange(len(listed)))
    np.testing.assert_array_equal(found, expected := [value_of(word) for word in listed])
    assert np.array_equal(np.signbit(found[found == 0]), np.signbit(expected)[found == 0])


@given(st.text("ab\u00e9 \t\n\x1c\u2003", max_size=60))
def test_words_and_lines_are_those_of_split(text):
    words = Words(text)
    spelled = words.spelled(np.arange(words.line_start[-1]))
    lines = [list(line) for line in np.split(spelled, words.line_start[1:-1])]
    assert lines == [line.split() for line in text.split("\n")]


def test_every_digit_of_a_number_counts():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=20_000) * 10.0 ** rng.integers(-25, 25, 20_000)).tolist()
    near_powers = [float(np.nextafter(2.0**power, side)) for power in range(-30, 62) for side in (0, np.inf)]
    for form in ("{!r}", "{:.17e}", "{:.16E}", "{:+.12f}", "{:.19g}", "{:.5g}"):
        assert_read_as_python_does([form.format(value) for value in values + near_powers])
    digits = rng.integers(2**53 - 9, 10**18, 50_000).tolist()
    assert_read_as_python_does([f"{number}e-{number % 24}" for number in [*digits, *range(2**53 - 30, 2**53 + 99)]])


def test_nothing_else_passes_as_a_number():
    rng = np.random.default_rng(1)
    assert_read_as_python_does(["".join(rng.choice(list("0019.+-eEd_"), rng.integers(1, 8))) for _ in range(20_000)])
