"""Loading CHOLMOD, which is optional."""

import importlib.metadata
import importlib.util
from functools import cache
from typing import Any

from treekkt.runtime.errors import MissingDependencyError

_INSTALL = 'install SuiteSparse (Debian: libsuitesparse-dev), then pip install "scikit-sparse>=0.4.16,<0.5"'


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
