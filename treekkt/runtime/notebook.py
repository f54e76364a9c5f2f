"""Tables and reports for a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


class PrintedText(str):
    """A string that a notebook shows as `print` would."""

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))


def html_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> str:
    """Return a table in HTML. The first `left` columns hold words, and the others numbers."""

    def line(tag: str, cells: Sequence[object]) -> str:
        sides = ["left"] * left + ["right"] * (len(cells) - left)
        tags = (
            f'<{tag} style="text-align:{side}">{escape(str(cell))}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(tags)}</tr>"

    head = f"<thead>{line('th', header)}</thead>" if header else ""
    return (
        f"<p><b>{escape(title)}</b></p><table>{head}<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )


def html_notes(notes: Iterable[str]) -> str:
    return "".join(f"<p><small>{escape(note)}</small></p>" for note in notes)
