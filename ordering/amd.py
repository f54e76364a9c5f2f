"""SuiteSparse's AMD, reached through CHOLMOD."""

import importlib.metadata
import importlib.util
from functools import cache
from typing import Any

import numpy as np

from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.runtime.errors import MissingDependencyError

_INSTALL = 'install SuiteSparse (Debian: libsuitesparse-dev), then pip install "scikit-sparse>=0.4.16,<0.5"'


def amd(target: Target, _options: Options) -> Ordering:
    symbolic = import_cholmod().analyze(as_cholmod_input(target.graph.as_matrix()), "simplicial", "amd")
    return Ordering(np.array(symbolic.P(), dtype=np.int32), "amd")


def import_cholmod() -> Any:
    if importlib.util.find_spec("sksparse") is None:
        raise MissingDependencyError(f"AMD and CHOLMOD need the extra 'cholmod': {_INSTALL}")
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise MissingDependencyError(f"scikit-sparse does not load ({error}): {_INSTALL}") from None
    version = importlib.metadata.version("scikit-sparse")
    if not version.startswith("0.4."):
        raise MissingDependencyError(f"scikit-sparse {version} has another interface; 0.4.16 is needed: {_INSTALL}")
    return cholmod


@cache
def has_cholmod() -> bool:
    try:
        import_cholmod()
    except MissingDependencyError:
        return False
    return True


def as_cholmod_input(matrix: Any) -> Any:
    """scikit-sparse 0.4 copies, with a warning, anything but the old matrix class."""
    from scipy.sparse import csc_matrix

    return csc_matrix(matrix)
