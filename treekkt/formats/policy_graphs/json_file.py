"""Reading JSON so that every complaint can name its place."""

from __future__ import annotations

import json
import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from treekkt.formats.text import PathLike, read_text, shortened
from treekkt.runtime.errors import InputError, warn

# No model is nested this deeply, and Python's stack bears it.
DEEPEST = 100
_KINDS = {dict: "an object", list: "a list", str: "text", float: "a number", bool: "true or false"}
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]')


class _Repeated(dict[str, Any]):
    """An object in which a key stands twice. Only its reader can say where that is."""

    key: str


@dataclass(slots=True)
class JsonValue:
    """A part of a file, with the way to it. `step` is its key or position in its `parent`; at the top, the path."""

    value: Any
    step: str | int
    parent: JsonValue | None
    warned: set[str]

    def __getitem__(self, key: str) -> JsonValue:
        if key not in self:
            raise self.error(f"the key {key!r} is missing")
        return JsonValue(self.value[key], key, self, self.warned)

    def __contains__(self, key: str) -> bool:
        return key in self._checked(dict)

    def get(self, key: str, default: Any) -> JsonValue:
        """Return a member, if there is one. A null counts as absent."""
        found = self._checked(dict).get(key)
        return JsonValue(default if found is None else found, key, self, self.warned)

    def members(self) -> dict[str, JsonValue]:
        return {key: JsonValue(value, key, self, self.warned) for key, value in self._checked(dict).items()}

    def elements(self) -> list[JsonValue]:
        return [JsonValue(value, at, self, self.warned) for at, value in enumerate(self._checked(list))]

    def text(self) -> str:
        return str(self._checked(str))

    def truth(self) -> bool:
        return bool(self._checked(bool))

    def number(self, may_be_infinite: bool = False) -> float:
        number = float(self._checked(float))
        if math.isnan(number) or (math.isinf(number) and not may_be_infinite):
            raise self.error(f"a finite number is needed, not {number}")
        return number

    def count(self) -> int:
        if (number := self.number()) < 0 or not number.is_integer():
            raise self.error(f"a whole number from 0 on is needed, not {number:g}")
        return int(number)

    def probability(self) -> float:
        if (number := self.number()) < 0:
            raise self.error(f"the probability {number:g} is negative")
        return number

    def expect_keys(self, known: Collection[str]) -> None:
        """Refuse unknown keys. A misspelt key that may be left out would otherwise change the model in silence."""
        for key in self._checked(dict):
            if key not in known:
                self.warn("key", f"the key {shortened(key)!r} is not part of the format, and is ignored")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def warn(self, topic: str, message: str) -> None:
        """Warn once per file and topic."""
        if topic not in self.warned:
            self.warned.add(topic)
            warn(f"{self.place}: {message}")

    @property
    def place(self) -> str:
        steps = ""
        at = self
        while at.parent is not None:
            steps = (f"[{at.step}]" if isinstance(at.step, int) else f".{shortened(at.step)}") + steps
            at = at.parent
        return f"{at.step}, at {shortened(steps.removeprefix('.'), 300)}" if steps else str(at.step)

    def _checked(self, kind: type) -> Any:
        if type(self.value) is kind:
            return self.value
        if isinstance(self.value, _Repeated) and kind is dict:
            raise self.error(f"the key {shortened(self.value.key)!r} comes twice")
        found = "null" if self.value is None else _KINDS.get(type(self.value), "an object")
        shown = f" ({shortened(self.value)!r})" if isinstance(self.value, str) else ""
        raise self.error(f"{_KINDS[kind]} is needed, not {found}{shown}")


def read_json(path: PathLike) -> JsonValue:
    text = read_text(path)
    try:
        return JsonValue(json.loads(text, parse_int=float, object_pairs_hook=_as_object), str(path), None, set())
    except json.JSONDecodeError as error:
        fault = "the file ends too early" if error.pos >= len(text.rstrip()) else error.msg.removesuffix(" at")
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: this is not JSON: {fault}") from None
    except RecursionError:
        at = _where_too_deep(text)
        line = text.count("\n", 0, at) + 1
        column = at - text.rfind("\n", 0, at)
        raise InputError(f"{path}, line {line}, column {column}: it is nested more than {DEEPEST} deep") from None


def _as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        members = _Repeated(members)
        members.key = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return members


def _where_too_deep(text: str) -> int:
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth > DEEPEST:
            return token.start()
    return 0
