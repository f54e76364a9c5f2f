"""The one way from C into Python.

Libraries that users have built import this module and call these names with these arguments, so all of that must stay.
"""

import ctypes
import sys
import traceback
from collections.abc import Callable
from typing import Any

from treekkt.adapters.ipopt import callback
from treekkt.adapters.native import functions
from treekkt.runtime.errors import InputError, NumericalError, TreekktError

_FUNCTIONS: dict[bytes, Callable[..., None]] = {
    b"order": functions.order,
    b"analyze": functions.analyze,
    b"count_fill": functions.count_fill,
    b"factorize": functions.factorize,
    b"refactor": functions.refactor,
    b"solve": functions.solve,
    b"inertia": functions.inertia,
    b"free": functions.free,
    b"ipopt_analyse": callback.analyse,
    b"ipopt_factor": callback.factor,
    b"ipopt_solve": callback.solve,
    b"ipopt_release": callback.release,
}
# Those of treekkt.h.
_CODES = ((InputError, 1), (NumericalError, 2), (MemoryError, 3), (BaseException, 4))


@ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_char_p, ctypes.c_int, ctypes.POINTER(ctypes.c_int64), ctypes.c_void_p, ctypes.c_int
)
def _enter(name: bytes, count: int, arguments: Any, error_text: int, error_size: int) -> int:
    """No exception can pass through C, so it becomes a code and a text."""
    try:
        _FUNCTIONS[name](*arguments[:count])
    except BaseException as error:
        is_foreseen = isinstance(error, TreekktError)
        if not is_foreseen and sys.stderr is not None:
            traceback.print_exc()
        text = (str(error) if is_foreseen else repr(error)).replace("indefinite=True", "TREEKKT_INDEFINITE")
        encoded = text.encode(errors="replace")[: error_size - 1] + b"\0"
        ctypes.memmove(error_text, encoded, len(encoded))
        return next(code for kind, code in _CODES if isinstance(error, kind))
    return 0


def entry_address() -> int | None:
    return ctypes.cast(_enter, ctypes.c_void_p).value
