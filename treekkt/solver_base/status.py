"""How a solve can end."""

from enum import StrEnum


class Status(StrEnum):
    """The status of a :class:`Result`. Each member equals its lower-case name as a string, and prints as that.

    Examples
    --------
    >>> Status.OPTIMAL == "optimal"
    True
    """

    OPTIMAL = "optimal"
    ALMOST_OPTIMAL = "almost_optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    RESOLUTION_LIMIT = "resolution_limit"
    NUMERICAL_FAILURE = "numerical_failure"

    def __repr__(self) -> str:
        return repr(self.value)
