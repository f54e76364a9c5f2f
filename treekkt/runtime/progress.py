"""Counting off long work. Unless the command line has set a display, only compiling is announced."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeAlias

# It is given the amount that has just been done.
Advance: TypeAlias = Callable[[int], object]
Display: TypeAlias = Callable[[str, int], AbstractContextManager[Advance]]
COMPILING = "compiling kernels for this machine, once"


@contextmanager
def _notice(what: str, _total: int) -> Iterator[Advance]:
    if what == COMPILING:
        print(f"treekkt: {what}", file=sys.stderr, flush=True)
    yield lambda _: None


_DISPLAY: ContextVar[Display] = ContextVar("display", default=_notice)


def progress(what: str, total: int) -> AbstractContextManager[Advance]:
    return _DISPLAY.get()(what, total)


@contextmanager
def showing_progress(display: Display) -> Iterator[None]:
    token = _DISPLAY.set(display)
    try:
        yield
    finally:
        _DISPLAY.reset(token)
