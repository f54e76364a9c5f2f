"""64-bit hashes for telling patterns apart."""

import numpy as np

from treekkt.runtime.arrays import Array
from treekkt.runtime.kernels import inline


def _mix(one: int, other: int) -> int:
    """Return a step of a linear congruential generator, then the finalizer of SplitMix64. Products wrap around."""
    value = (one * 6364136223846793005 + other + 1442695040888963407) * -4658895280553007687
    value = (value ^ (value >> 29 & 0x7FFFFFFFF)) * -7723592293110705685
    return value ^ (value >> 32 & 0xFFFFFFFF)


mix = inline(_mix)


def mix_arrays(one: Array, other: Array | int) -> Array:
    """Return `mix` of two NumPy arrays."""
    return _mix(np.asarray(one, dtype=np.int64), np.asarray(other, dtype=np.int64))  # type: ignore[arg-type, return-value]


def sum_by(labels: Array, hashes: Array, count: int) -> Array:
    """Return an order-independent hash of the values that carry each label."""
    total = np.zeros(count, np.int64)
    np.add.at(total, labels, hashes)
    return total
