"""The one way from C into Python.

Libraries that users have built import this module and call these names with these arguments, so all of that must stay.
"""

import ctypes
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress

from treekkt.adapters.clarabel import callback as clarabel
from treekkt.adapters.ipopt import callback as ipopt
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
    b"order_with_effort": functions.order_with_effort,
    b"permutation": functions.permutation_of_analysis,
    b"ipopt_analyse": ipopt.analyse,
    b"ipopt_factor": ipopt.factor,
    b"ipopt_solve": ipopt.solve,
    b"ipopt_release": ipopt.release,
    b"clarabel_analyse": clarabel.analyse,
    b"clarabel_factor": clarabel.factor,
    b"clarabel_solve": clarabel.solve,
    b"clarabel_release": clarabel.release,
}
# Those of treekkt.h.
_CODES = ((InputError, 1), (NumericalError, 2), (MemoryError, 3), (BaseException, 4))


def enter(name: bytes, count: int, arguments: int, error_text: int, error_size: int) -> int:
    """Call the function `name`, and return its status.

    An error becomes a code and a text. An interrupt is no error of ours, so embedding.h hands it to the host.
    """
    try:
        _FUNCTIONS[name](*(ctypes.c_int64 * count).from_address(arguments))
    except Exception as error:
        return _report(error, error_text, error_size)
    return 0


def _report(error: BaseException, error_text: int, error_size: int) -> int:
    is_foreseen = isinstance(error, TreekktError)
    if not is_foreseen and sys.stderr is not None:
        traceback.print_exception(error)
    text = (str(error) if is_foreseen else repr(error)).replace("indefinite=True", "TREEKKT_INDEFINITE")
    encoded = text.encode(errors="replace")[: error_size - 1] + b"\0"
    ctypes.memmove(error_text, encoded, len(encoded))
    return next(code for kind, code in _CODES if isinstance(error, kind))


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int)
def _enter_by_address(name: bytes, count: int, arguments: int, error_text: int, error_size: int) -> int:
    try:
        return enter(name, count, arguments, error_text, error_size)
    except BaseException as error:
        return _report(error, error_text, error_size)


def entry_address() -> int | None:
    """Return the address of the entry point, for the libraries that version 1.0 has built.

    If one has started this Python, Ctrl-C goes back to its host.
    """
    is_started_by_library = sys.flags.isolated and sys.argv == [sys.executable]
    if is_started_by_library and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        with suppress(ValueError):  # Only the thread that has started Python may do so.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
    return ctypes.cast(_enter_by_address, ctypes.c_void_p).value
