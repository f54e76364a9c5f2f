"""Leading Clarabel to our library, which it looks for once in each process."""

import os
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from treekkt.adapters.clarabel.callback import SYSTEMS
from treekkt.adapters.extras import require_tool
from treekkt.adapters.native.building import LIBRARY_SUFFIX, cached_library
from treekkt.runtime.errors import MissingDependencyError, for_this_system, warn

_STEM, _LIBRARY = "clarabel-bridge", f"libpardiso{LIBRARY_SUFFIX}"
# Clarabel searches the folders of the first variable, then that of the second, and then the usual ones.
_SYSTEM_PATH, _PARDISO_PATH = for_this_system("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "PATH"), "PARDISO_PATH"
_USUAL_FOLDERS = "/usr/lib", "/usr/local/lib", os.curdir


def clarabel_options() -> dict[str, str]:
    """Return the settings that make Clarabel 0.11 factor with treekkt, for any of its cones. No labels are needed.

    In CVXPY, write ``problem.solve(solver="CLARABEL", **treekkt.clarabel_options())``. In Clarabel itself, set each
    item on its ``DefaultSettings``. treekkt takes the place of Panua PARDISO, so this sets ``PARDISO_PATH``, and the
    settings hold in child processes too.

    Returns
    -------
    dict
        A new one, which you may extend.

    Raises
    ------
    MissingDependencyError
        If there is no Clarabel or no C compiler, or if Clarabel would take another PARDISO or has looked already.

    Warns
    -----
    TreekktWarning
        If treekkt displaces a PARDISO that Clarabel would have found.
    """
    require_tool("clarabel", "clarabel_options")
    _install()
    return {"direct_solve_method": "panua"}


@cache
def _install() -> None:
    """Have Clarabel load our library, and see that it has."""
    if rival := _other_pardiso(*os.environ.get(_SYSTEM_PATH, "").split(os.pathsep)):
        raise MissingDependencyError(f"Clarabel would load {rival}, not treekkt; take that folder off {_SYSTEM_PATH}")
    folder = cached_library(Path(__file__).with_name("bridge.c"), _STEM, _LIBRARY).parent
    before = os.environ.get(_PARDISO_PATH)
    os.environ[_PARDISO_PATH] = str(folder)
    if reason := _why_not_loaded():
        if before is None:
            del os.environ[_PARDISO_PATH]
        else:
            os.environ[_PARDISO_PATH] = before
        raise MissingDependencyError(f"Clarabel cannot use treekkt: {reason}")
    if displaced := _other_pardiso(before or "", *_USUAL_FOLDERS):
        warn(f"in this process and its children, Clarabel's method 'panua' is now treekkt, and not {displaced}")


def _other_pardiso(*folders: str) -> str | None:
    found = (shutil.which(Path(folder, _LIBRARY).absolute()) for folder in folders if folder)
    return next((str(path) for path in found if path and not Path(path).parent.name.startswith(_STEM)), None)


def _why_not_loaded() -> str | None:
    """Set up a tiny problem, and return why its analysis has not come to us."""
    import clarabel

    settings = clarabel.DefaultSettings()
    if not hasattr(settings, "pardiso_iparm"):
        return "this build of it has no interface to PARDISO; its wheels for x86-64 Linux have one"
    settings.direct_solve_method = "panua"
    one = sp.csc_matrix(np.ones((1, 1)))
    known = set(SYSTEMS)
    advice = "it looks only once, so call clarabel_options() first, in a new process"
    try:
        _solver = clarabel.DefaultSolver(one, np.ones(1), one, np.ones(1), [clarabel.NonnegativeConeT(1)], settings)
    except Exception as error:
        return f"it has looked for PARDISO before, in vain ({error}); {advice}"
    return None if set(SYSTEMS) - known else f"it has loaded another PARDISO already; {advice}"
