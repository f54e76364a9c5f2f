"""Reading the LP format, through HiGHS."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from treekkt.formats.text import PathLike
from treekkt.model.problem import Problem
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.errors import InputError, TreekktWarning

_SENSE = re.compile(r"(min|max)(imi[sz]e|imum)?\b", re.IGNORECASE)
# The smallest limit that HiGHS allows. It drops smaller coefficients, and says so.
_SMALLEST_COEFFICIENT = 1e-12


def is_lp_format(lines: list[str]) -> bool:
    """Such a file starts with the sense, after any comments."""
    return _SENSE.match(next((code for line in lines if (code := _without_comment(line))), "")) is not None


def read_lp(path: PathLike, lines: list[str]) -> Problem:
    last = next(number for number in range(len(lines), 0, -1) if _without_comment(lines[number - 1]))
    if _without_comment(lines[last - 1]).split()[-1].lower() != "end":
        raise InputError(f"{path}, line {last}: the file does not finish with END; it may be cut short")
    import highspy

    model = _read_with_highs(path, lines)
    lp, width = model.lp_, model.lp_.num_col_
    kinds = set(lp.integrality_)
    if kinds & {highspy.HighsVarType.kSemiContinuous, highspy.HighsVarType.kSemiInteger}:
        raise InputError(f"{path}: semi-continuous columns are not supported")
    if highspy.HighsVarType.kInteger in kinds:
        warnings.warn(f"{path}: integer columns are relaxed to continuous ones", TreekktWarning, stacklevel=3)

    def by_columns(stored: Any, height: int) -> sp.csc_array:
        end = stored.start_[-1]
        return sp.csc_array((stored.value_[:end], stored.index_[:end], stored.start_), (height, width))

    triangle = by_columns(model.hessian_, width) if model.hessian_.dim_ else None
    return Problem(
        ScenarioTree([-1]),
        by_columns(lp.a_matrix_, lp.num_row_),
        np.zeros(width),
        np.zeros(lp.num_row_),
        cost=lp.col_cost_,
        lower=lp.col_lower_,
        upper=lp.col_upper_,
        row_lower=lp.row_lower_,
        row_upper=lp.row_upper_,
        hessian=None if triangle is None else triangle + sp.tril(triangle, -1).T,
        offset=lp.offset_,
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
        column_names=lp.col_names_,
        row_names=lp.row_names_ if len(lp.row_names_) == lp.num_row_ else None,
    )


def _read_with_highs(path: PathLike, lines: list[str]) -> Any:
    """HiGHS gets a plain copy: it goes by the suffix, and knows neither our encodings nor all our compressions."""
    import highspy

    highs = highspy.Highs()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy, log = Path(folder, "model.lp"), Path(folder, "log")
        copy.write_text("\n".join(lines) + "\n", encoding="utf-8")
        limits = {"small_matrix_value": _SMALLEST_COEFFICIENT, "large_matrix_value": np.inf}
        for name, value in {"log_to_console": False, "log_file": str(log), **limits}.items():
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
