"""Reading a plain linear or quadratic program: an MPS or QPS file, or one in LP format."""

import re
from pathlib import Path

from treekkt.formats.lp.reader import LpFile, is_lp_format
from treekkt.formats.mps.core import Core
from treekkt.formats.mps.reader import CoreFile
from treekkt.formats.text import PathLike, read_text
from treekkt.model.problem import Problem
from treekkt.runtime.errors import InputError

_MPS_SECTION = re.compile(r"^ROWS\b", re.IGNORECASE | re.MULTILINE)


def read_mps(path: PathLike, *, maximize: bool = False) -> Problem:
    """Read a linear or quadratic program that has no scenario tree.

    Parameters
    ----------
    path : path
        An MPS or QPS file in free or fixed format, or a file in LP format; compressed or not.
    maximize : bool
        For a file that does not state its sense. It is an error if the file says to minimize.

    Returns
    -------
    Problem
        On a tree of one node. :func:`order` and :func:`solve` find what repeats in it.

    Raises
    ------
    InputError
        With the file, the line and the cause.
    """
    core = read_core(path, maximize)
    try:
        return core.problem()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_core(path: PathLike, maximize: bool) -> Core:
    text = read_text(path)
    if ".lp" in map(str.lower, Path(path).suffixes) and not is_lp_format(text) and not _MPS_SECTION.search(text):
        found = "does not start with" if text.strip() else "is empty, but must start with"
        raise InputError(f"{path}, line 1: this LP file {found} Minimize or Maximize")
    core = LpFile(path, text).core() if is_lp_format(text) else CoreFile(path).core(text)
    if maximize and not core.maximize and core.stated_sense is not None:
        advice = "--maximize (maximize=True) is for files that do not state the sense"
        raise core.error(f"the file says to minimize; {advice}", core.stated_sense)
    core.maximize |= maximize
    return core
