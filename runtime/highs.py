"""HiGHS, which solves the master problems of Benders and reads LP files."""

from typing import Any


def quiet_highs() -> Any:
    """An instance that writes nothing to stdout, where a command's JSON goes."""
    import highspy

    class WithoutCallbacks(highspy.Highs):
        def enableCallbacks(self) -> None:
            """The constructor calls this, and in highspy 1.16.0 it prints a banner."""

    highs = WithoutCallbacks()
    highs.setOptionValue("log_to_console", False)
    return highs
