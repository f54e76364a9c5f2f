"""Permutation files: one whole number per line, in the convention of the code that will read it."""

import re

import numpy as np
from numpy.typing import ArrayLike

from treekkt.formats.tables import whole_number
from treekkt.formats.text import PathLike, read_lines, writing
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.checks import as_permutation
from treekkt.runtime.errors import InputError, require_choice

# (first index, inverse). A direct permutation lists the indices in pivot order; an inverse one gives each its position.
CONVENTIONS = {
    "scipy": (0, False),
    "cholmod": (0, False),
    "matlab": (1, False),
    "pardiso": (1, False),
    "mumps": (1, True),
    "metis": (0, True),
}


def convert_permutation(permutation: ArrayLike, convention: str) -> Array:
    """Return our permutation as another code wants it.

    Parameters
    ----------
    permutation : array of int
    convention : {"scipy", "cholmod", "matlab", "pardiso", "mumps", "metis"}
        PARDISO is that of MKL.

    Returns
    -------
    ndarray

    Raises
    ------
    InputError
        If it is no permutation.

    Examples
    --------
    >>> convert_permutation([2, 0, 1], "mumps").tolist()
    [2, 3, 1]
    """
    require_choice("convention", convention, CONVENTIONS)
    base, inverse = CONVENTIONS[convention]
    checked = as_permutation(permutation)
    return (invert(checked) if inverse else checked) + base


def write_integers(values: Array, path: PathLike) -> None:
    with writing(path) as stream:
        stream.write("\n".join(map(str, values.tolist())) + "\n")


def read_permutation(path: PathLike, size: int, convention: str = "scipy") -> Array:
    require_choice("convention", convention, CONVENTIONS)
    base, inverse = CONVENTIONS[convention]
    values = []
    for number, line in enumerate(read_lines(path), 1):
        try:
            values += [whole_number(word) for word in re.findall(r'[^\s,;"]+', re.split("[#%]", line)[0])]
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if values and min(values) != base:
        raise InputError(
            f"{path}: the numbers start at {min(values)}, but the convention {convention} starts at {base}"
        )
    try:
        permutation = as_permutation(np.array(values, dtype=np.int64) - base, size)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return invert(permutation) if inverse else permutation
