"""What the settings of all methods have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeVar

from treekkt.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MethodSettings:
    """Each method has one subclass, whose fields are its options."""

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
            raise InputError(f"the method {settings.method} has no option {name!r}; it has {', '.join(known)}")
    return replace(settings, **options)


def require_tolerance(tolerance: float) -> None:
    if not 0 < tolerance < 1:
        raise InputError(f"a tolerance must lie between 0 and 1, not {tolerance}")
