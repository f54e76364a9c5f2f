"""Counting off long work. Nothing is shown unless the command line has set a display."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeAlias

# It is given the amount that has just been done.
Advance: TypeAlias = Callable[[int], object]
Display: TypeAlias = Callable[[str, int], AbstractContextManager[Advance]]
COMPILING = "compiling kernels for this machine, once"


@contextmanager
def _no_display(_what: str, _total: int) -> Iterator[Advance]:
    yield lambda _: None


_DISPLAY: ContextVar[Display] = ContextVar("display", default=_no_display)


def progress(what: str, total: int) -> AbstractContextManager[Advance]:
    return _DISPLAY.get()(what, total)


@contextmanager
def showing_progress(display: Display) -> Iterator[None]:
    token = _DISPLAY.set(display)
    try:
        yield
    finally:
        _DISPLAY.reset(token)
