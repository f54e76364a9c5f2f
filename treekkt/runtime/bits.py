"""Sets of small integers, as the bits of a word."""

from treekkt.runtime.kernels import inline


@inline
def count_bits(bits: int) -> int:
    """Return the number of set bits. LLVM turns this loop into one instruction."""
    count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count
