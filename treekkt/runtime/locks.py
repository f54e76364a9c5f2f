"""Locks that survive a fork."""

import os
from typing import Any, TypeVar

AnyLock = TypeVar("AnyLock", bound=Any)


def fork_safe(lock: AnyLock) -> AnyLock:
    """Return a fork waits for the lock.

    Else the child would inherit it, held by a thread that the child does not have.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock._at_fork_reinit)
    return lock
