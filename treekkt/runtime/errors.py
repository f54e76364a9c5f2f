"""The errors and warnings that treekkt raises on purpose."""

import difflib
import inspect
import re
import sys
import warnings
from collections.abc import Collection

_LONG_WORD = re.compile(r"(?<!\S)(\S{70})\S{60,}(\S{70})")
_LONGEST_MESSAGE = 1500


class TreekktError(Exception):
    """Base of every error that treekkt raises on purpose."""


class InputError(TreekktError, ValueError):
    """An argument or a file is wrong; the message names the cause and the place."""

    def __str__(self) -> str:
        return _abridged(super().__str__())


class TooLargeError(TreekktError, MemoryError):
    """Work was refused beforehand because of its size; the message gives the size."""


class MissingDependencyError(TreekktError, ImportError):
    """An optional package is absent or has the wrong version."""


class NumericalError(TreekktError, ArithmeticError, RuntimeError):
    """A factorization or a solve broke down."""


class RegularityError(NumericalError):
    """A block recursion met a violated regularity `condition`, such as "A1.2", at `node` (-1: the global rows)."""

    def __init__(self, message: str, condition: str = "", node: int = -1) -> None:
        super().__init__(message)
        self.condition = condition
        self.node = node


class TreekktWarning(UserWarning):
    """Input was read under a convention that other codes may not share, or a result is doubtful."""


def warn(message: str) -> None:
    """Give a `TreekktWarning` that points at the user's line, however deep within the package it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "treekkt":
        frame = frame.f_back
        level = level + 1
    warnings.warn(_abridged(message), TreekktWarning, stacklevel=level)


def _abridged(message: str) -> str:
    """Return a message with its long parts cut. A message must stay readable, whatever it quotes from a file."""
    message = _LONG_WORD.sub(r"\1...\2", message)
    half = _LONGEST_MESSAGE // 2
    return message if len(message) <= _LONGEST_MESSAGE else f"{message[:half]} ... {message[-half:]}"


def for_this_system(linux: str, macos: str, windows: str) -> str:
    """Return the advice that fits."""
    return {"darwin": macos, "win32": windows}.get(sys.platform, linux)


def suggestion(name: str, choices: Collection[str]) -> str:
    """Return a question to add to a message, or nothing if no choice is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(name.lower(), by_lower_case, 1)
    return "".join(f" Did you mean {by_lower_case[one]!r}?" for one in near)


def require_choice(what: str, name: object, choices: Collection[str]) -> None:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"unknown {what} {name!r}; choose from {', '.join(choices)}")
