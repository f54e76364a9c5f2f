"""What the commands say: progress on a terminal, and results as text or JSON."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from treekkt.formats.text import writing
from treekkt.runtime.errors import InputError
from treekkt.runtime.progress import Advance, showing_progress


@contextmanager
def working(first: str) -> Iterator[Callable[[str], object]]:
    """Yield a function that says what is being done. Only a terminal shows it."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

    class BarIfCounted(BarColumn):
        def render(self, task: Any) -> Any:
            return "" if task.total is None else super().render(task)

    description = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn(), TimeElapsedColumn(), description, BarIfCounted(), TaskProgressColumn()
    progress = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)

    @contextmanager
    def bar(what: str, total: int) -> Iterator[Advance]:
        counted = progress.add_task(what, total=total)
        try:
            yield lambda amount: progress.advance(counted, amount)
        finally:
            progress.remove_task(counted)

    with progress, showing_progress(bar):
        task = progress.add_task(first, total=None)
        yield lambda text: progress.update(task, description=text)


def report(as_json: bool, facts: dict[str, Any], text: str) -> None:
    print(json.dumps(_plain(facts)) if as_json else text)


def _plain(value: Any) -> Any:
    """Return a value as JSON can hold it: infinity and NaN become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def require_one_on_stdout(arguments: Namespace) -> None:
    if [arguments.json, arguments.csv == "-", arguments.latex == "-"].count(True) > 1:
        raise InputError("only one of --json, --csv and --latex can go to stdout; give the others a file")


def deliver(shown: str, *tables: tuple[str | None, Callable[[], str]]) -> None:
    """Write each table that has a path. One with the path "-" is printed in place of `shown`."""
    for path, make in tables:
        if path == "-":
            shown = make().rstrip("\n")
        elif path is not None:
            with writing(path) as stream:
                stream.write(make())
    print(shown)
