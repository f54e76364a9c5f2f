"""Reading the LP format, through HiGHS."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from treekkt.formats.core import Core, row_types
from treekkt.formats.name_table import NameTable
from treekkt.formats.text import PathLike
from treekkt.formats.triplets import Triplets
from treekkt.runtime.errors import InputError, TreekktWarning
from treekkt.runtime.highs import quiet_highs

_BLANK = r"(?:\s|\\[^\n]*+)*+"
# Such a file starts with the sense, after any comments. The name of the objective may follow.
_START = re.compile(rf"{_BLANK}(min|max)(?:imi[sz]e|imum)?\b(?:{_BLANK}([^\s:]+)\s*:)?", re.IGNORECASE)
# The smallest limit that HiGHS allows. It drops smaller coefficients, and says so.
_SMALLEST_COEFFICIENT = 1e-12


def is_lp_format(text: str) -> bool:
    return _START.match(text) is not None


def read_lp(path: PathLike, text: str) -> Core:
    """The objective becomes the last row."""
    lines, start = text.split("\n"), _START.match(text)
    assert start is not None
    last = next(number for number in range(len(lines), 0, -1) if _without_comment(lines[number - 1]))
    if _without_comment(lines[last - 1]).split()[-1].lower() != "end":
        raise InputError(f"{path}, line {last}: the file does not finish with END; it may be cut short")
    import highspy

    model = _read_with_highs(path, lines)
    lp, height, width = model.lp_, model.lp_.num_row_, model.lp_.num_col_
    kinds = set(lp.integrality_)
    if kinds & {highspy.HighsVarType.kSemiContinuous, highspy.HighsVarType.kSemiInteger}:
        raise InputError(f"{path}: semi-continuous columns are not supported")
    if highspy.HighsVarType.kInteger in kinds:
        warnings.warn(f"{path}: integer columns are relaxed to continuous ones", TreekktWarning, stacklevel=3)

    def by_columns(stored: Any, height: int) -> sp.csc_array:
        end = stored.start_[-1]
        return sp.csc_array((stored.value_[:end], stored.index_[:end], stored.start_), (height, width))

    triangle = by_columns(model.hessian_, width) if model.hessian_.dim_ else sp.csc_array((width, width))
    entries = sp.vstack([by_columns(lp.a_matrix_, height), sp.csc_array([lp.col_cost_])], format="coo")
    row_type, rhs, span = row_types(np.array([lp.row_lower_]), np.array([lp.row_upper_]))
    names = lp.row_names_ if len(lp.row_names_) == height else [f"r{row}" for row in range(height)]
    return Core(
        path,
        "",
        NameTable("row", _numbered_where_repeated([*names, start[2] or "obj"])),
        NameTable("column", lp.col_names_),
        np.append(row_type, "N"),
        height,
        Triplets(entries.row, entries.col, entries.data, np.zeros(entries.nnz, int)),
        sp.csr_array(triangle + sp.tril(triangle, -1).T),
        {"rhs": np.append(rhs, -lp.offset_), "range": np.append(span, np.nan)}
        | {"lower": np.array(lp.col_lower_), "upper": np.array(lp.col_upper_)},
        lp.sense_ == highspy.ObjSense.kMaximize,
        text.count("\n", 0, start.start(1)) + 1,
    )


def _numbered_where_repeated(names: list[str]) -> list[str]:
    """The format lets rows share a name. A colon can be in none."""
    first: dict[str, int] = {}
    return [name if first.setdefault(name, at) == at else f"{name}:{at}" for at, name in enumerate(names)]


def _read_with_highs(path: PathLike, lines: list[str]) -> Any:
    """HiGHS gets a plain copy: it goes by the suffix, and knows neither our encodings nor all our compressions."""
    import highspy

    highs = quiet_highs()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy, log = Path(folder, "model.lp"), Path(folder, "log")
        copy.write_text("\n".join(lines) + "\n", encoding="utf-8")
        limits = {"small_matrix_value": _SMALLEST_COEFFICIENT, "large_matrix_value": np.inf}
        for name, value in {"log_file": str(log), **limits}.items():
            highs.setOptionValue(name, value)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        said = re.findall(r"^(?:ERROR|WARNING):\s*(.*)", log.read_text(errors="replace").replace(str(copy), "it"), re.M)
    if status == highspy.HighsStatus.kError or highs.getNumCol() == 0:
        raise InputError(f"{path}: HiGHS cannot read this as LP format: {'; '.join(said) or 'it finds no columns'}")
    for message in said:
        warnings.warn(f"{path}: HiGHS says: {message}", TreekktWarning, stacklevel=4)
    return highs.getModel()


def _without_comment(line: str) -> str:
    return line.partition("\\")[0].strip()
