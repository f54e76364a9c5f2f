"""The signs that the pivots of a quasidefinite matrix should have."""

import numpy as np

from treekkt.runtime.arrays import Array, Sparse


def expected_signs(matrix: Sparse) -> Array:
    """Return the sign of each diagonal entry. A zero one is taken to be in the other block than its neighbours."""
    diagonal = matrix.diagonal()
    signs = (diagonal > 0).view(np.int8) - (diagonal < 0).view(np.int8)
    if not signs.all():
        pattern = matrix.astype(bool).astype(np.float32)
        for _ in range(2):
            signs = np.where(signs != 0, signs, -np.sign(pattern @ signs + signs @ pattern).astype(np.int8))
        signs[signs == 0] = 1
    return signs
