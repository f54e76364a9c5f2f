"""The errors and warnings that treekkt raises on purpose."""

import inspect
import warnings
from collections.abc import Collection


class TreekktError(Exception):
    """Base of every error that treekkt raises on purpose."""


class InputError(TreekktError, ValueError):
    """An argument or a file is wrong; the message names the cause and the place."""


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
        self.condition, self.node = condition, node


class TreekktWarning(UserWarning):
    """Input was read under a convention that other codes may not share, or a result is doubtful."""


def warn(message: str) -> None:
    """A `TreekktWarning` that points at the user's line, however deep within the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "treekkt":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TreekktWarning, stacklevel=level)


def require_choice(what: str, name: object, choices: Collection[str]) -> None:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"unknown {what} {name!r}; choose from {', '.join(choices)}")
