"""The command line. Nothing heavy is imported until the arguments are parsed."""

import argparse
import glob
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from treekkt import __version__
from treekkt.commands import options
from treekkt.runtime.errors import InputError, TreekktError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="treekkt", description="Order and factor the KKT matrices of multistage stochastic programs.")
    parser.add_argument("--version", action="version", version=f"treekkt {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, configure in options.COMMANDS.items():
        configure(commands.add_parser(name, help=configure.__doc__, description=configure.__doc__, allow_abbrev=False))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 whatever the status of a solve, 2 on bad input, and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(argv)
        if hasattr(arguments, "problem"):
            if not getattr(arguments, "show", False):
                os.environ.setdefault("MPLBACKEND", "agg")
            arguments.problem = [path for word in arguments.problem for path in _expanded(word)]
        module = arguments.command.replace("-", "_")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(importlib.import_module(f"treekkt.commands.{module}").run(arguments) or 0)
    except (TreekktError, MemoryError) as error:
        print(f"treekkt: error: {error if isinstance(error, TreekktError) else _out_of_memory(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("treekkt: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _expanded(word: str) -> list[str]:
    """Return the paths that a word matches. The shells of Windows leave wildcards to the program."""
    is_pattern = ("*" in word or "?" in word) and not os.path.lexists(word)
    return (sorted(glob.glob(word)) if is_pattern else []) or [word]


def _out_of_memory(error: MemoryError) -> str:
    return f"out of memory: {error}" if str(error) else "out of memory"


def _show_warning(message: Any, *_place: Any, **_where: Any) -> None:
    print(f"treekkt: warning: {message}", file=sys.stderr)
