import math
import os
import signal
import sys
import traceback
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from treekkt.adapters.interception.answering import HOST, Answerer
from treekkt.adapters.interception.process import run_intercepted, why_no_call
from treekkt.commands.inputs import given, ordering_named
from treekkt.planning.control import Use
from treekkt.planning.methods import ORDERINGS
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError, TreekktError, require_choice

_NEED_MORE_THAN_A_GRAPH = {"tree": "the scenario tree", "normal": "signs", "dual-normal": "signs"}


def run(arguments: Namespace) -> int:
    if sys.platform != "linux":
        raise InputError("treekkt run works only on Linux, as it relies on LD_PRELOAD")
    command = arguments.program[1:] if arguments.program[:1] == ["--"] else arguments.program
    if not command:
        raise InputError("name the program to run after --, as in: treekkt run -- glpsol --interior model.mps")
    answerer = _answerer(arguments)
    answerer.load_kernels()
    errors = []

    def on_error(error: BaseException) -> None:
        errors.append(error)
        if not isinstance(error, TreekktError):
            traceback.print_exception(error)
        print(f"treekkt: error: call {answerer.calls} has no answer: {error}", file=sys.stderr, flush=True)

    status = run_intercepted(command, answerer, on_error)
    if not answerer.calls:
        cause = why_no_call(command[0])
        print(
            f"treekkt: warning: no call was intercepted, so the program ran as it always does: {cause}", file=sys.stderr
        )
    if status < 0:
        _end_by_signal(-status)
        return 128 - status
    return status or (2 if errors else 0)


def _answerer(arguments: Namespace) -> Answerer:
    ordering = ordering_named(arguments.ordering)
    if isinstance(ordering, str):
        require_choice("ordering", ordering, [*ORDERINGS, HOST])
        if needed := _NEED_MORE_THAN_A_GRAPH.get(ordering):
            raise InputError(f"the ordering {ordering!r} needs {needed}, but AMD and METIS are given only a graph")
    if arguments.factorizations is not None and not 0 < arguments.factorizations < math.inf:
        raise InputError(f"--factorizations must be positive, not {arguments.factorizations}")
    use = Use(threads=thread_count(arguments.threads), **given(arguments, "effort", "factorizations"))
    folder = None if arguments.save is None else Path(arguments.save)
    try:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        return Answerer(ordering, use, folder)
    except OSError as error:
        raise InputError(f"cannot save into the folder {folder}: {error.strerror}") from None


def _end_by_signal(number: int) -> None:
    """End as the program has, so that a shell sees the same. A core dump of ours would overwrite the program's."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    sys.stdout.flush()
    with suppress(OSError):  # SIGKILL has no handler to reset.
        signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
