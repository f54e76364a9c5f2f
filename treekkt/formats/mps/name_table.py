"""The names of rows, columns, periods or scenarios."""

from collections.abc import Iterable
from itertools import count

from treekkt.formats.mps.lines import require_plain
from treekkt.runtime.errors import InputError


class NameTable:
    """A table that numbers names in their order.

    It finds them as written, or else in another case or with _ for a space.
    """

    def __init__(self, what: str, names: Iterable[str] = ()) -> None:
        self.what = what
        self.names: list[str] = []
        self.exact: dict[str, int] = {}
        # Filled when a name is missed. None stands for several names.
        self._folded: dict[str, int | None] = {}
        self._folded_count = 0
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        if name in self.exact:
            raise InputError(f"{self.what} {name} is defined twice")
        self.exact[name] = len(self.names)
        self.names.append(name)

    def numbered(self, names: list[str]) -> dict[str, int]:
        """Return the numbers that `extend` will give to names, which must be new."""
        new = dict(zip(names, count(len(self.names))))
        require_plain(len(new) == len(names) and self.exact.keys().isdisjoint(new.keys()))
        return new

    def extend(self, numbered: dict[str, int]) -> None:
        self.exact.update(numbered)
        self.names.extend(numbered)

    def get(self, name: str) -> int | None:
        if (number := self.exact.get(name)) is not None:
            return number
        for number in range(self._folded_count, len(self.names)):
            folded = _folded(self.names[number])
            self._folded[folded] = None if folded in self._folded else number
        self._folded_count = len(self.names)
        return self._folded.get(_folded(name))

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def __getitem__(self, name: str) -> int:
        if (number := self.get(name)) is None:
            raise InputError(f"unknown {self.what} {name}")
        return number

    def __len__(self) -> int:
        return len(self.names)


def _folded(name: str) -> str:
    return "_".join(name.lower().split())
