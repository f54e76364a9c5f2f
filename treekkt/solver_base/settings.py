"""What the settings of all methods have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeVar

from treekkt.runtime.errors import InputError, suggestion

PER_SOLVE = ("max_iterations", "time_limit", "log", "callback")
# What other solvers call our options.
_ELSEWHERE = {"verbose": "log", "disp": "log", "eps": "tolerance", "tol": "tolerance", "timeout": "time_limit"}


@dataclass(frozen=True, kw_only=True)
class MethodSettings:
    """The base of all settings. Each method has one subclass, whose fields are its options."""

    method: ClassVar[str]
    default_iterations: ClassVar[int]

    tolerance: float

    def __post_init__(self) -> None:
        require_tolerance(self.tolerance)


AnySettings = TypeVar("AnySettings", bound=MethodSettings)


def with_options(settings: AnySettings, options: Mapping[str, Any]) -> AnySettings:
    known = [field.name for field in fields(settings)]
    for name in options:
        if name not in known:
            hint = suggestion(_ELSEWHERE.get(name, name), [*known, *PER_SOLVE])
            listed = f"it has {', '.join(known)}; each solve also takes {', '.join(PER_SOLVE)}"
            raise InputError(f"the method {settings.method} has no option {name!r}; {listed}.{hint}")
    return replace(settings, **options)


def require_tolerance(tolerance: float) -> None:
    if not 0 < tolerance < 1:
        raise InputError(f"a tolerance must lie between 0 and 1, not {tolerance}")
