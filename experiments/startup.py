"""How long the commands take to start, and the largest public problem to load and to draw."""

import os
import subprocess
import sys
import tempfile

import numpy as np

import treekkt
from harness import (
    QUICK,
    RELEASE,
    ROOT,
    choose,
    files_of,
    in_child,
    load,
    machine,
    main,
    memory,
    released_package,
    table,
    timed,
)

LARGE = choose("pltexpa-6-6", "portfolio:4x4")


def _python(*arguments, folder=None, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    return timed(subprocess.run, command, check=True, capture_output=True, env=environment, cwd=folder)[1]


def to_kkt():
    return timed(lambda: treekkt.build_kkt(load(LARGE)))[1], memory("VmHWM")


def _with_empty_cache(*arguments, **environment):
    """The seconds of a first and of a second run."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {} if QUICK else {"NUMBA_CACHE_DIR": folder, "TREEKKT_CACHE_DIR": folder}
        return [_python(*arguments, folder=folder, **cache, **environment) for _ in range(2)]


def startup():
    solve, demo = ("-m", "treekkt", "solve", "portfolio:3x3"), ("-m", "treekkt.demo")
    # Each release runs its own demo.
    tasks = {
        "`treekkt solve portfolio:3x3`": (solve, solve),
        "the demo": (demo, (*demo, ROOT / "examples" / "portfolio")),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        release = {} if QUICK else released_package(folder)
        for name, (now, then) in list(tasks.items())[: choose(None, 1)]:
            runs = [[_with_empty_cache(*now), _with_empty_cache(*then, **release)] for _ in range(choose(3, 1))]
            for when, (ours, theirs) in zip(("first run", "afterwards"), np.min(runs, axis=0).T, strict=True):
                rows.append([f"{name}, {when}", f"{ours:.1f}", f"{ours / theirs:.2f}"])
        drawing = _python("-m", "treekkt", "spy", "-o", f"{folder}/spy.png", *[LARGE] if QUICK else files_of(LARGE))
    seconds, peak = in_child(to_kkt)
    rows += [
        ["`treekkt --help`", f"{_python('-m', 'treekkt', '--help'):.2f}", ""],
        [f"{LARGE} from files to KKT matrix (peak {peak / 1e9:.2f} GB)", f"{seconds:.1f}", ""],
        [f"`treekkt spy` on {LARGE}", f"{drawing:.1f}", ""],
    ]
    table("startup", ["task", "seconds", f"over {RELEASE}"], rows, f"Machine: {machine()}.")


if __name__ == "__main__":
    main(startup)
