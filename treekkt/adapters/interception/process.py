"""Running a program with preload.c, while a thread serves its calls."""

import os
import secrets
import shutil
import signal
import socket
import struct
import subprocess
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from treekkt.adapters.interception.protocol import Call
from treekkt.adapters.native.building import cached_library
from treekkt.runtime.errors import InputError

_FORWARDED = "SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGALRM"
_FROM_TERMINAL = 0x80  # The code SI_KERNEL. The program has got such a signal too.


def run_intercepted(
    command: Sequence[str], answer: Callable[[Call], None], on_error: Callable[[BaseException], None]
) -> int:
    """Run a command to its end, and return its status as `subprocess` does.

    If `answer` raises, `on_error` is told, and the process that has called is stopped.
    """
    library = str(cached_library(Path(__file__).with_name("preload.c"), "preload"))
    name = f"treekkt-{secrets.token_hex(16)}"
    with ExitStack() as resources:
        if " " in library or ":" in library:  # LD_PRELOAD has no way to quote these.
            library = f"/proc/{os.getpid()}/fd/{resources.enter_context(open(library, 'rb')).fileno()}"
        listener = resources.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(f"\0{name}")
        listener.listen()
        threading.Thread(target=_serve, args=(listener, answer, on_error), daemon=True).start()
        resources.callback(listener.shutdown, socket.SHUT_RDWR)

        preloaded = f"{os.environ.get('LD_PRELOAD', '')}:{library}".lstrip(":")
        environment = {**os.environ, "LD_PRELOAD": preloaded, "TREEKKT_RUN_SOCKET": name}
        try:
            program = subprocess.Popen(command, env=environment, close_fds=False)
        except OSError as error:
            raise InputError(f"cannot run {command[0]}: {error.strerror}") from None
        return _wait_forwarding_signals(program)


def why_no_call(program: str) -> str:
    """Return the likely cause, if a program has made no call that we could see."""
    with suppress(OSError), open(shutil.which(program) or program, "rb") as stream:
        head = stream.read(4096)
        if head.startswith(b"\x7fELF") and b"/ld-" not in head:
            return f"{program} is linked statically, so no library can be put in front of its own"
    return (
        "either it has not asked for AMD or METIS (GLPK needs --interior, and Ipopt mumps_pivot_order=5), or its copy "
        "of them is built in with hidden symbols, as in the wheels of PIQP, SCS, Clarabel and HiGHS, or it has dropped "
        "LD_PRELOAD from its environment"
    )


def _serve(listener: socket.socket, answer: Callable[[Call], None], on_error: Callable[[BaseException], None]) -> None:
    """Answer calls one after another, until the listener is shut."""
    with suppress(OSError):
        while True:
            connection, _ = listener.accept()
            # Any user can reach an abstract socket.
            _, user, _ = struct.unpack("3I", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            with suppress(ConnectionError), connection, connection.makefile("rwb") as stream:
                try:
                    if user == os.geteuid():
                        answer(Call(stream))
                except (EOFError, ConnectionError):
                    pass  # The caller has been killed.
                except BaseException as error:
                    on_error(error)


def _wait_forwarding_signals(program: "subprocess.Popen[bytes]") -> int:
    numbers = {number for name in _FORWARDED if signal.getsignal(number := getattr(signal, name)) != signal.SIG_IGN}
    # Only waiting for a signal tells who has sent it. The handlers are for one that reaches another thread.
    handlers = {number: signal.signal(number, lambda number, _: program.send_signal(number)) for number in numbers}
    awaited = {*numbers, signal.SIGCHLD}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    try:
        while program.poll() is None:
            received = signal.sigtimedwait(awaited, 0.2)
            if received and received.si_signo in numbers and received.si_code != _FROM_TERMINAL:
                program.send_signal(received.si_signo)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return program.returncode
